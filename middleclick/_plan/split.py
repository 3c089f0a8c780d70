"""Chooses what of a packet says which worker gets it, so that no session is on two."""

from typing import Any

from middleclick._errors import ChainError
from middleclick._filter.primitives import PROTOCOL
from middleclick._native import lib
from middleclick._packet_vnf import NativeVNF, PacketLevelVNF
from middleclick._plan.model import Placement, Plan
from middleclick._record import Value

_WHOLE = 32, 128


class End(Value):
    """What counts of one end of a packet."""

    prefix: tuple[int, int] = _WHOLE
    port: bool = True

    def __and__(self, other: "End") -> "End":
        prefix = min(self.prefix[0], other.prefix[0]), min(self.prefix[1], other.prefix[1])
        return End(prefix, self.port and other.port)

    def __bool__(self) -> bool:
        return self.port or any(self.prefix)

    def __str__(self) -> str:
        address = "address" if self.prefix == _WHOLE else "network (/{}, /{})".format(*self.prefix)
        return " and ".join([address] * any(self.prefix) + ["port"] * self.port)


_NOTHING = End((0, 0), False)


class Split(Value):
    ends: tuple[End, End]
    """The source and the destination; with `by_side`, the inside and the outside."""
    connections: bool
    listed_keys: bool = False
    translated: bool = False
    by_side: bool = False
    ignored: frozenset[int] = frozenset()

    def __str__(self) -> str:
        if self.by_side:
            return f"the {self.ends[0]} of the inside end"
        if self.ends[0] == self.ends[1]:
            balanced = ", but not of a balanced service" if self.ignored else ""
            return f"the {self.ends[0]} of both ends{balanced}"
        named = zip(self.ends, ("source", "destination"), strict=True)
        return " and ".join(f"the {end} of the {name}" for end, name in named if end)

    def serves(self, finest: "Split") -> bool:
        """Whether a chain whose own choice is `finest` is safe under this split too."""
        if self.by_side or finest.translated:
            return self == finest
        return (
            all(own & other == own for own, other in zip(self.ends, finest.ends, strict=True))
            and self.connections >= finest.connections
            and self.listed_keys >= finest.listed_keys
        )

    def native(self, workers: int, own: int) -> dict[str, Any]:
        """Its `mc_split`."""
        return {
            "workers": workers,
            "own": own,
            "prefix": [end.prefix for end in self.ends],
            "ports": [end.port for end in self.ends],
            "echoes": not self.listed_keys,
            "by_side": self.by_side,
            "follows_errors": self.connections,
            "ignored": sorted(self.ignored),
            "ignored_count": len(self.ignored),
        }


class Unsplittable(ChainError):
    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.reason = reason

    def __str__(self) -> str:
        return f"this chain needs one worker: {self.reason}"


def _name(place: Placement) -> str:
    return type(place.vnf).__name__


def choose_split(plan: Plan, *, live: bool) -> Split:
    """The finest split that is safe."""
    if plan.tenants is not None:
        raise Unsplittable("each tenant is one process, which sees all the traffic of its tile")
    stateful = [p for p in plan.placements if p.size or p.vnf._follows_connections()]
    translators = [p for p in stateful if p.translates]
    for place in plan.placements:
        other = next((p for p in stateful if p is not place), None)
        if other and place.vnf._rewrites() and place not in translators:
            raise Unsplittable(
                f"{_name(place)} may change addresses or ports, which would move a packet to a"
                f" session of {_name(other)} on another worker"
            )
    keyed = [place for place in stateful if place.level]
    if translators and keyed:
        raise Unsplittable(
            f"{_name(translators[0])} changes addresses, and {_name(keyed[0])} lists its own"
            " session key"
        )
    # To a VNF that takes fragments as they come, the later ones are a connection without ports.
    portless = [p for p in stateful if p.size and not p.level and not p.vnf._needs_datagrams()]
    if translators and portless:
        raise Unsplittable(
            f"{_name(translators[0])} changes addresses, and {_name(portless[0])} has sessions of"
            " fragments"
        )
    if translators:
        return _translated(translators, live)
    source = destination = End(port=not portless)
    for place in keyed:
        own = _covered(place, lib.MC_KEY_SOURCE, 0), _covered(place, lib.MC_KEY_DESTINATION, 2)
        source, destination = source & own[0], destination & own[1]
        one_way = source or destination
        if plan.connection_test:
            source = destination = source & destination
        if not (source or destination):
            raise Unsplittable(_clash(place, keyed[0], own, bool(one_way), live))
    return Split((source, destination), bool(plan.connection_test) or not keyed, bool(keyed))


def _covered(place: Placement, address: int, port_at: int) -> End:
    """What the VNF's session key has of one end."""
    parts = place.vnf._key() or ()
    prefix = max((part.prefix for part in parts if part.address == address), default=(0, 0))
    # A port that only some of its packets show is missing from the others' key.
    whole = not (isinstance(place.vnf, PacketLevelVNF) and place.vnf.reassemble is False)
    protocols = lib.MC_ANY_PORTS, place.traffic.fixed(PROTOCOL)
    port = whole and any(
        part.protocol in protocols
        and not part.ethertype
        and [field[:3] for field in part.fields] == [(lib.MC_FIELD_TRANSPORT, port_at, 2)]
        and part.fields[0].mask & 0xFFFF == 0xFFFF
        for part in parts
    )
    return End(prefix, port)


def _clash(
    place: Placement, first: Placement, own: tuple[End, End], two_way: bool, live: bool
) -> str:
    names = tuple(part.name for part in place.vnf._key() or ())
    key = f"the session key {names} of {_name(place)}"
    if not any(own):
        return f"{key} has no IP address and no port to divide the traffic by"
    if not two_way:
        return f"{key} has no address or port in common with the keys from {_name(first)} on"
    why = "the chain follows connections" if live else "a replay tells sides by connection"
    return f"{key} would part the two directions of a connection, and {why}"


def _word_sum(packed: bytes) -> int:
    return sum(int.from_bytes(packed[at : at + 4]) for at in range(0, 16, 4)) % 2**32


def _translated(translators: list[Placement], live: bool) -> Split:
    """A translated connection has other endpoints on each side, and both must give one worker."""
    vnfs = [p.vnf for p in translators if isinstance(p.vnf, NativeVNF)]
    names = " and ".join(dict.fromkeys(map(_name, translators)))
    if not live:
        raise Unsplittable(f"in a replay, the choices of {names} depend on all earlier flows")
    kinds = {vnf._translation for vnf in vnfs}
    if kinds == {"inside"}:
        return Split((End(), _NOTHING), connections=True, translated=True, by_side=True)
    if kinds == {"any"}:
        return Split((End(), End()), connections=True, translated=True)
    if kinds != {"service"}:
        raise Unsplittable(f"no one split is known to survive the translations of {names}")
    ignored = frozenset(_word_sum(address) for vnf in vnfs for address in vnf._service)
    if len(ignored) > lib.MC_MAX_IGNORED:
        raise Unsplittable(f"{names} has more than {lib.MC_MAX_IGNORED} addresses and no source=")
    return Split((End(), End()), connections=True, translated=True, ignored=ignored)
