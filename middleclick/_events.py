"""Events, and their form as JSON lines."""

import math
from collections.abc import Callable, Mapping
from typing import Any, BinaryIO

from middleclick._errors import MiddleClickError
from middleclick._flow import Flow
from middleclick._span import Span

Event = dict[str, Any]

FLOW_FIELDS = ("protocol", "client_ip", "client_port", "server_ip", "server_port")


def make_event(time: int, vnf: str, name: str, flow: Flow | None, fields: Event) -> Event:
    """An event holds plain JSON values only, so it outlives its span and its session."""
    event: Event = {"time": time / 1e9, "event": "", "vnf": vnf, "flow": plain(flow)}
    event.update(plain(fields), event=plain(name))
    return event


def own_event(seconds: float, name: str, /, **fields: object) -> Event:
    """One of the box's own, which has no VNF and no flow."""
    return {"time": seconds, "event": name, "vnf": None, "flow": None, **fields}


def plain(value: object) -> Any:
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if isinstance(value, bytes | bytearray | memoryview | Span):
        return bytes(value).decode("latin-1")
    if isinstance(value, Flow):
        listed = value.key
        return (
            {name: getattr(value, name) for name in FLOW_FIELDS} if listed is None else dict(listed)
        )
    if isinstance(value, Mapping):
        return {str(plain(key)): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | set | frozenset):
        return [plain(item) for item in value]
    return str(value)


def json_lines(file: BinaryIO, name: str, flush: bool) -> Callable[[Event], None]:
    import json

    def write(event: Event) -> None:
        try:
            file.write(json.dumps(event).encode() + b"\n")
            if flush:
                file.flush()
        except OSError as error:
            raise MiddleClickError(f"cannot write events to {name}: {error.strerror}") from None

    return write
