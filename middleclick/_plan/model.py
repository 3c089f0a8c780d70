"""A compiled chain."""

from typing import TYPE_CHECKING

from middleclick._chain import Branch
from middleclick._filter import Filter
from middleclick._keys import Level
from middleclick._native import lib
from middleclick._packet_vnf import NativeVNF
from middleclick._record import Fields, Value
from middleclick._vnf import VNF, Access

if TYPE_CHECKING:
    from middleclick._tenants.tenant import Tenant


class Fork(Fields):
    """A `Switch` in the plan."""

    per_flow: bool
    shares: bool
    """No session can be on two of its branches, so they can use the same space."""
    ways: list["Way"] = []  # noqa: RUF012

    @property
    def bits(self) -> int:
        return sum(way.bit for way in self.ways)


class Way(Fields):
    """A branch that some traffic takes."""

    fork: Fork
    branch: Branch
    number: int
    """From 1, as written."""
    traffic: Filter
    """What its filter matches and the earlier ones do not."""
    bit: int = 0
    row: "list[Stage | Fork]" = []  # noqa: RUF012


class Placement(Fields):
    """A VNF's place in the plan."""

    vnf: VNF
    access: Access
    bit: int
    """The classifier's bit for the traffic that it wants."""
    per_packet: bool
    traffic: Filter
    """At least all that can reach it: packets, or flows by their client-to-server direction."""
    match: int = 0
    """The bit of its rules."""
    level: int = 0
    offset: int = 0
    size: int = 0

    @property
    def translates(self) -> bool:
        return isinstance(self.vnf, NativeVNF) and self.vnf.translates


class Stage(Fields):
    """One packet VNF, or neighbouring stream VNFs of one layer, which share its reassembly."""

    index: int
    path: tuple[Way, ...]
    layer: str | None
    placements: list[Placement]
    slot: int = 0
    slot_size: int = 0

    @property
    def drops(self) -> int:
        """Its `mc_drops`."""
        vnf = self.placements[0].vnf
        if isinstance(vnf, NativeVNF) and not vnf.context.side:
            return vnf._drops
        return int(lib.MC_DROPS_UNKNOWN)

    @property
    def selection(self) -> tuple[int, int]:
        """It gets the packets with any of the first bits, and all of the second."""
        first = self.placements[0]
        wanted, needed = sum({p.bit for p in self.placements}), sum(way.bit for way in self.path)
        if first.match and self.drops == lib.MC_DROPS_ALL:
            return first.match, needed | wanted
        return wanted, needed

    def excludes(self, other: "Stage") -> bool:
        """True if no connection can be on both."""
        pairs = zip(self.path, other.path, strict=False)
        return any(a is not b and a.fork is b.fork and a.fork.shares for a, b in pairs)


class Test(Value):
    """An entry of the classifier. In a group, only the first that holds gives its bit."""

    label: str
    filter: Filter
    bit: int


class Plan(Fields):
    row: list[Stage | Fork]
    stages: list[Stage]
    groups: list[list[Test]]
    packet_tests: int
    flow_tests: int
    connection_test: int
    removed: list[str]
    """What no traffic can reach, in words."""
    levels: list[Level | None] = []  # noqa: RUF012
    """None is the connection."""
    sizes: list[int] = []  # noqa: RUF012

    @property
    def placements(self) -> list[Placement]:
        return [place for stage in self.stages for place in stage.placements]

    @property
    def access(self) -> Access:
        return max((place.access for place in self.placements), default=Access.READ)

    @property
    def tenants(self) -> "dict[str, Tenant] | None":
        """None if it has no stage for them."""
        rosters = (place.vnf._roster() for place in self.placements)
        return next((roster for roster in rosters if roster is not None), None)
