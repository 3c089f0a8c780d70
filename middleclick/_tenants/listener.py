"""Passes on what tenants say: their events, and their lines for the log."""

import time
from collections.abc import Callable

from middleclick._errors import MiddleClickError
from middleclick._events import Event, own_event
from middleclick._faults import logger
from middleclick._tenants import messages
from middleclick._tenants.process import Process
from middleclick._tenants.tenant import Tenant

_LOG_BYTES, _LOG_SECONDS = 16_000, 10
"""On a wire, a tenant can log so much in so long. The master may have to wait for its log."""


class Listener:
    def __init__(
        self, events: Callable[[Event], object] | None, clock: Callable[[], float], *, limited: bool
    ) -> None:
        self.first_fault: Exception | None = None
        self._events, self._clock, self._limited = events, clock, limited
        self._logged: dict[str, int] = {}
        self._since = 0.0

    def hear(self, process: Process, raw: bytes) -> None:
        name = process.tenant.name
        match messages.read(raw):
            case messages.EVENT, event:
                if event["event"] == "vnf_error":
                    self._note_fault(
                        f"{event['vnf']} failed in tenant {name}: {event.get('error')}"
                    )
                if self._events:
                    self._events(messages.stamped(event, name, self._clock()))
            case messages.LOG, text:
                if lines := self._afford(name, _signed(name, text)):
                    logger().warning("%s", lines)
            case messages.REFUSAL, text:
                process.last_words = text[:2000].replace("\n", "\n    ")

    def _afford(self, name: str, lines: str) -> str:
        if not self._limited:
            return lines
        if time.monotonic() - self._since > _LOG_SECONDS:
            self._since, self._logged = time.monotonic(), {}
        before = self._logged.get(name, 0)
        self._logged[name] = before + len(lines)
        if before + len(lines) <= _LOG_BYTES:
            return lines
        return (
            f"tenant {name} logs too much, and the rest is left out" if before <= _LOG_BYTES else ""
        )

    def _note_fault(self, text: str) -> None:
        self.first_fault = self.first_fault or MiddleClickError(text)

    def report_failure(self, tenant: Tenant, reason: str, then: str) -> None:
        self._note_fault(f"tenant {tenant.name} {reason}")
        logger().error("tenant %s %s; %s", tenant.name, reason, then)
        if self._events:
            self._events(
                own_event(self._clock(), "tenant_failed", tenant=tenant.name, reason=reason)
            )


def _signed(name: str, text: str) -> str:
    """No line can pass for the box's own."""
    return "\n".join(f"tenant {name}| {line}" for line in text.split("\n"))
