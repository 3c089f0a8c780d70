"""One device's own chain, and a provider's that only watches all TCP."""

from middleclick import Access, Chain, Tenant

chain = Chain(
    Tenant("alice", "redact.py", tile="host 192.0.2.1", access=Access.RESIZE),
    Tenant("provider", "alert.py", tile="tcp"),
)
