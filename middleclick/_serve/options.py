"""`serve`, and what it is told."""

import contextlib
import os
from collections.abc import Callable
from threading import Event as Flag
from typing import Literal

from middleclick._engine import Limits, Summary
from middleclick._errors import UsageError
from middleclick._events import Event
from middleclick._files import Path
from middleclick._wire import check_seconds, tags_to_trust


def serve(
    chain_file: Path,
    inside: str,
    outside: str | None = None,
    *,
    events: Path | Callable[[Event], object] | None = None,
    limits: Limits | None = None,
    ready: Callable[[], object] | None = None,
    stop: Flag | None = None,
    io: Literal["packet", "xdp"] = "packet",
    busy_poll: float = 0,
    drain: float = 5,
    workers: int = 1,
    on_failure: Literal["closed", "open"] = "closed",
    patience: float = 5,
    state: Path | None = None,
    metrics: str | None = None,
    user: str | None = None,
    trust_tags: bool = False,
    tags: tuple[int, int] | None = None,
) -> Summary:
    """What `middleclick run` does: `run` in supervised worker processes, with a control socket.

    It is meant as a program's main work. It takes SIGINT, SIGTERM and SIGHUP, and gives up the
    process's privileges for good. docs/operation.md explains the options.
    """
    from middleclick._serve.post import Settings
    from middleclick._serve.source import Source
    from middleclick._serve.supervisor import Supervisor

    check_seconds("busy polling", busy_poll, 0, 1)
    check_seconds("the drain", drain, 0, 86400)
    check_seconds("patience", patience, 1, 86400)
    if on_failure not in ("closed", "open"):
        raise UsageError(f'on_failure is "closed" or "open", not {on_failure!r}')
    settings = Settings(limits or Limits(), busy_poll, drain, patience, on_failure == "open")
    tags = tags_to_trust(trust_tags, tags, outside)
    source = Source(os.fspath(chain_file), workers, monitor=outside is None, tags=tags)
    with contextlib.ExitStack() as stack:
        supervisor = Supervisor(stack, settings, source)
        supervisor.open(inside, outside, io, state, events, metrics, user)
        return supervisor.run(ready, stop or Flag())
