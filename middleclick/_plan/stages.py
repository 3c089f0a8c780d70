"""From a chain to its stages and the tests that select them."""

from collections.abc import Sequence
from typing import NamedTuple

from middleclick._chain import Item, Switch, vnfs_in
from middleclick._errors import ChainError
from middleclick._filter import EVERYTHING, NOTHING, Filter
from middleclick._native import lib
from middleclick._packet_vnf import NativeVNF
from middleclick._plan.model import Fork, Placement, Plan, Stage, Test, Way
from middleclick._vnf import VNF, StreamVNF

_BITS = 63
"""One more says that a packet needs a flow."""


class _Reach(NamedTuple):
    """What is known of the traffic on a branch. A flow's replies need not match its filter, so what
    holds for packets and for flows is kept apart, and they have only the protocol in common."""

    packets: Filter = EVERYTHING
    flows: Filter = EVERYTHING

    def of(self, per_packet: bool) -> Filter:
        own, other = self if per_packet else self[::-1]
        return own & other.protocols()

    def narrowed(self, test: Filter, per_packet: bool) -> "_Reach":
        if per_packet:
            return self._replace(packets=self.packets & test)
        return self._replace(flows=self.flows & test)

    def rewritten(self) -> "_Reach":
        return _Reach(self.packets.protocols(), self.flows.protocols())


class Walk:
    def __init__(self, items: Sequence[Item]) -> None:
        self._stages: list[Stage] = []
        self._groups: list[list[Test]] = []
        self._removed: list[str] = []
        self._bits = {True: 0, False: 0}
        """By whether they are tested per packet."""
        self._shared_bits: dict[tuple[Filter, bool], int] = {}
        self._connections = NOTHING
        self._row = self._walk(items, (), _Reach())

    def plan(self, live: bool) -> Plan:
        if len(self._stages) > lib.MC_MAX_STAGES:
            raise ChainError(
                f"this chain has {len(self._stages)} stages, and the limit is {lib.MC_MAX_STAGES}"
            )
        connections = self._connections
        if not live and self._needs_sides():
            connections = Filter.parse("ip or ip6")
        test = 0 if connections.never else 1 << _BITS
        groups = self._groups + [[Test("needs a flow", connections, test)]] * bool(test)
        packet_tests, flow_tests = self._bits[True], self._bits[False]
        return Plan(self._row, self._stages, groups, packet_tests, flow_tests, test, self._removed)

    def _needs_sides(self) -> bool:
        """In a replay only its flow tells which side a packet is from. Stream VNFs have their own
        flows, and to stages that only drop or a lone counter, the side makes no difference."""
        rest = [stage for stage in self._stages if not _only_drops(stage.placements[0].vnf)]
        if not rest or all(stage.layer for stage in self._stages):
            return False
        lone = rest[0].placements[0].vnf if len(self._stages) == 1 else None
        return not (isinstance(lone, NativeVNF) and lone._sideless)

    def _new_bit(self, per_packet: bool) -> int:
        count = (self._bits[True] | self._bits[False]).bit_length()
        if count == _BITS:
            raise ChainError(f"a chain can have {_BITS} different filters, branches and rule sets")
        self._bits[per_packet] |= 1 << count
        return 1 << count

    def _walk(
        self, items: Sequence[Item], path: tuple[Way, ...], reach: _Reach
    ) -> list[Stage | Fork]:
        row: list[Stage | Fork] = []
        for item in items:
            if isinstance(item, Switch):
                row.append(self._fork(item, path, reach))
            elif place := self._place(item, path, reach):
                layer = item.context._layer if isinstance(item, StreamVNF) else None
                if not (layer and row and isinstance(row[-1], Stage) and row[-1].layer == layer):
                    self._stages.append(Stage(len(self._stages), path, layer, []))
                    row.append(self._stages[-1])
                self._stages[-1].placements.append(place)
        return row

    def _fork(self, switch: Switch, path: tuple[Way, ...], reach: _Reach) -> Fork:
        vnfs = list(vnfs_in([switch]))
        per_flow = any(vnf._follows_connections() for vnf in vnfs)
        rewriters = [vnf for vnf in vnfs if vnf._rewrites()]
        # A translation keeps its flow on the branch. Any other rewrite can land in another's.
        fork = Fork(per_flow, per_flow and all(_translates(vnf) for vnf in rewriters))
        group: list[Test] = []
        self._groups.append(group)
        left = EVERYTHING
        for number, branch in enumerate(switch._branches, 1):
            traffic, left = left & branch.test, left & ~branch.test
            inner = reach.narrowed(traffic, not per_flow)
            if inner.of(not per_flow).never:
                if branch.items or number < len(switch._branches):
                    self._removed.append(
                        f"the branch {branch.label!r}{_where(path)} gets no traffic"
                    )
                continue
            way = Way(fork, branch, number, traffic)
            fork.ways.append(way)
            if per_flow and number < len(switch._branches):
                self._connections |= inner.of(False)
            way.row = self._walk(
                branch.items, (*path, way), inner.rewritten() if rewriters else inner
            )
            way.bit = self._new_bit(not per_flow) if way.row else 0
            group.append(Test(branch.label, branch.test, way.bit))
        return fork

    def _place(self, vnf: VNF, path: tuple[Way, ...], reach: _Reach) -> Placement | None:
        test, name = vnf.context._test, type(vnf).__name__
        per_packet = vnf.context._per_packet and not _translates(vnf)
        traffic = reach.of(per_packet) & test
        if traffic.never:
            self._removed.append(f"{name}{_where(path)} gets no traffic in {vnf.context!r}")
            return None
        if not per_packet or (vnf._has_sessions() and vnf._key() is None):
            self._connections |= traffic
        rules = vnf._rules if isinstance(vnf, NativeVNF) else None
        match = 0
        if rules is not None:
            assert isinstance(vnf, NativeVNF)
            match = self._new_bit(True)
            tests = zip(vnf._rule_labels, rules, strict=True)
            self._groups.append(
                [Test(label, rule, match * holds) for label, (rule, holds) in tests]
            )
        # A translated flow keeps its translator's bit, so that one is not shared.
        bit = 0 if _translates(vnf) else self._shared_bits.get((test, per_packet), 0)
        if not bit:
            bit = self._new_bit(per_packet)
            self._groups.append([Test(repr(vnf.context), test, bit)])
            if not _translates(vnf):
                self._shared_bits[test, per_packet] = bit
        return Placement(vnf, vnf.access, bit, per_packet, traffic, match)


def _translates(vnf: VNF) -> bool:
    return isinstance(vnf, NativeVNF) and vnf.translates


def _only_drops(vnf: VNF) -> bool:
    return isinstance(vnf, NativeVNF) and vnf._drops == lib.MC_DROPS_ALL


def _where(path: tuple[Way, ...]) -> str:
    return f" under {path[-1].branch.label!r}" if path else ""
