"""Picks the addresses and ports of a made-up connection so that a chain's filters match it."""

import ipaddress

from middleclick._errors import MiddleClickError
from middleclick._filter import Filter
from middleclick._filter.diagram import ABSENT, NO, YES, Field, Node
from middleclick._filter.primitives import ETHERTYPE, ETHERTYPES
from middleclick._native import lib
from middleclick._plan import Plan
from middleclick.testing._frames import Endpoint

_DEFAULTS = {
    "ip": (12, ["192.0.2.1", "192.0.2.2"]),
    "ip6": (8, ["2001:db8::1", "2001:db8::2"]),
}
_PORTS = [Field(lib.MC_FIELD_TRANSPORT, offset, 2) for offset in (0, 2)]


def _solve(node: Node, values: dict[Field, int]) -> dict[Field, int]:
    """Follows the diagram to a yes, keeping the given values wherever that is possible."""
    values = dict(values)
    while node not in (YES, NO):
        lows = (0, *(last + 1 for last in node.lasts))
        ways = [
            way for way in zip(lows, node.lasts, node.children, strict=False) if way[2] is not NO
        ]
        given = values.get(node.field, 0)
        # Only a way that needs no change further on is sure to keep a later given value.
        low, last, child = min(
            ways, key=lambda way: (not _holds(way[2], values), not way[0] <= given <= way[1])
        )
        values[node.field] = given if low <= given <= last else min(low, ABSENT - 1)
        node = child
    return values


def _holds(node: Node, values: dict[Field, int]) -> bool:
    while node not in (YES, NO):
        value = values.get(node.field, 0)
        node = next(c for last, c in zip(node.lasts, node.children, strict=True) if value <= last)
    return node is YES


def endpoints_for(plan: Plan, port: int | None) -> tuple[Endpoint, Endpoint]:
    wanted = Filter.parse("tcp" if port is None else f"tcp dst port {port}")
    tests = [place.traffic for place in plan.placements]
    tiles = [tenant._tests[0] for tenant in (plan.tenants or {}).values() if tenant._tests]
    if tests and all((wanted & test).never for test in tests):
        to = "" if port is None else f" to port {port}"
        raise MiddleClickError(f"no VNF's filter matches a TCP connection{to}")
    for test in [*tests, *tiles, Filter.parse("src port 49152")]:
        if not (wanted & test).never:
            wanted &= test
    family = "ip6" if (wanted & Filter.parse("ip")).never else "ip"
    start, texts = _DEFAULTS[family]
    packed = b"".join(ipaddress.ip_address(text).packed for text in texts)
    words = {
        Field(lib.MC_FIELD_NETWORK, start + at): int.from_bytes(packed[at : at + 4])
        for at in range(0, len(packed), 4)
    }
    given = {ETHERTYPE: ETHERTYPES[family], _PORTS[0]: 49152, _PORTS[1]: 80, **words}
    values = _solve((wanted & Filter.parse(family)).node, given)
    packed = b"".join(values[field].to_bytes(4) for field in words)
    half = len(packed) // 2
    return (
        Endpoint(bytes([2, 0, 0, 0, 0, 1]), packed[:half], values[_PORTS[0]]),
        Endpoint(bytes([2, 0, 0, 0, 0, 2]), packed[half:], values[_PORTS[1]]),
    )
