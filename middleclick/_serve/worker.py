"""A worker process. It forwards, and between steps does what the supervisor asks."""

import struct
import threading
import time
from multiprocessing.connection import Connection
from typing import Any

from middleclick._engine import Engine
from middleclick._errors import MiddleClickError
from middleclick._events import Event
from middleclick._forwarder import Forwarder
from middleclick._live_events import as_line
from middleclick._native import ffi, lib
from middleclick._outlet import Outlet
from middleclick._serve.source import Source, as_chain_error

HEADER = struct.Struct("=cI")
"""Before each message on a worker's pipe: EVENT or TAP, and its length."""
EVENT, TAP = b"e", b"t"
_ANNOUNCEMENTS = 0, 1, 3
"""Seconds after the start at which the ends of lost connections are reset."""


class Pipe:
    def __init__(self, fd: int) -> None:
        self.outlet = Outlet(fd)

    def event(self, event: Event) -> None:
        self.outlet.put(HEADER.pack(EVENT, len(line := as_line(event))) + line)

    def tap(self, blocks: bytes) -> int:
        """Returns how many frames were lost."""
        return (
            0 if self.outlet.offer(HEADER.pack(TAP, len(blocks)) + blocks) else count_blocks(blocks)
        )


def count_blocks(blocks: bytes) -> int:
    count = at = 0
    while at < len(blocks):
        at += struct.unpack_from("I", blocks, at + 4)[0]
        count += 1
    return count


class Worker:
    """Each request is a number, a name and arguments. A `do_` method returns its answer, and a
    `begin_` method sends it later."""

    def __init__(
        self, forwarder: Forwarder, source: Source, channel: Connection, pipe: Pipe
    ) -> None:
        self._forwarder, self._source, self._channel, self._pipe = forwarder, source, channel, pipe
        self._tapping = self._stopped = False
        self._builder: threading.Thread | None = None
        self._built: tuple[int, Source, Engine | MiddleClickError] | None = None
        self._prepared: tuple[Source, Engine] | None = None

    def run(self, graves: bytes, fresh: bytes) -> None:
        """Blocks the connections in `graves`, and resets the ends of the `fresh` ones."""
        forwarder, started = self._forwarder, time.monotonic()
        source = self._source
        forwarder.begin(forwarder.build(source.share, source.names), source.tenants)
        self._bury(graves, announce=False)
        announcements = [started + delay for delay in _ANNOUNCEMENTS] if fresh else []
        self._channel.send((0, "ready", None))
        while not self._stopped:
            if announcements and time.monotonic() >= announcements[0]:
                del announcements[0]
                self._bury(fresh, announce=True)
            forwarder.step(self._pipe.outlet.take_lost())
            self._pipe.outlet.pump()
            if (taken := lib.mc_wire_tap(forwarder.native, self._tapping)).len:
                lib.mc_wire_lose_tap(
                    forwarder.native, self._pipe.tap(ffi.buffer(taken.data, taken.len)[:])
                )
            self._report_built()
            while self._channel.poll():
                self._obey(*self._channel.recv())

    def _bury(self, entries: bytes, *, announce: bool) -> None:
        lib.mc_wire_bury(
            self._forwarder.native, entries, len(entries) // lib.MC_JOURNAL_ENTRY, announce
        )

    def _obey(self, number: int, name: str, arguments: tuple[Any, ...]) -> None:
        try:
            if later := getattr(self, f"begin_{name}", None):
                later(number, *arguments)
            else:
                self._channel.send((number, "done", getattr(self, f"do_{name}")(*arguments)))
        except MiddleClickError as error:
            self._channel.send((number, "refused", str(error)))

    def begin_prepare(self, number: int, names: list[str], change: tuple[Any, ...]) -> None:
        """Compiling takes a while, so a thread does it while the frames go on. `change` is a
        method of `Source`, and its arguments."""

        def build() -> None:
            source = self._source
            try:
                source = getattr(source, change[0])(*change[1:])
                source.names = names
                with as_chain_error():
                    self._built = number, source, self._forwarder.build(source.share, names)
            except MiddleClickError as error:
                self._built = number, source, error

        if self._builder and self._builder.is_alive():
            self._channel.send((number, "refused", "it is still loading an earlier chain"))
            return
        self._builder = threading.Thread(target=build, daemon=True)
        self._builder.start()

    def _report_built(self) -> None:
        if self._built:
            (number, source, result), self._built = self._built, None
            self.do_abandon()
            if isinstance(result, Engine):
                self._prepared = source, result
                self._channel.send((number, "done", None))
            else:
                self._channel.send((number, "refused", str(result)))

    def do_commit(self) -> None:
        assert self._prepared
        (self._source, engine), self._prepared = self._prepared, None
        self._forwarder.adopt(engine)
        self._follow_tenants()

    def _follow_tenants(self) -> None:
        if self._forwarder.tenancy:
            self._forwarder.tenancy.follow(self._source.tenants)

    def begin_seat(self, number: int, arguments: dict[str, Any]) -> None:
        from middleclick._tenants.tenant import Tenant

        def answer(refusal: str | None) -> None:
            if not refusal:
                self._source = self._source.with_tenant(tenant.name, tenant)
            self._channel.send((number, "refused" if refusal else "done", refusal))

        tenant = Tenant._from_arguments(arguments)
        assert self._forwarder.tenancy
        self._forwarder.tenancy.offer(tenant, answer)

    def do_unseat(self, name: str) -> None:
        self._source = self._source.with_tenant(name, None)
        self._follow_tenants()

    def do_tenants(self) -> list[dict[str, Any]]:
        return self._forwarder.tenancy.stats() if self._forwarder.tenancy else []

    def do_abandon(self) -> None:
        if self._prepared:
            self._prepared[1].__exit__()
        self._prepared = None

    def do_set(self, path: str, value: Any) -> None:
        self._source.assign(path, value)

    def do_get(self, paths: list[str]) -> dict[str, Any]:
        return {path: self._source.value(path) for path in paths}

    def do_flows(self, limit: int) -> list[dict[str, Any]]:
        return self._forwarder.flows(limit)

    def do_tap(self, on: bool) -> None:
        self._tapping = on
        lib.mc_wire_tap(self._forwarder.native, on)

    def do_drain(self) -> None:
        self._forwarder.drain()

    def do_stop(self) -> None:
        self._stopped = True
