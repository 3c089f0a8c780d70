"""Spells a diagram that `sight` has made as OpenFlow matches."""

import ipaddress
from collections.abc import Iterable, Iterator

from middleclick._filter import diagram
from middleclick._filter.diagram import NO, YES, Field, Node
from middleclick._filter.primitives import ETHERTYPE, PROTOCOL
from middleclick._offload.sight import OUTER_VLAN, Kind, at, edges, shift, top, usual

Part = tuple[str, int, int]
"""A field's name, its value, and the bits of that which count."""
Match = tuple[Part, ...]

MATCH_LIMIT = 20_000
OTHER_TYPE, OTHER_PROTOCOL = 1 << 50, 1 << 49
"""These two fields take no mask, and so no negation. The first table sets a bit of the metadata if
the value is none that the chain names."""
_NAMED = {ETHERTYPE: ("dl_type", OTHER_TYPE), PROTOCOL: ("nw_proto", OTHER_PROTOCOL)}


class TooMany(Exception):
    """It would take more than MATCH_LIMIT matches."""


def _unusual(node: Node) -> Iterator[int]:
    rest = usual(node)
    return (n for a, b, child in edges(node) if child is not rest for n in range(a, b + 1))


def _prefixes(low: int, high: int, mask: int) -> Iterator[tuple[int, int]]:
    """Values and masks for `low <= x & mask <= high`."""
    high = high if high < mask else (1 << mask.bit_length()) - 1
    while low <= high:
        size = 1 << (high - low + 1).bit_length() - 1
        size = min(size, low & -low or size)
        if not low & ~mask:
            yield low, mask & -size
        low += size


def _joined(match: Match, part: Part) -> Match | None:
    name, value, mask = part
    for index, (other, known, known_mask) in enumerate(match):
        if other == name:
            if (known ^ value) & known_mask & mask:
                return None
            return ((name, known | value, known_mask | mask), *match[:index], *match[index + 1 :])
    return (part, *match) if mask else match


class Speller:
    """`tests` are all that it will be asked for, or their negations."""

    def __init__(self, tests: Iterable[Node]) -> None:
        named: dict[Field, set[int]] = {ETHERTYPE: set(), PROTOCOL: set()}
        for node in (queue := [test for test in dict.fromkeys(tests) if test.field in named]):
            named[node.field].update(_unusual(node))
            queue += [child for child in set(node.children) if child.field in named]
        self.named = {field: sorted(values) for field, values in named.items()}
        self._done: dict[tuple[Node, Kind], list[Match]] = {}

    def spell(self, node: Node, kind: Kind = Kind()) -> list[Match]:  # noqa: B008
        """A packet is in the diagram if it meets any of these."""
        if node is YES or node is NO:
            return [()] if node is YES else []
        if (node, kind) not in self._done:
            self._done[node, kind] = self._spell(node, kind)
        return self._done[node, kind]

    def _spell(self, node: Node, kind: Kind) -> list[Match]:
        # "a or b" is two matches that overlap. Kept apart, the second would have to say "not a".
        rest = usual(node)
        is_shared = rest is NO or all(
            diagram.both(rest, diagram.negate(child)) is NO for child in set(node.children)
        )
        shared = dict.fromkeys(self.spell(rest, kind) if is_shared else ())
        found = dict(shared)
        for part, value, child in self._ways(node, kind):
            if child is NO or (is_shared and child is rest):
                continue
            for match in self.spell(child, kind.given(node.field, value)):
                if match not in shared and (whole := _joined(match, part)) is not None:
                    found[whole] = None
            if len(found) > MATCH_LIMIT:
                raise TooMany
        return list(found)

    def _ways(self, node: Node, kind: Kind) -> Iterator[tuple[Part, int | None, Node]]:
        field = node.field
        if field in _NAMED:
            name, other = _NAMED[field]
            for value in self.named[field]:
                yield (name, value, top(field)), value, at(node, value)
            yield ("metadata", other, other), None, usual(node)
            return
        for low, high, child in edges(node):
            if child is not NO:
                yield from ((part, None, child) for part in _parts(field, kind, low, high))


def _parts(field: Field, kind: Kind, low: int, high: int) -> Iterator[Part]:
    if field[:2] == OUTER_VLAN:
        if not low:
            yield "vlan_vid", 0, 0x1FFF
        for value, mask in _prefixes(max(low - 1, 0), high - 1, 0xFFF):
            yield "vlan_vid", 0x1000 | value, 0x1000 | mask
        return
    header = kind.header(field)
    assert header
    if not header.masks:
        yield from ((header.name, n, 255) for n in range(256) if low <= n & top(field) <= high)
        return
    by = shift(field, header)
    yield from ((header.name, v << by, m << by) for v, m in _prefixes(low, high, top(field)))


def mac(value: int) -> str:
    return value.to_bytes(6).hex(":")


def _text(name: str, value: int, mask: int) -> str:
    if name in ("nw_src", "nw_dst", "arp_spa", "arp_tpa", "ipv6_src", "ipv6_dst"):
        kind = ipaddress.IPv6Address if name.startswith("ipv6") else ipaddress.IPv4Address
        free = ~mask & (1 << kind(0).max_prefixlen) - 1
        return f"{kind(value)}/{kind(mask) if free & free + 1 else mask.bit_count()}"
    if name in ("dl_src", "dl_dst"):
        return f"{mac(value)}/{mac(mask)}"
    if name in ("nw_proto", "icmp_type", "icmp_code") or (name[:3] == "tp_" and mask == 0xFFFF):
        return str(value)
    return f"{value:#06x}" if name == "dl_type" else f"{value:#x}/{mask:#x}"


def text(*parts: Part) -> str:
    """As ovs-ofctl reads it. Parts of one field must not contradict each other."""
    whole: Match | None = ()
    for part in reversed(parts):
        whole = _joined(whole or (), part)
        assert whole is not None
    fields = {name: (value, mask) for name, value, mask in whole or ()}
    # For the ICMP fields, and for the names that stand for both IP versions, the order counts.
    first = [name for name in ("dl_type", "nw_proto") if name in fields]
    return ",".join(
        f"{'vlan_tci' if name == 'vlan_vid' else name}={_text(name, *fields[name])}"
        for name in dict.fromkeys([*first, *fields])
    )
