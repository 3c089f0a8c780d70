"""The real engine, with frames going in and out of memory."""

from typing import NamedTuple, Self

from middleclick._chain import Chain
from middleclick._engine import Engine, Limits, allocated
from middleclick._events import Event
from middleclick._native import ffi, lib

INSIDE, OUTSIDE = 0, 1


class Sent(NamedTuple):
    side: int
    """The side that the frame travels away from."""
    time: int
    frame: bytes


class Box:
    """A context manager. Times are in nanoseconds; each call returns the frames that came out."""

    def __init__(self, chain: Chain, *, live: bool, limits: Limits | None = None) -> None:
        self.events: list[Event] = []
        self.engine = Engine(chain, live=live, events=self.events.append, limits=limits)
        self._driver = allocated(lib.mc_memory_new(self.engine.native))
        self._out = ffi.new("size_t *"), ffi.new("int *"), ffi.new("int64_t *")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        lib.mc_memory_free(self._driver)
        self.engine.__exit__()

    def push(self, frame: bytes, side: int, time: int, more: bool = False) -> list[Sent]:
        allocated(
            self.engine.call(lib.mc_memory_push, self._driver, frame, len(frame), side, time, more)
        )
        return self._pull()

    def advance(self, time: int) -> list[Sent]:
        self.engine.call(lib.mc_memory_advance, self._driver, time)
        return self._pull()

    def finish(self) -> list[Sent]:
        self.engine.call(lib.mc_memory_finish, self._driver)
        return self._pull()

    def deadline(self) -> int:
        return int(lib.mc_engine_deadline(self.engine.native))

    def _pull(self) -> list[Sent]:
        size, side, time = self._out
        sent = []
        while data := lib.mc_memory_pull(self._driver, size, side, time):
            sent.append(Sent(side[0], time[0], ffi.buffer(data, size[0])[:]))
        return sent
