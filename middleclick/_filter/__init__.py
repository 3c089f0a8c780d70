"""Filters in tcpdump's language.

`parser` reads the text, `primitives` says what each word tests, and `diagram` combines the tests
into a decision diagram, on which emptiness is a comparison. `native_rules` flattens the
diagrams of a whole chain for the native classifier.
"""

from collections.abc import Sequence
from typing import Any

from middleclick._filter import diagram
from middleclick._filter.diagram import NO, YES, Field, Node
from middleclick._filter.parser import FilterError, parse, parse_load
from middleclick._filter.primitives import PROTOCOL, protocol
from middleclick._native import ffi
from middleclick._record import Value

__all__ = ["EVERYTHING", "NOTHING", "Field", "Filter", "FilterError", "native_rules", "parse_field"]


class Filter(Value):
    """A set of packets."""

    node: Node

    @classmethod
    def parse(cls, text: str, start: int = 0) -> "Filter":
        """The filter is the text from `start` on; an error shows all of it."""
        return cls(diagram.settle(parse(text, start)))

    def __and__(self, other: "Filter") -> "Filter":
        return Filter(diagram.both(self.node, other.node))

    def __or__(self, other: "Filter") -> "Filter":
        return Filter(diagram.either(self.node, other.node))

    def __invert__(self) -> "Filter":
        return Filter(diagram.negate(self.node))

    @property
    def never(self) -> bool:
        return self.node is NO

    def protocols(self) -> "Filter":
        """All packets with the Ethernet type and the IP protocol of one of these."""
        return Filter(diagram.forget_after(self.node, PROTOCOL))

    def protocols_of(self, family: str) -> list[int]:
        """The protocol numbers among its "ip" or "ip6" packets."""
        ranges = diagram.values(diagram.both(protocol(family), self.node), PROTOCOL)
        return sorted({n for low, high in ranges for n in range(low, min(high, 255) + 1)})

    def reads(self, kind: int) -> bool:
        return any(node.field.kind == kind for node in diagram.nodes(self.node))

    def fixed(self, field: Field, prefix: int = 32) -> int | None:
        """The value of a field, or of its first bits, if all these packets have the same."""
        mask = -1 << 32 - prefix
        ends = {end & mask for ends in diagram.values(self.node, field) for end in ends}
        return ends.pop() if len(ends) == 1 and diagram.ABSENT not in ends else None


EVERYTHING, NOTHING = Filter(YES), Filter(NO)


def parse_field(text: str) -> tuple[Filter, Field]:
    """Reads `header[offset:size] & mask`. The filter is for the packets that have that header."""
    present, field = parse_load(text)
    return Filter(diagram.settle(present)), field


def native_rules(groups: Sequence[Sequence[tuple[Filter, int]]]) -> tuple[dict[str, Any], object]:
    """The fields of an `mc_rules`, and the arrays to keep alive while it is in use.

    In each group, the first filter that matches a packet gives it that entry's bits.
    """
    numbers = {NO: 0, YES: 1}
    rules = [
        (numbers.setdefault(test.node, len(numbers)), group, bits)
        for group, entries in enumerate(groups)
        for test, bits in entries
    ]
    nodes = list(numbers)[2:]
    for node in nodes:
        for child in node.children:
            if child not in numbers:
                numbers[child] = len(numbers)
                nodes.append(child)
    fields = {field: number for number, field in enumerate(sorted({n.field for n in nodes}))}
    edges: list[tuple[int, int]] = []
    flat = [(0, 0, 0), (0, 0, 0)]
    for node in nodes:
        flat.append((fields[node.field], len(edges), len(node.lasts)))
        edges += zip(node.lasts, map(numbers.__getitem__, node.children), strict=True)
    tables: dict[str, list[Any]] = {
        "field": list(fields),
        "node": flat,
        "edge": edges,
        "rule": rules,
    }
    arrays = {f"{name}s": ffi.new(f"mc_{name}[]", rows) for name, rows in tables.items()}
    return arrays | {f"{name}_count": len(rows) for name, rows in tables.items()}, arrays
