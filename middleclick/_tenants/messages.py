"""What a tenant's process says. Each message is JSON: a kind, and its content.

The writer is not trusted. What is read here can be written out again, whatever it was.
"""

import contextlib
import json
import math
from typing import Any

from middleclick._errors import printable
from middleclick._events import FLOW_FIELDS, Event

EVENT, LOG, REFUSAL = "event", "log", "refusal"
TEXT_LIMIT = 8000
_HEADROOM = 200
"""Levels of nesting that a message must leave for the code that handles it."""


def write(kind: str, content: object) -> bytes:
    return json.dumps([kind, content]).encode()


def _finite(text: str) -> float | str:
    return number if math.isfinite(number := float(text)) else text


_DECODER = json.JSONDecoder(parse_float=_finite, parse_constant=str)


def read(raw: bytes) -> tuple[str, Any] | None:
    """None if it makes no sense."""
    with contextlib.suppress(ValueError, RecursionError):
        text = raw.decode()
        if text.count("[") + text.count("{") > _HEADROOM // 4:
            json.loads("[" * _HEADROOM + text + "]" * _HEADROOM)
        match _DECODER.decode(text):
            case [("log" | "refusal") as kind, str(said)]:
                return kind, printable(said[:TEXT_LIMIT])
            case ["event", {"event": str(), "vnf": str()} as event]:
                return EVENT, event
    return None


def stamped(event: Event, tenant: str, now: float) -> Event:
    """With the fields that others rely on in their usual form, and the name of its true author."""
    time, flow = event.get("time"), event.get("flow")
    is_flow = isinstance(flow, dict) and ("client_ip" not in flow or _is_connection(flow))
    return event | {
        "time": time if isinstance(time, float) and 0 <= time < 2**37 else now,
        "flow": flow if is_flow else None,
        "tenant": tenant,
    }


def _is_connection(flow: dict[str, Any]) -> bool:
    return tuple(flow) == FLOW_FIELDS and all(
        isinstance(value, int if name.endswith("port") else str) for name, value in flow.items()
    )
