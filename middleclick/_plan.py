"""The compiler: turns a chain into one classifier, one flow control block and a row of stages."""

from dataclasses import dataclass
from itertools import groupby

from middleclick._chain import Chain
from middleclick._errors import ChainError
from middleclick._filter import Filter
from middleclick._native import lib
from middleclick._vnf import VNF, Access

VNF_LIMIT = 63
_SLOTS = {"tcp": lib.MC_TCP_SLOT, "ip": lib.MC_IP_SLOT}


@dataclass(frozen=True)
class Placement:
    """A VNF's place in the plan."""

    vnf: VNF
    index: int
    access: Access
    offset: int
    """Of its part of the flow control block: the session's object, then the scratchpad."""

    @property
    def bit(self) -> int:
        """The classifier's bit for the traffic that it wants."""
        return 1 << self.index


@dataclass(frozen=True)
class Stage:
    """Neighbouring VNFs of one layer, which share its reassembly."""

    layer: str
    slot: int
    placements: tuple[Placement, ...]


@dataclass(frozen=True)
class Plan:
    stages: tuple[Stage, ...]
    placements: tuple[Placement, ...]
    scratchpad_size: int

    @property
    def tests(self) -> list[tuple[Filter, int]]:
        return [(place.vnf.context._test, place.bit) for place in self.placements]

    @property
    def access(self) -> Access:
        return max((place.access for place in self.placements), default=Access.READ)


def compile_chain(chain: Chain) -> Plan:
    if not isinstance(chain, Chain):
        raise ChainError(f"expected a Chain, not {chain!r:.80}; write Chain(MyVNF())")
    if len(chain._items) > VNF_LIMIT:
        raise ChainError(f"a chain holds up to {VNF_LIMIT} VNFs, not {len(chain._items)}")
    stages: list[Stage] = []
    placements: list[Placement] = []
    size = 0
    for layer, vnfs in groupby(chain._items, key=lambda vnf: vnf.context._layer):
        slot, first = size, len(placements)
        size += _SLOTS[layer]
        for vnf in vnfs:
            placements.append(Placement(vnf, len(placements), vnf.access, size))
            size += lib.MC_SESSION_SLOT + vnf.State._size + -vnf.State._size % 8
        stages.append(Stage(layer, slot, tuple(placements[first:])))
    return Plan(tuple(stages), tuple(placements), size)
