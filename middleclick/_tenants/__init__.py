"""Chains that run in processes of their own. native/tenant/ moves their frames.

`tenant` is what a user writes, and `hall` the one stage that a chain's tenants become. In the
master, `tenancy` keeps a `process` running in each `seat`, and `listener` passes their `messages`
on. `nursery` starts the clean process (`midwife`) that they are forked from. In a tenant's own
process, `confine` takes its rights away, and then `guest` loads and runs its chain.
"""
