"""What a switch can tell of a filter.

This holds for whole, well-formed packets. The first of the switch's tables sends all others to the
box unclassified.
"""

from collections.abc import Sequence
from typing import NamedTuple

from middleclick._filter import diagram
from middleclick._filter.diagram import ABSENT, NO, YES, Field, Node
from middleclick._filter.primitives import (
    ETHERTYPE,
    ETHERTYPES,
    LATER_FRAGMENT,
    PROTOCOL,
    PROTOCOLS,
)
from middleclick._native import lib

IP, IP6 = ETHERTYPES["ip"], ETHERTYPES["ip6"]
OUTER_VLAN = lib.MC_FIELD_VLAN, 0


class Header(NamedTuple):
    """A field of OpenFlow's, by where its bytes lie."""

    name: str
    offset: int
    size: int
    twin: int | None = None
    """If it is part of a flow's key: where the other end's lies."""
    bits: int = -1
    masks: bool = True


def _pair(names: str, first: int, second: int, size: int, *, key: bool = True) -> list[Header]:
    source, destination = names.split()
    return [
        Header(source, first, size, second if key else None),
        Header(destination, second, size, first if key else None),
    ]


_ARP = _pair("arp_spa arp_tpa", 14, 24, 4, key=False)
_NETWORK = {
    IP: _pair("nw_src nw_dst", 12, 16, 4),
    IP6: _pair("ipv6_src ipv6_dst", 8, 24, 16),
    ETHERTYPES["arp"]: _ARP,
    ETHERTYPES["rarp"]: _ARP,
}
_PORTS = _pair("tp_src tp_dst", 0, 2, 2)
_ICMP = [Header("icmp_type", 0, 1, masks=False), Header("icmp_code", 1, 1, masks=False)]
_TRANSPORT = {
    PROTOCOLS["tcp"]: [*_PORTS, Header("tcp_flags", 12, 2, bits=0xFFF)],
    PROTOCOLS["udp"]: _PORTS,
    PROTOCOLS["sctp"]: _PORTS,
}
_ETHERNET = _pair("dl_src dl_dst", 6, 0, 6, key=False)


class Kind(NamedTuple):
    """What is known of a packet so far. None is any of several."""

    ethertype: int | None = None
    protocol: int | None = None

    def header(self, field: Field) -> Header | None:
        """The one that has all of the field's bits."""
        headers: Sequence[Header] = ()
        if field.kind == lib.MC_FIELD_ETHERNET:
            headers = _ETHERNET
        elif field.kind == lib.MC_FIELD_NETWORK:
            headers = _NETWORK.get(self.ethertype or 0, ())
        elif field.kind == lib.MC_FIELD_TRANSPORT:
            icmp = self in ((IP, PROTOCOLS["icmp"]), (IP6, PROTOCOLS["icmp6"]))
            headers = _ICMP if icmp else _TRANSPORT.get(self.protocol or 0, ())
        for header in headers:
            inside = field.offset >= header.offset and shift(field, header) >= 0
            if inside and not top(field) << shift(field, header) & ~header.bits:
                return header
        return None

    def given(self, field: Field, value: int | None) -> "Kind":
        if field == ETHERTYPE:
            return Kind(value)
        return Kind(self.ethertype, value) if field == PROTOCOL else self


def top(field: Field) -> int:
    """The highest value that the field can have."""
    return 4096 if field.kind == lib.MC_FIELD_VLAN else field.mask & (1 << 8 * field.size) - 1


def shift(field: Field, header: Header) -> int:
    return 8 * (header.offset + header.size - field.offset - field.size)


def edges(node: Node) -> list[tuple[int, int, Node]]:
    """From, to and where, for the values that the field can have."""
    highest, lows = top(node.field), (0, *(last + 1 for last in node.lasts))
    ways = zip(lows, node.lasts, node.children, strict=False)
    return [(low, min(last, highest), child) for low, last, child in ways if low <= highest]


def usual(node: Node) -> Node:
    """Where the most values lead."""
    return max(edges(node), key=lambda edge: edge[1] - edge[0])[2]


def at(node: Node, value: int) -> Node:
    return next(child for low, high, child in edges(node) if low <= value <= high)


class Bounds(NamedTuple):
    """The packets that surely match a filter, and those that may."""

    must: Node
    may: Node


class Sight:
    """With `per_flow`, only what is the same in all of a flow's packets counts. With `mirrored`,
    the filter is tried on the packet with its ends swapped."""

    def __init__(self, *, per_flow: bool, mirrored: bool = False) -> None:
        self._per_flow, self._mirrored = per_flow, mirrored
        self._done: dict[tuple[Node, Kind], Bounds] = {}

    def of(self, node: Node, kind: Kind = Kind()) -> Bounds:  # noqa: B008
        if node is YES or node is NO:
            return Bounds(node, node)
        if (node, kind) not in self._done:
            self._done[node, kind] = self._look(node, kind)
        return self._done[node, kind]

    def _look(self, node: Node, kind: Kind) -> Bounds:
        if node.field == LATER_FRAGMENT:
            return self.of(node.children[0], kind)
        if not (field := self._seen_as(node, kind)):
            found = [self.of(child, kind) for child in dict.fromkeys(node.children)]
            must, may = zip(*found, strict=True)
            return Bounds(diagram.both(*must), diagram.either(*may))
        ways = edges(node)
        found = [self.of(to, kind.given(field, a if a == b else None)) for a, b, to in ways]
        lasts = [*(high for _, high, _ in ways[:-1]), ABSENT]
        must, may = zip(*found, strict=True)
        surely = _branch(field, lasts, must)
        return Bounds(surely, surely if may == must else _branch(field, lasts, may))

    def _seen_as(self, node: Node, kind: Kind) -> Field | None:
        field = node.field
        if field == PROTOCOL:
            # Under IPv6 the switch looks behind an authentication header, and does not tell of it.
            hidden = kind.ethertype == IP6 and at(node, PROTOCOLS["ah"]) is not usual(node)
            return None if hidden or kind.ethertype not in (IP, IP6) else field
        if field == ETHERTYPE or field[:2] == OUTER_VLAN:
            return field
        header = kind.header(field)
        if not header or (self._per_flow and header.twin is None):
            return None
        if self._mirrored and header.twin is not None:
            return field._replace(offset=field.offset - header.offset + header.twin)
        return field


def _branch(field: Field, lasts: Sequence[int], children: Sequence[Node]) -> Node:
    """Swapping the ends can put a child's field before this one."""
    if all(child.field > field for child in children):
        return diagram.make(field, lasts, children)
    if len(children) == 1:
        return children[0]
    half = len(children) // 2
    return diagram.choose(
        diagram.make(field, (lasts[half - 1], ABSENT), (YES, NO)),
        _branch(field, [*lasts[: half - 1], ABSENT], children[:half]),
        _branch(field, lasts[half:], children[half:]),
    )
