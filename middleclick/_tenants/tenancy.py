"""Keeps the tenants of one wire, or of one replay, running."""

import contextlib
import itertools
import math
import os
import resource
import struct
import time
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any

from middleclick._engine import Limits, allocated
from middleclick._errors import ChainError, MiddleClickError
from middleclick._events import Event
from middleclick._native import ffi, lib
from middleclick._record import Value
from middleclick._tenants.listener import Listener
from middleclick._tenants.nursery import nursery
from middleclick._tenants.process import Process
from middleclick._tenants.seat import Seat
from middleclick._tenants.tenant import Tenant

_PAUSES = 0, 1, 2, 4, 8, 16, 30
"""Seconds before a restart, by how many processes in a row have failed soon after their start."""
_SOON = 60
_AT_ONCE = 4
"""Tenants that load side by side."""

Answer = Callable[[str | None], object]
"""Gets None once a tenant forwards, or else why it does not."""


class Conditions(Value):
    """What every tenant's engine has in common with the master's."""

    lockstep: bool
    live: bool
    offload: bool
    mtu: int
    limits: Limits


class Tenancy:
    """Call `tend` between the steps of the driver, and `close` once its engines are freed."""

    def __init__(
        self,
        conditions: Conditions,
        events: Callable[[Event], object] | None,
        clock: Callable[[], float],
    ) -> None:
        self.listener = Listener(events, clock, limited=not conditions.lockstep)
        self._conditions, self._wants_events = conditions, events is not None
        self._seats: dict[str, Seat] = {}
        self._all: set[Seat] = set()
        """Also those that are on trial or being left."""
        self._processes: dict[int, tuple[Seat, Process]] = {}
        self._answers: dict[Process, Answer] = {}
        self._retiring: set[Process] = set()
        self._numbers = itertools.count(1)
        self._look_at = math.inf
        self._failure: BaseException | None = None
        self._hear = ffi.callback(
            "void(uint64_t, uint8_t *, size_t)", self._take, onerror=self._keep
        )
        config = {
            "lockstep": conditions.lockstep,
            "most_awake": 4 * len(os.sched_getaffinity(0)),
            "hear": self._hear,
            "secret": struct.unpack("6Q", os.urandom(48)),
        }
        self.native = allocated(lib.mc_tenancy_new(ffi.new("mc_tenancy_config *", config)))
        with contextlib.suppress(ValueError):  # each tenant takes a descriptor
            resource.setrlimit(
                resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2
            )

    def _take(self, number: int, text: Any, size: int) -> None:
        self.listener.hear(self._processes[number][1], ffi.buffer(text, size)[:])

    def _keep(self, _: object, error: BaseException, __: object) -> None:
        """An exception cannot pass through C."""
        self._failure = self._failure or error

    # What the operator asks for.

    def follow(self, roster: Mapping[str, Tenant]) -> None:
        """Makes these the tenants. Their tiles and grants hold at once, while they still load."""
        for name in set(self._seats) - set(roster):
            self._vacate(self._seats.pop(name))
        for tenant in roster.values():
            if not (seat := self._seats.get(tenant.name)) or not seat.tenant._is_like(tenant):
                self._open(seat := self._seat_for(tenant), tenant)
                seat.start_at = self._look_at = 0

    def offer(self, tenant: Tenant, answer: Answer) -> None:
        """Adds or replaces one, but only if it loads."""
        nursery().check([tenant])
        seat = self._seat_for(tenant)
        try:
            self._answers[self._start(seat, tenant)] = answer
        finally:
            self._free_if_empty(seat)

    def wait(self, pulse: Callable[[], object] = lambda: None) -> None:
        """Starts those that are due, and waits for them. Not while a wire steps."""
        now = time.monotonic()
        due = deque(seat for seat in self._seats.values() if seat.start_at <= now)
        # On a wire, those that hang must not keep the others waiting for long.
        deadline = now + lib.MC_TENANT_LOAD_SECONDS + len(due) / 20
        loading: deque[int] = deque()
        while (due or loading) and (self._conditions.lockstep or time.monotonic() < deadline):
            while due and len(loading) < _AT_ONCE:
                if process := self._restart(due.popleft()):
                    loading.append(process.number)
            if loading and lib.mc_member_await(self._processes[loading[0]][1].native):
                self._review(*self._processes[loading.popleft()])
            pulse()

    def dismiss_all(self) -> None:
        """Their tiles stay, and fail as they are meant to."""
        for seat in self._all:
            seat.start_at = math.inf
        for _, process in self._processes.values():
            lib.mc_member_dismiss(process.native)

    @property
    def is_empty(self) -> bool:
        return not self._processes

    def stats(self) -> list[dict[str, Any]]:
        return [seat.stats() for seat in self._seats.values()]

    def close(self) -> None:
        for _, process in self._processes.values():
            process.close()
        for seat in self._all:
            lib.mc_seat_free(seat.native)
        lib.mc_tenancy_free(self.native)

    # Seats.

    def _seat_for(self, tenant: Tenant) -> Seat:
        old = self._seats.get(tenant.name)
        if old and old.tenant._terms() == tenant._terms():
            return old
        self._all.add(
            seat := Seat(self.native, tenant, next(self._numbers), self._conditions.limits)
        )
        return seat

    def _open(self, seat: Seat, tenant: Tenant) -> None:
        seat.tenant = tenant
        if (old := self._seats.get(tenant.name)) is not seat:
            if old:
                self._vacate(old)
            self._seats[tenant.name] = seat
            lib.mc_seat_open(seat.native)

    def _vacate(self, seat: Seat) -> None:
        lib.mc_seat_vacate(seat.native)
        for process in seat.processes:
            lib.mc_member_dismiss(process.native)
        seat.start_at = math.inf
        self._look_at = 0

    def _free_if_empty(self, seat: Seat) -> None:
        if (
            seat in self._all
            and not seat.processes
            and self._seats.get(seat.tenant.name) is not seat
        ):
            self._all.remove(seat)
            lib.mc_seat_free(seat.native)

    # Processes.

    def _start(self, seat: Seat, tenant: Tenant) -> Process:
        orders = vars(self._conditions) | {
            "limits": vars(seat.limits),
            "events": self._wants_events,
        }
        process = Process(seat.native, next(self._numbers), tenant, orders)
        self._processes[process.number] = seat, process
        seat.processes.append(process)
        return process

    def _restart(self, seat: Seat) -> Process | None:
        seat.start_at = math.inf
        try:
            return self._start(seat, seat.tenant)
        except MiddleClickError as error:
            self._note_failure(seat, f"did not start: {error}", time.monotonic())
            return None

    def _note_failure(self, seat: Seat, reason: str, started: float) -> None:
        if self._conditions.lockstep and not seat.has_served:
            raise ChainError(f"tenant {seat.tenant.name} {reason}")
        seat.failures += 1
        then = "its earlier process goes on"
        if not seat.serving:
            now = time.monotonic()
            seat.in_a_row = seat.in_a_row * (now - started < _SOON) + 1
            pause = _PAUSES[min(seat.in_a_row, len(_PAUSES)) - 1]
            seat.start_at = now + pause
            self._look_at = min(self._look_at, seat.start_at)
            way = "passes unchecked" if seat.tenant._fails_open else "is dropped"
            then = (
                f"it is restarted{f' in {pause} s' if pause else ''}, and until then its traffic"
                f" {way}"
            )
        self.listener.report_failure(seat.tenant, reason, then)

    def _review(self, seat: Seat, process: Process) -> None:
        status = process.status
        if status.state == lib.MC_MEMBER_ENDED:
            self._bury(seat, process, expected=status.was_dismissed)
        elif status.state == lib.MC_MEMBER_SERVING and not process.has_started:
            self._promote(seat, process)
        elif process in self._retiring and not status.flows:
            lib.mc_member_dismiss(process.native)

    def _promote(self, seat: Seat, process: Process) -> None:
        """One earlier process keeps its connections. Any before that is ended."""
        for other in seat.processes:
            if other is not process and other is not seat.serving:
                lib.mc_member_dismiss(other.native)
        if seat.serving:
            self._retiring.add(seat.serving)
        self._open(seat, process.tenant)
        lib.mc_member_take_seat(process.native)
        seat.serving, seat.start_at = process, math.inf
        process.has_started = seat.has_served = True
        if answer := self._answers.pop(process, None):
            answer(None)

    def _bury(self, seat: Seat, process: Process, *, expected: bool) -> None:
        was_retiring = process in self._retiring
        self._retiring.discard(process)
        del self._processes[process.number]
        seat.remove(process)
        reason = process.close()
        if answer := self._answers.pop(process, None):
            answer(f"tenant {process.tenant.name} {reason or 'was dismissed as it loaded'}")
        elif was_retiring and reason and not expected:
            self.listener.report_failure(seat.tenant, reason, "it had been replaced already")
        elif reason and not expected:
            self._note_failure(seat, reason, process.started)

    def tend(self) -> None:
        if failure := self._failure:
            self._failure = None
            raise failure
        now = time.monotonic()
        if not lib.mc_tenancy_take_news(self.native) and now < self._look_at:
            return
        for seat, process in list(self._processes.values()):
            self._review(seat, process)
        for seat in list(self._all):
            self._free_if_empty(seat)
        if self._conditions.lockstep:
            self.wait()
        else:
            loading = sum(
                not p.has_started and now - p.started < 1 for _, p in self._processes.values()
            )
            due = [seat for seat in self._seats.values() if seat.start_at <= now]
            for seat in due[: max(_AT_ONCE - loading, 0)]:
                self._restart(seat)
        self._look_at = min((seat.start_at for seat in self._seats.values()), default=math.inf)
        self._look_at = max(min(self._look_at, now + 1 if self._retiring else math.inf), now + 0.1)
