"""Ordered decision diagrams over ranges of header fields.

A diagram that nothing matches is NO itself. Besides yes and no there is a third answer, for a
test that reads past the end of the packet: as in BPF, it fails the whole filter, even under `not`.
"""

import operator
from collections.abc import Sequence
from itertools import compress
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

    __slots__ = ("children", "field", "lasts")

    def __init__(self, field: Field, lasts: tuple[int, ...], children: tuple["Node", ...]) -> None:
        self.field = field
        self.lasts = lasts
        self.children = children


_LEAF = Field(1 << 16)
NO, YES, SHORT = (Node(_LEAF, (), ()) for _ in range(3))

_WHOLE = (ABSENT,)
_KNOWN_LIMIT = 500_000
_known: dict[object, Node] = {}
"""Forgetting these costs only sharing: a node whose ways all lead to NO is never made."""


def make(field: Field, lasts: Sequence[int], children: Sequence[Node]) -> Node:
    if any(map(operator.is_, children, children[1:])):
        differs = [*map(operator.is_not, children, children[1:]), True]
        lasts, children = list(compress(lasts, differs)), list(compress(children, differs))
    if len(children) == 1:
        return children[0]
    key = field, tuple(lasts), tuple(children)
    if (node := _known.get(key)) is None:
        if len(_known) >= _KNOWN_LIMIT:
            _known.clear()
        node = _known[key] = Node(*key)
    return node


def within(field: Field, low: int, high: int | None = None, absent: Node = SHORT) -> Node:
    """Tests `low <= field <= high`, or `field == low`."""
    top = field.mask & ((1 << 8 * field.size) - 1)
    low, high = max(low, 0), min(low if high is None else high, top)
    if low > high:
        return make(field, (ABSENT - 1, ABSENT), (NO, absent))
    lasts, children = [low - 1, high, ABSENT - 1, ABSENT], [NO, YES, NO, absent]
    if high == top:
        del lasts[1], children[2]
    return make(field, lasts[not low :], children[not low :])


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
    if field < yes.field and field < no.field:  # the usual case, and much the cheaper
        children = [
            yes if c is YES else no if c is NO else c if c is SHORT else _choose(c, yes, no, done)
            for c in test.children
        ]
        result = done[test, yes, no] = make(field, test.lasts, children)
        return result
    a, a_to = (test.lasts, test.children) if test.field == field else (_WHOLE, (test,))
    b, b_to = (yes.lasts, yes.children) if yes.field == field else (_WHOLE, (yes,))
    c, c_to = (no.lasts, no.children) if no.field == field else (_WHOLE, (no,))
    lasts, children = [], []
    i = j = k = last = 0
    while last != ABSENT:
        lasts.append(last := min(a[i], b[j], c[k]))
        t = a_to[i]
        children.append(
            b_to[j] if t is YES else c_to[k] if t is NO else _choose(t, b_to[j], c_to[k], done)
        )
        i, j, k = i + (a[i] == last), j + (b[j] == last), k + (c[k] == last)
    result = done[test, yes, no] = make(field, lasts, children)
    return result


def choose(test: Node, yes: Node, no: Node) -> Node:
    return _choose(test, yes, no, {})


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
        children = [
            NO if c is SHORT else c if c.field is _LEAF else settle(c, done) for c in test.children
        ]
        done[test] = make(test.field, test.lasts, children)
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
    return make(test.field, test.lasts, children)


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
