"""The worker processes of a replay. Each is a fork, with its own copy of the VNFs."""

import contextlib
import gc
import io
import json
import multiprocessing
import signal
import time
import traceback
from collections import Counter
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Self

from middleclick._engine import Summary
from middleclick._errors import MiddleClickError, printable
from middleclick._events import Event

_EVENTS_AT_ONCE = 512
_GRACE_SECONDS = 2


def flush_files() -> None:
    """A fork would write a buffer a second time, and a worker's exit would lose it."""
    for file in gc.get_objects():
        if issubclass(type(file), io.TextIOWrapper | io.BufferedWriter | io.BufferedRandom):
            with contextlib.suppress(OSError, ValueError):
                file.flush()


def ignore_group_signals() -> None:
    """A terminal or a service manager signals the whole group. The first process answers."""
    for sent in signal.SIGINT, signal.SIGTERM, signal.SIGHUP:
        signal.signal(sent, lambda *_: None)


def fate_of(process: multiprocessing.process.BaseProcess) -> str:
    process.join(_GRACE_SECONDS)
    if (code := process.exitcode or 0) < 0:
        return f"died of signal {-code} ({signal.strsignal(-code)})"
    return f"ended with status {code}"


class Link:
    """A worker's end of its connection to the first process."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._events: list[Event] = []

    def event(self, event: Event) -> None:
        self._events.append(event)
        if len(self._events) >= _EVENTS_AT_ONCE:
            self.tell("events", None)

    def tell(self, what: str, value: object) -> None:
        """What is told after the first process has died is lost."""
        events, self._events = self._events, []
        with contextlib.suppress(OSError):
            self._connection.send((json.dumps(events), what, value))

    def should_stop(self) -> bool:
        """True once the first process has died."""
        return self._connection.poll()


class Crew:
    """A context manager that leaves no worker behind. Call `hear` on each readable connection."""

    def __init__(self, events: Callable[[Event], object] | None) -> None:
        self.working: list[Connection] = []
        self.progress: dict[int, int] = {}
        """What each worker has told last."""
        self._events = events
        self._connections: list[Connection] = []
        self._processes: list[multiprocessing.process.BaseProcess] = []
        self._summaries: list[Summary] = []
        self._started = time.monotonic()

    def __enter__(self) -> Self:
        return self

    def start(self, count: int, work: Callable[[int, Link], Summary]) -> None:
        flush_files()
        context = multiprocessing.get_context("fork")
        for number in range(count):
            ours, theirs = context.Pipe()
            self._connections.append(ours)
            process = context.Process(target=self._serve, args=(work, number, theirs))
            with theirs:
                try:
                    process.start()
                except OSError as error:
                    raise MiddleClickError(f"cannot start a worker: {error.strerror}") from None
            self._processes.append(process)
            self.working.append(ours)

    def _serve(self, work: Callable[[int, Link], Summary], number: int, own: Connection) -> None:
        ignore_group_signals()
        for connection in self._connections:
            connection.close()
        link = Link(own)
        try:
            try:
                summary = work(number, link)
            finally:
                flush_files()
            link.tell("done", summary)
        except (MiddleClickError, SystemExit, KeyboardInterrupt) as error:
            link.tell("failed", error)
        except Exception:
            trace = printable(traceback.format_exc())
            link.tell("failed", MiddleClickError(f"worker {number} failed:\n{trace}"))

    def hear(self, connection: Connection) -> None:
        number = self._connections.index(connection)
        try:
            events, what, value = connection.recv()
        except (EOFError, OSError):
            self.working.remove(connection)
            raise MiddleClickError(f"worker {number} {fate_of(self._processes[number])}") from None
        for event in json.loads(events):
            assert self._events
            self._events(event)
        if what == "progress":
            self.progress[number] = value
        elif what != "events":
            self.working.remove(connection)
            if what == "failed":
                raise value
            self._summaries.append(value)

    def summary(self, warning: str) -> Summary:
        counters: Counter[str] = Counter()
        for summary in self._summaries:
            counters.update(summary.counters)
        warnings = dict.fromkeys(text for summary in self._summaries for text in summary.warnings)
        return Summary(
            dict(counters),
            time.monotonic() - self._started,
            tuple(filter(None, [*warnings, warning])),
        )

    def __exit__(self, *_: object) -> None:
        for connection in self._connections:
            connection.close()
        for process in self._processes:
            process.kill()
            process.join()
