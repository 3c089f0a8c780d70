"""What a chain does with a packet, as far as its classifier's bits tell."""

import enum
from collections.abc import Mapping
from typing import NamedTuple

from middleclick._filter import EVERYTHING, NOTHING, Filter
from middleclick._native import lib
from middleclick._offload.questions import Question, Questionnaire, Reading
from middleclick._packet_vnf import NativeVNF
from middleclick._plan import Placement, Plan, Stage

ICMP_ERRORS = {"icmp": (3, 11, 12), "icmp6": (1, 2, 3, 4)}
"""The types that quote a packet."""
_IS_ERROR = " or ".join(f"{name}[0] = {n}" for name, types in ICMP_ERRORS.items() for n in types)

Answers = Mapping[Question, int]


class Fate(enum.Enum):
    DROP = "drop"
    PASS = "pass"
    BOX = "box"


class Word(NamedTuple):
    """The classifier's bits."""

    sure: int = 0
    possible: int = 0

    @classmethod
    def of(cls, readings: list[Reading], answers: Answers) -> "Word":
        sure = possible = 0
        for reading in readings:
            bits = reading.bits(answers.get(reading.question))
            sure, possible = sure | bits[0], possible | bits[1]
        return cls(sure, possible)

    def only(self, mask: int) -> "Word":
        return Word(self.sure & mask, self.possible & mask)

    @property
    def is_known(self) -> bool:
        return self.sure == self.possible


class _Step(NamedTuple):
    """A stage."""

    any: int
    all: int
    drops: int
    follows: bool
    """It keeps a session on the flows that its filter takes."""
    acts: list[Reading]
    """If not empty: it leaves alone the packets for which this is 0."""
    refusals: list[Reading]
    """Of a stateful firewall: whether its rules drop all that each end of the flow sends."""

    def wants(self, bits: int) -> bool:
        return bool(bits & self.any) and not self.all & ~bits


class Judge:
    """`own` and `mirrored` have a reading of each of the plan's groups that counts that way."""

    def __init__(self, plan: Plan, questions: Questionnaire) -> None:
        self._plan, self._questions = plan, questions
        self._flow_bits = plan.flow_tests | plan.connection_test
        self.own: list[Reading] = []
        self.mirrored: list[Reading] = []
        for group in plan.groups:
            tests = [(test.filter, test.bit) for test in group]
            per_flow = any(bit & self._flow_bits for _, bit in tests)
            self.own.append(questions.ask(tests, per_flow=per_flow))
            if per_flow:
                self.mirrored.append(questions.ask(tests, per_flow=True, mirrored=True))
        self._is_error = self._ask(Filter.parse(_IS_ERROR) if plan.connection_test else NOTHING)
        self._is_rewritten = self._ask(_rewritten(plan))
        watched = NOTHING
        for place in plan.placements:
            if place.per_packet and _reads_its_flow(place):
                watched |= place.traffic
        self._is_watched = [
            questions.ask([(watched, 1)], per_flow=True, mirrored=end) for end in (False, True)
        ]
        """Whether another packet of its flow can meet a VNF that tests each packet."""
        self._steps = [self._step(stage) for stage in plan.stages]

    def _ask(self, test: Filter) -> list[Reading]:
        return [self._questions.ask([(test, 1)], per_flow=False)]

    def _step(self, stage: Stage) -> _Step:
        place = stage.placements[0]
        native = place.vnf if isinstance(place.vnf, NativeVNF) else None
        rules = [(test, int(drops)) for test, drops in (native and native._rules) or ()]
        ends = (False, True) if stage.drops == lib.MC_DROPS_NEW else ()
        return _Step(
            *stage.selection,
            stage.drops,
            any(_reads_its_flow(p) and not p.per_packet for p in stage.placements),
            self._ask(Filter.parse(native._acts_on)) if native and native._acts_on else [],
            [self._questions.ask(rules, per_flow=True, mirrored=end) for end in ends],
        )

    def words(self, answers: Answers) -> tuple[Word, Word]:
        return Word.of(self.own, answers), Word.of(self.mirrored, answers)

    def fates(self, answers: Answers) -> list[Fate]:
        """By the side that the packet is from. A missing answer can be any."""
        own, mirrored = self.words(answers)
        packet = own.only(self._plan.packet_tests)
        # Either end may have opened its flow, and some flows are not what their packets suggest.
        flows = {own.only(self._flow_bits), mirrored}
        if (
            Word.of(self._is_error, answers).possible
            or Word.of(self._is_rewritten, answers).possible
        ):
            flows = {Word(0, self._flow_bits)}
        words = [Word(packet.sure | f.sure, packet.possible | f.possible) for f in flows]
        found = []
        for steps in self._steps, self._steps[::-1]:
            fate, *others = {self._walk(steps, word, answers) for word in words}
            is_needed = fate is Fate.PASS and self._shapes_a_flow(flows, answers)
            found.append(Fate.BOX if others or is_needed else fate)
        return found

    def _walk(self, steps: list[_Step], word: Word, answers: Answers) -> Fate:
        otherwise = Fate.PASS
        for step in steps:
            if not step.wants(word.possible) or (
                step.acts and not Word.of(step.acts, answers).possible
            ):
                continue
            drops = step.drops == lib.MC_DROPS_ALL or self._never_opens(step, answers)
            if not drops:
                return Fate.BOX
            if step.wants(word.sure):
                return Fate.DROP
            otherwise = Fate.BOX
        return otherwise

    def _never_opens(self, step: _Step, answers: Answers) -> bool:
        return (
            bool(step.refusals)
            and all(Word.of([refusal], answers).sure for refusal in step.refusals)
            and not Word.of(self._is_error, answers).possible
        )

    def _shapes_a_flow(self, flows: set[Word], answers: Answers) -> bool:
        """A packet that no VNF wants can still tell who the client is, or that a flow has ended."""
        plan = self._plan
        if not any(flow.possible & plan.connection_test for flow in flows):
            return False
        flow, *others = {flow.only(plan.flow_tests) for flow in flows}
        bits = flow.possible | plan.packet_tests
        return (
            bool(others)
            or not flow.is_known
            or bool(Word.of(self._is_watched, answers).possible)
            or any(step.follows and step.wants(bits) for step in self._steps)
        )


def _reads_its_flow(place: Placement) -> bool:
    return bool((place.size and not place.level) or place.vnf.context.side)


def _rewritten(plan: Plan) -> Filter:
    """At least the packets that can belong to a flow whose bits were earned by other addresses."""
    found = NOTHING
    for stage in plan.stages:
        for place in stage.placements:
            if place.translates:
                found |= place.traffic.protocols()
            elif place.vnf._rewrites() and any(way.fork.per_flow for way in stage.path):
                return EVERYTHING
    return found
