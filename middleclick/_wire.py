"""Runs a chain between two network interfaces, in the caller's process."""

import contextlib
import time
from collections.abc import Callable
from threading import Event as Flag
from typing import Literal

from middleclick._board import total_counters
from middleclick._chain import Chain
from middleclick._engine import Limits, Share, Summary
from middleclick._errors import ChainError, UsageError
from middleclick._events import Event
from middleclick._files import Path
from middleclick._forwarder import Forwarder
from middleclick._live_events import EventFile, open_events
from middleclick._native import ffi
from middleclick._offload.wiring import Tags, checked_tags
from middleclick._ports import Ports
from middleclick._vnf import Access


def check_seconds(what: str, value: float, least: float, most: float) -> None:
    if not least <= value <= most:
        raise UsageError(f"{what} must be from {least} to {most} seconds, not {value!r}")


def tags_to_trust(trust: bool, tags: Tags | None, outside: str | None) -> Tags | None:
    if tags is not None and not trust:
        raise UsageError("tags are for a box that trusts them; give --trust-tags as well")
    if trust and outside is None:
        raise UsageError("a box behind a switch needs two interfaces")
    return checked_tags(tags) if trust else None


def plan_live(chain: Chain, workers: int, *, monitor: bool, tags: Tags | None = None) -> Share:
    """A monitor port shows traffic that the box has no part in, as a recording does."""
    share = Share.plan_for(chain, workers, live=not monitor)
    if tags:
        from middleclick._offload.classes import Classes

        return Share(share.plan, share.split, workers, classes=Classes(share.plan, tags))
    for place in share.plan.placements if monitor else ():
        if place.access > Access.READ:
            raise ChainError(
                f"one interface can only be watched, and {type(place.vnf).__name__} has"
                f" Access.{place.access.name}; name two interfaces, or use VNFs that only read"
            )
    return share


def run(
    chain: Chain,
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
    trust_tags: bool = False,
    tags: tuple[int, int] | None = None,
) -> Summary:
    """Forwards between two interfaces through `chain`, until `stop` is set or Ctrl-C.

    With one interface it only watches. `events` is a file to append JSON lines to, or a function
    that gets each event as a dict. `ready` is called once frames are being forwarded. After a frame
    it looks for more for `busy_poll` seconds before it sleeps, and after `stop` it gives edited
    connections `drain` seconds. `trust_tags` and `tags` are for a box behind a switch that has the
    chain's rules. `serve` does the same under supervision.
    """
    check_seconds("busy polling", busy_poll, 0, 1)
    check_seconds("the drain", drain, 0, 86400)
    tags = tags_to_trust(trust_tags, tags, outside)
    share, started = plan_live(chain, 1, monitor=outside is None, tags=tags), time.monotonic()
    board = ffi.new("mc_board *")
    with contextlib.ExitStack() as stack:
        ports = Ports(stack, inside, outside, io, share)
        sink = open_events(stack, events)
        file = sink if isinstance(sink, EventFile) else None
        config = {"busy_poll": int(busy_poll * 1e9)}
        with Forwarder(share, ports, board, limits or Limits(), sink, config) as forwarder:
            forwarder.begin(forwarder.build(share), share.plan.tenants or {})
            if ready:
                ready()
            while not (stop and stop.is_set()):
                forwarder.step(file.tend() if file else 0)
            forwarder.drain()
            deadline = time.monotonic() + drain
            while time.monotonic() < deadline and total_counters([board])["flows_dependent"]:
                forwarder.step(file.tend() if file else 0)
        counters = total_counters([board])
        counters["events_lost"] += file.finish() if file else 0
    return Summary(counters, time.monotonic() - started)
