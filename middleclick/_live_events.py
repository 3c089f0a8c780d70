"""Where a live box's events go."""

import json
import os
from collections.abc import Callable
from contextlib import ExitStack

from middleclick._events import Event
from middleclick._faults import logger
from middleclick._files import Path, appending
from middleclick._outlet import Outlet

_LAST_WAIT = 2


def as_line(event: Event) -> bytes:
    return json.dumps(event).encode() + b"\n"


class EventFile:
    """Neither a slow reader nor a full disk stops the traffic. Events wait, and then are lost."""

    def __init__(self, stack: ExitStack, path: Path) -> None:
        self._name = os.fspath(path)
        self.outlet = Outlet(stack.enter_context(appending(self._name)).fileno())
        self._warned = False

    def __call__(self, event: Event) -> None:
        self.outlet.put(as_line(event))

    def tend(self) -> int:
        """Call it now and then. Returns how many events have been lost since."""
        self.outlet.pump()
        if (self.outlet.error or self.outlet.lost) and not self._warned:
            self._warned = True
            why = self.outlet.error.strerror if self.outlet.error else "its reader is too slow"
            logger().warning("cannot write events to %s: %s", self._name, why)
        return self.outlet.take_lost()

    def finish(self) -> int:
        return self.outlet.finish(_LAST_WAIT).count(b"\n") + self.tend()


def open_events(
    stack: ExitStack, events: Path | Callable[[Event], object] | None
) -> Callable[[Event], object] | None:
    return events if events is None or callable(events) else EventFile(stack, events)
