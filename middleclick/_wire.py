"""Runs a chain between two network interfaces."""

import contextlib
import os
import socket
from collections.abc import Callable
from threading import Event as Flag
from typing import Literal

from middleclick._chain import Chain
from middleclick._engine import Engine, Limits, Share, Summary, allocated
from middleclick._errors import UsageError
from middleclick._events import Event, json_lines
from middleclick._faults import logger
from middleclick._files import Path, appending
from middleclick._native import ffi, lib
from middleclick._ports import Ports
from middleclick._record import Fields

_SO_SNDBUFFORCE = 32
_HANDOVER_BUFFER = 4 << 20


def run(
    chain: Chain,
    inside: str,
    outside: str,
    *,
    events: Path | Callable[[Event], object] | None = None,
    limits: Limits | None = None,
    ready: Callable[[], object] | None = None,
    stop: Flag | None = None,
    workers: int = 1,
    io: Literal["packet", "xdp"] = "packet",
    busy_poll: float = 0,
) -> Summary:
    """Forwards between two interfaces through `chain`, until `stop` is set or Ctrl-C.

    `events` is a file to append JSON lines to, or a function that gets each event as a dict.
    `ready` is called once frames are being forwarded. Several `workers` are processes, each with
    its own copy of the VNFs. After a frame, each looks for more for `busy_poll` seconds before it
    sleeps.
    """
    if not 0 <= busy_poll <= 1:
        raise UsageError(f"busy polling lasts from 0 to 1 second, not {busy_poll!r}")
    share = Share.plan_for(chain, workers, live=True)
    with contextlib.ExitStack() as stack:
        ports = Ports(stack, (inside, outside), io, share)
        if events is not None and not callable(events):
            name = os.fspath(events)
            events = json_lines(stack.enter_context(appending(name)), name, flush=True)

        def announce() -> None:
            logger().info("ready: forwarding between %s and %s (%s)", inside, outside, ports)
            if ready:
                ready()

        wire, stop = _Wire(share, ports, limits, busy_poll), stop or Flag()
        if workers == 1:
            return wire.forward(0, events, announce, stop.is_set)
        return wire.forward_shared(events, announce, stop)


class _Wire(Fields):
    share: Share
    ports: Ports
    limits: Limits | None
    busy_poll: float
    inboxes: list[int] = []  # noqa: RUF012
    outboxes: list[int] = []  # noqa: RUF012

    def forward(
        self,
        number: int,
        events: Callable[[Event], object] | None,
        ready: Callable[[], object],
        should_stop: Callable[[], bool],
    ) -> Summary:
        ports, error = self.ports, ffi.new("mc_error *")
        with Engine(
            self.share.of(number),
            live=True,
            offload=ports.offload,
            mtu=ports.mtu,
            events=events,
            limits=self.limits,
        ) as engine:
            inbox = self.inboxes[number] if self.inboxes else -1
            busy_poll = int(self.busy_poll * 1e9)
            wire = allocated(
                lib.mc_wire_new(
                    engine.native, ports.native[number], busy_poll, inbox, self.outboxes
                )
            )
            try:
                ready()
                while not should_stop():
                    if engine.call(lib.mc_wire_step, wire, error) == lib.MC_STEP_FAILED:
                        raise ports.failure(error)
            finally:
                # Without the box, the two ends of an edited connection disagree on its numbers.
                try:
                    engine.call(lib.mc_wire_finish, wire)
                finally:
                    lib.mc_wire_free(wire)
            return engine.summary()

    def forward_shared(
        self, events: Callable[[Event], object] | None, ready: Callable[[], object], stop: Flag
    ) -> Summary:
        from multiprocessing.connection import wait

        from middleclick._crew import Crew, Link

        count, cores = self.share.workers, sorted(os.sched_getaffinity(0))

        def work(number: int, link: Link) -> Summary:
            if count <= len(cores):
                os.sched_setaffinity(0, {cores[number]})
            return self.forward(
                number, events and link.event, lambda: link.tell("progress", 0), link.should_stop
            )

        with contextlib.ExitStack() as stack:
            for _ in range(count):
                inbox, outbox = map(stack.enter_context, socket.socketpair(type=socket.SOCK_DGRAM))
                for option in socket.SO_SNDBUF, _SO_SNDBUFFORCE:
                    with contextlib.suppress(PermissionError):
                        outbox.setsockopt(socket.SOL_SOCKET, option, _HANDOVER_BUFFER)
                self.inboxes.append(inbox.fileno())
                self.outboxes.append(outbox.fileno())
            crew = stack.enter_context(Crew(events, live=True))
            crew.start(count, work)
            while crew.working:
                speaking = wait(crew.working, 0.1)
                for connection in [c for c in crew.working if c in speaking]:
                    crew.hear(connection)
                if len(crew.progress) == count:
                    crew.progress.clear()
                    ready()
                if stop.is_set():
                    crew.stop()
            return crew.summary()
