"""The nursery's process. It forks the tenants, keeps them to their share of the CPU, and ends them.

It never sees a tenant's name, files or traffic, so the next tenant finds none in its memory.
"""

import contextlib
import gc
import importlib
import json
import os
import select
import signal
import socket
import sys
import time
from typing import Any

from middleclick import Chain, load_chain, vnfs
from middleclick._engine import Engine
from middleclick._serve.system import die_with, drop_privileges
from middleclick._tenants import confine, guest

_REHEARSALS = 10
_PERIOD = 0.02
_BURST = 0.1
"""A tenant can save up its share of so many seconds."""


class _Meter:
    """Stops a process while it has used more than its share."""

    def __init__(self, pid: int, share: float) -> None:
        self._pid, self._share = pid, share
        self._used, self._credit, self._time = 0.0, _BURST, time.monotonic()

    def check(self) -> None:
        now, was_stopped = time.monotonic(), self._credit < 0
        with contextlib.suppress(OSError):
            used = time.clock_gettime(~self._pid << 3 | 2)  # as clock_getcpuclockid gives
            self._credit = min(
                self._credit + (now - self._time) * self._share, _BURST * self._share
            )
            self._credit -= used - self._used
            self._used, self._time = used, now
            if self._credit < 0 or was_stopped:
                os.kill(self._pid, signal.SIGSTOP if self._credit < 0 else signal.SIGCONT)


class _Midwife:
    def __init__(self) -> None:
        self._lacks = confine.lacking()
        self._common = confine.common_paths()
        self.meters: dict[int, _Meter] = {}
        self.dying: set[int] = set()

    def hello(self, _: list[int]) -> object:
        os.dup2(0, 2)  # from here on, nobody waits for us to close the master's
        return self._lacks, self._common

    def start(self, fds: list[int], cpu: float) -> int:
        parent = os.getpid()
        if not (pid := os.fork()):
            try:
                die_with(parent)
                self._become_tenant(*fds)
            finally:
                os._exit(1)
        if cpu < 1:
            self.meters[pid] = _Meter(pid, cpu)
        return pid

    def _become_tenant(self, memory: int, bell: int) -> None:
        low, high = sorted((memory, bell))
        for first, last in (3, low), (low + 1, high), (high + 1, 1 << 16):
            os.closerange(first, last)
        guest.live_alone(
            memory, bell, lambda orders: confine.confine(orders, self._common, self._lacks)
        )

    def end(self, _: list[int], pid: int, wait: bool) -> int | None:
        """A child is reaped only here, so its id cannot have gone to another process."""
        self.meters.pop(pid, None)
        os.kill(pid, signal.SIGKILL)
        if wait:
            return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
        self.dying.add(pid)
        return None

    def tend(self) -> None:
        for meter in self.meters.values():
            meter.check()
        self.dying = {pid for pid in self.dying if not os.waitpid(pid, os.WNOHANG)[0]}


def _preload() -> None:
    """Does once what each tenant would, so that they share the pages."""
    for name in "middleclick", "middleclick.contexts", "middleclick.vnfs":
        package = importlib.import_module(name)
        for public in package.__all__:
            getattr(package, public)
    for name in "logging", "traceback":
        importlib.import_module(name)
    path, example = list(sys.path), os.path.join(os.path.dirname(__file__), "../_demo/redact.py")
    for _ in range(_REHEARSALS):  # Python rewrites code that has run a few times
        with Engine(Chain(vnfs.FlowCounter(), load_chain(example)), live=True):
            pass
    sys.path[:] = path
    gc.collect()
    gc.freeze()  # or the collector would copy every page


def main(fd: int) -> None:
    master = socket.socket(fileno=fd)
    confine.leave_namespaces()
    drop_privileges(None)
    _preload()
    midwife, tended = _Midwife(), 0.0
    while True:
        if time.monotonic() - tended >= _PERIOD:
            tended = time.monotonic()
            midwife.tend()
        if not select.select(
            [master], [], [], _PERIOD if midwife.meters or midwife.dying else None
        )[0]:
            continue
        request, fds, _, _ = socket.recv_fds(master, 256, 2)
        if not request:
            os._exit(0)
        name, *arguments = json.loads(request)
        answer: tuple[Any, str | None]
        try:
            answer = getattr(midwife, name)(fds, *arguments), None
        except OSError as error:
            answer = None, error.strerror
        for each in fds:
            os.close(each)
        master.send(json.dumps(answer).encode())
