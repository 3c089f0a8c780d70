"""Filters in tcpdump's language.

`parser` reads the text, `primitives` says what each word tests, and `diagram` combines the tests
into a canonical decision diagram, on which emptiness is a comparison. `native_rules` flattens the
diagrams of a whole chain for the native classifier.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from middleclick._filter import diagram
from middleclick._filter.diagram import NO, YES, Node
from middleclick._filter.parser import FilterError, parse
from middleclick._native import ffi

__all__ = ["Filter", "FilterError", "native_rules"]


@dataclass(frozen=True)
class Filter:
    """A set of packets."""

    node: Node

    @classmethod
    def parse(cls, text: str) -> "Filter":
        return cls(diagram.settle(parse(text)))

    def __and__(self, other: "Filter") -> "Filter":
        return Filter(diagram.both(self.node, other.node))

    def __or__(self, other: "Filter") -> "Filter":
        return Filter(diagram.either(self.node, other.node))

    def __invert__(self) -> "Filter":
        return Filter(diagram.negate(self.node))

    @property
    def never(self) -> bool:
        return self.node is NO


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
