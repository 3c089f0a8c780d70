"""Ordered decision diagrams over ranges of header fields.

Equal diagrams are the same object. Besides yes and no there is a third answer, for a test that
reads past the end of the packet: as in BPF, it makes the whole filter fail, even under `not`.
"""

import weakref
from collections.abc import Iterable
from typing import NamedTuple

from middleclick._errors import ChainError

ABSENT = 1 << 32
"""The value of a field that the packet does not have."""
_STEP_LIMIT = 200_000


class Field(NamedTuple):
    """An `mc_field`. Diagrams test fields in ascending order."""

    kind: int
    offset: int = 0
    size: int = 4
    mask: int = 0xFFFFFFFF


class Node:
    """Child i takes the field's values up to `lasts[i]`. The last of those is ABSENT."""

    __slots__ = ("__weakref__", "children", "field", "lasts")

    def __init__(self, field: Field, lasts: tuple[int, ...], children: tuple["Node", ...]) -> None:
        self.field = field
        self.lasts = lasts
        self.children = children


_LEAF = Field(1 << 16)
NO, YES, SHORT = (Node(_LEAF, (), ()) for _ in range(3))

_known: "weakref.WeakValueDictionary[object, Node]" = weakref.WeakValueDictionary()


def make(field: Field, edges: Iterable[tuple[int, Node]]) -> Node:
    lasts: list[int] = []
    children: list[Node] = []
    for last, child in edges:
        if children and children[-1] is child:
            lasts[-1] = last
        else:
            lasts.append(last)
            children.append(child)
    if len(children) == 1:
        return children[0]
    key = field, tuple(lasts), tuple(children)
    if (node := _known.get(key)) is None:
        node = _known[key] = Node(*key)
    return node


def within(field: Field, low: int, high: int | None = None, absent: Node = SHORT) -> Node:
    """Tests `low <= field <= high`, or `field == low`."""
    top = field.mask & ((1 << 8 * field.size) - 1)
    low, high = max(low, 0), min(low if high is None else high, top)
    if low > high:
        return make(field, [(ABSENT - 1, NO), (ABSENT, absent)])
    before = [(low - 1, NO)] if low else []
    inside = [(high, YES), (ABSENT - 1, NO)] if high < top else [(ABSENT - 1, YES)]
    return make(field, [*before, *inside, (ABSENT, absent)])


def _choose(test: Node, yes: Node, no: Node, done: dict[object, Node]) -> Node:
    if test.field is _LEAF:
        return yes if test is YES else no if test is NO else SHORT
    if yes is YES and no is NO:
        return test
    if (result := done.get((test, yes, no))) is not None:
        return result
    if len(done) > _STEP_LIMIT:
        raise ChainError("this filter is too intricate; split it into several rules")
    field = min(test.field, yes.field, no.field)
    (a, a_to), (b, b_to), (c, c_to) = (
        (node.lasts, node.children) if node.field == field else ((ABSENT,), (node,))
        for node in (test, yes, no)
    )
    edges = []
    i = j = k = last = 0
    while last != ABSENT:
        last = min(a[i], b[j], c[k])
        edges.append((last, _choose(a_to[i], b_to[j], c_to[k], done)))
        i, j, k = i + (a[i] == last), j + (b[j] == last), k + (c[k] == last)
    result = done[test, yes, no] = make(field, edges)
    return result


def both(*tests: Node) -> Node:
    result = YES
    for test in reversed(tests):
        result = _choose(test, result, NO, {})
    return result


def either(*tests: Node) -> Node:
    result = NO
    for test in reversed(tests):
        result = _choose(test, YES, result, {})
    return result


def negate(test: Node) -> Node:
    return _choose(test, NO, YES, {})


def settle(test: Node, done: dict[Node, Node] | None = None) -> Node:
    """Turns the third answer into no."""
    if test.field is _LEAF:
        return YES if test is YES else NO
    done = {} if done is None else done
    if test not in done:
        children = [settle(child, done) for child in test.children]
        done[test] = make(test.field, zip(test.lasts, children, strict=True))
    return done[test]


def nodes(test: Node) -> list[Node]:
    """All of its nodes that test a field."""
    found = {test: None}
    for node in (queue := [test]):
        fresh = [child for child in node.children if child not in found]
        found.update(dict.fromkeys(fresh))
        queue += dict.fromkeys(fresh)
    return [node for node in found if node.field is not _LEAF]


def forget_after(test: Node, field: Field) -> Node:
    """Says yes wherever the fields after `field` could make it so."""
    if test.field > field:
        return NO if test is NO else YES
    children = [forget_after(child, field) for child in test.children]
    return make(test.field, zip(test.lasts, children, strict=True))


def values(test: Node, field: Field) -> set[tuple[int, int]]:
    """The ranges of a field with which the answer can be yes."""
    ranges: set[tuple[int, int]] = set()
    seen = {test, NO}
    for node in (queue := [test] if test is not NO else []):
        if node.field > field:
            ranges.add((0, ABSENT))
        elif node.field == field:
            lows = (0, *(last + 1 for last in node.lasts))
            ways = zip(lows, node.lasts, node.children, strict=False)
            ranges.update((low, last) for low, last, child in ways if child is not NO)
        else:
            queue += [child for child in dict.fromkeys(node.children) if child not in seen]
            seen.update(node.children)
    return ranges
