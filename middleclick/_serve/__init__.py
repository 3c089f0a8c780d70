"""A box that is left running: a supervisor, and the workers that forward.

The `supervisor` opens the interfaces, gives up its privileges (`system`), and forks a `worker` for
each `post`. It keeps the ports open, so that it can replace one. What must outlive them all is in
the `state` folder. It answers `ctl` (`commands`, `client`) and Prometheus (`metrics`) from one loop
that waits for nobody (`reactor`). `source` has the chain, and `options` the function `serve`.
"""
