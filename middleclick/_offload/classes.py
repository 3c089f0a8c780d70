"""A chain's classes of traffic: what the switch does with each, and what its tag tells the box."""

import hashlib
from typing import Any, NamedTuple

from middleclick._errors import ChainError
from middleclick._filter import diagram
from middleclick._filter.diagram import NO, YES, Node
from middleclick._filter.primitives import ETHERTYPE, PROTOCOL
from middleclick._native import lib
from middleclick._offload.fate import Fate, Judge
from middleclick._offload.questions import Question, Questionnaire
from middleclick._offload.wiring import RESERVED_TAGS, Tags
from middleclick._plan import Plan

_FORMAT = 1
"""Of the tags. It is part of the fingerprint."""
_CASE_LIMIT = 50_000


class Case(NamedTuple):
    """The packets whose answers have these bits of the metadata."""

    value: int
    mask: int
    fates: tuple[Fate, ...]
    """By side."""
    number: int | None
    """Of their class, if the switch can tell it."""


class Classes:
    """A packet that is in none of the `cases` goes to the box without a class."""

    def __init__(self, plan: Plan, tags: Tags) -> None:
        self.plan, self.tags = plan, tags
        questions = Questionnaire()
        self.judge = Judge(plan, questions)
        self.questions, speller = questions.close()
        self.ethertypes, self.protocols = speller.named[ETHERTYPE], speller.named[PROTOCOL]
        self.cases: list[Case] = []
        self.words: dict[tuple[int, int], int] = {}
        """Each class's number, by what the classifier says of its packets and of their replies."""
        self._room = tags[1] - tags[0] + 1 - RESERVED_TAGS
        self._regions = [question.regions() for question in self.questions]
        self._tried = 0
        self._divide(questions.settled(), 0, YES)
        facts = (
            _FORMAT,
            tags,
            [(question.shift, question.rules) for question in self.questions],
            [(*case[:2], [fate.value for fate in case.fates], case[3]) for case in self.cases],
            list(self.words),
            [getattr(place.vnf, "_outside", None) for place in plan.placements if place.size],
        )
        self.fingerprint = int.from_bytes(hashlib.sha256(repr(facts).encode()).digest()[:6])

    def _divide(self, answers: dict[Question, int], asked: int, packets: Node) -> None:
        self._tried += 1
        if self._tried > 2 * _CASE_LIMIT:
            raise ChainError(
                f"this chain's filters can hold in over {_CASE_LIMIT:,} combinations, which is too"
                " many for a switch; use fewer filters that are independent of each other"
            )
        fates = self.judge.fates(answers)
        if Fate.BOX not in fates or asked == len(self.questions):
            return self._add(answers, asked, fates)
        for answer, region in self._regions[asked].items():
            try:
                fewer = diagram.both(packets, region)
            except ChainError:  # too intricate to follow, so it may have packets
                fewer = packets
            if fewer is not NO:
                self._divide(answers | {self.questions[asked]: answer}, asked + 1, fewer)
        return None

    def _add(self, answers: dict[Question, int], asked: int, fates: list[Fate]) -> None:
        own, mirrored = self.judge.words(answers)
        number = None
        if Fate.BOX in fates and own.is_known and mirrored.is_known:
            number = self.words.setdefault((own.sure, mirrored.sure), len(self.words))
        if len(self.words) > self._room:
            first, last = self.tags
            more = "" if last - first + 1 == lib.MC_LAST_TAG else "give it more tags, or "
            raise ChainError(
                f"this chain has more classes of traffic than the {self._room:,} that the tags"
                f" {first} to {last} have room for; {more}use fewer filters that are independent"
                " of each other"
            )
        value = sum(answers[question] << question.shift for question in self.questions[:asked])
        mask = sum(question.mask for question in self.questions[:asked])
        self.cases.append(Case(value, mask, tuple(fates), number))

    def kind(self, number: int | None) -> int:
        """Its `mc_tag`. Each chain starts elsewhere, so most foreign tags are unused ones."""
        if number is None:
            return int(lib.MC_TAG_UNKNOWN)
        return int(lib.MC_TAG_CLASSES + (self.fingerprint // 4 + number) % self._room)

    def native(self) -> list[dict[str, Any]]:
        """The `mc_class` of each kind."""
        known = {
            self.kind(number): {"own": own, "mirrored": mirrored, "used": True}
            for (own, mirrored), number in self.words.items()
        }
        return [known.get(kind, {}) for kind in range(max(known, default=0) + 1)]

    def describe(self) -> dict[str, Any]:
        """For `explain`."""
        where: dict[str, list[str]] = {"switch": [], "partly": [], "box": []}
        for group, reading in zip(self.plan.groups, self.judge.own, strict=True):
            is_lost = reading.question.answers == [reading.question.count]
            partial = set(reading.partial)
            for number, test in enumerate(group):
                place = "box" if is_lost else "partly" if number in partial else "switch"
                where[place].append(test.label)
        fates = [set(case.fates) for case in self.cases]
        return where | {
            "classes": len(self.words),
            "drops": any(Fate.DROP in found for found in fates),
            "passes": any(Fate.PASS in found for found in fates),
        }
