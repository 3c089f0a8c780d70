"""The switch's tables that classify. Each asks which test of a group is the first to hold."""

import itertools
from collections.abc import Sequence

from middleclick._errors import ChainError
from middleclick._filter import Filter, diagram
from middleclick._filter.diagram import NO, YES, Node
from middleclick._offload.matches import Match, Speller, TooMany
from middleclick._offload.sight import Bounds, Sight
from middleclick._record import Fields

ANSWER_BITS = 47
"""Of the metadata."""
_PRIORITIES = 60_000
_RULE_LIMIT = 200_000
_REGION_ROWS = 40

Rows = tuple[tuple[Node, int], ...]


class Question(Fields):
    """The answer is that of the first row which has the packet. The last row has all. Answers are
    numbered from 0, and the one past `count` says that the switch cannot tell."""

    rows: Rows
    count: int
    rules: list[tuple[int, Match, int]] = []  # noqa: RUF012
    """Priority, match and answer. There are none if the switch does not ask."""
    shift: int = 0
    """Of its answer in the metadata."""

    @property
    def answers(self) -> list[int]:
        return sorted({answer for _, answer in self.rows})

    @property
    def mask(self) -> int:
        return (1 << self.answers[-1].bit_length()) - 1 << self.shift

    def regions(self) -> dict[int, Node]:
        """For each answer, at least the packets that get it."""
        found, left = dict.fromkeys(self.answers, NO), YES
        try:
            for node, answer in self.rows if len(self.rows) <= _REGION_ROWS else ():
                found[answer] = diagram.either(found[answer], diagram.both(left, node))
                left = diagram.both(left, diagram.negate(node))
        except ChainError:
            left = YES
        return found if left is NO else dict.fromkeys(found, YES)


class Reading(Fields):
    """What a question's answers mean to one who asked it."""

    question: Question
    values: list[int]
    """The bits that each answer gives."""
    partial: list[int]
    """The tests, by their place in the group, that the switch cannot always decide."""

    def bits(self, answer: int | None) -> tuple[int, int]:
        """Those that are surely set, and those that may be."""
        if answer is None or answer == self.question.count:
            return 0, sum(set(self.values))
        return self.values[answer], self.values[answer]


class Questionnaire:
    """Like questions are asked once."""

    def __init__(self) -> None:
        self._questions: dict[tuple[Rows, int], Question] = {}
        self._sights = {
            (per_flow, mirrored): Sight(per_flow=per_flow, mirrored=mirrored)
            for per_flow, mirrored in ((False, False), (True, False), (True, True))
        }

    def ask(
        self, tests: Sequence[tuple[Filter, int]], *, per_flow: bool, mirrored: bool = False
    ) -> Reading:
        """`tests` are filters and their bits."""
        sight = self._sights[per_flow, mirrored]
        seen = [(_bounds(sight, test), bits) for test, bits in tests]
        partial = [number for number, ((must, may), _) in enumerate(seen) if must is not may]
        seen = [entry for entry in seen if entry[0].may is not NO] + [(Bounds(YES, YES), 0)]
        del seen[next(n for n, (bounds, _) in enumerate(seen) if bounds.must is YES) + 1 :]
        values = list(dict.fromkeys(bits for _, bits in reversed(seen)))
        rows: list[tuple[Node, int]] = []
        # Among neighbours that give the same bits, one sure match settles it.
        for bits, run in itertools.groupby(seen, key=lambda entry: entry[1]):
            bounds = [entry[0] for entry in run]
            if any(must is YES for must, _ in bounds):
                bounds = [Bounds(YES, YES)]
            rows += [(must, values.index(bits)) for must, _ in bounds if must is not NO]
            rows += [(may, len(values)) for must, may in bounds if may is not must]
        del rows[next(n for n, (node, _) in enumerate(rows) if node is YES) + 1 :]
        key = tuple(rows), len(values)
        return Reading(self._questions.setdefault(key, Question(*key)), values, partial)

    def settled(self) -> dict[Question, int]:
        """The answers that are the same for every packet."""
        return {q: q.answers[0] for q in self._questions.values() if len(q.answers) == 1}

    def close(self) -> tuple[list[Question], Speller]:
        """Those that the switch asks. One that it has no room for becomes one it cannot answer."""
        questions = [q for q in self._questions.values() if len(q.answers) > 1]
        speller = Speller(node for question in questions for node, _ in question.rows)
        used = 0
        for question in questions:
            width = question.mask.bit_length()
            try:
                if used + width > ANSWER_BITS:
                    raise TooMany
                question.rules, question.shift = _rules(question.rows, speller), used
                used += width
            except (TooMany, ChainError):
                question.rows = ((YES, question.count),)
        return [question for question in questions if question.rules], speller


def _bounds(sight: Sight, test: Filter) -> Bounds:
    try:
        return sight.of(test.node)
    except ChainError:  # too intricate
        return Bounds(NO, sight.of(test.protocols().node).may)


def _rules(rows: Rows, speller: Speller) -> list[tuple[int, Match, int]]:
    """A lone test with a "not" in it is often far shorter the other way round."""
    ways = [rows]
    if len(rows) == 2:
        ways.append(((diagram.negate(rows[0][0]), rows[1][1]), (YES, rows[0][1])))
    found = []
    for way in ways:
        try:
            found.append(_spelt(way, speller))
        except TooMany:
            continue
    if not found:
        raise TooMany
    return min(found, key=len)


def _spelt(rows: Rows, speller: Speller) -> list[tuple[int, Match, int]]:
    rules: dict[Match, tuple[int, Match, int]] = {}
    runs = [(answer, list(run)) for answer, run in itertools.groupby(rows, key=lambda r: r[1])]
    for rank, (answer, run) in enumerate(runs, 1):
        for node, _ in run:
            for match in speller.spell(node):
                rules.setdefault(match, (len(runs) - rank, match, answer))
            if len(rules) > _RULE_LIMIT or rank > _PRIORITIES:
                raise TooMany
    return list(rules.values())
