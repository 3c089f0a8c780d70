"""What an update must know of the rules before it, and the changes that it may not make.

The label is JSON, in the note of a rule that no packet reaches.
"""

import json
from typing import NamedTuple

from middleclick._errors import MiddleClickError, UsageError
from middleclick._offload.classes import Classes
from middleclick._offload.edited import edited
from middleclick._offload.matches import Match
from middleclick._offload.wiring import Wiring

_FORMAT = 1


class Label(NamedTuple):
    tags: list[int]
    networks: list[int]
    boxes: dict[str, list[int]]
    """A lone box is "0"."""
    draining: list[int]
    room: int
    traffic: str | None
    table: int
    translates: bool
    fingerprint: int
    edited: list[Match]
    """At least the connections that the chain can edit."""
    held: list[Match]
    """The same of earlier chains."""

    @classmethod
    def of(cls, classes: Classes, wiring: Wiring) -> "Label":
        """The wiring's ports must be numbers."""
        return cls(
            list(wiring._tags),
            list(map(int, wiring._networks)),
            {str(number): list(map(int, pair)) for number, pair in wiring._boxes.items()},
            sorted(wiring._draining),
            wiring._room,
            wiring._traffic,
            wiring._table,
            any(place.translates for place in classes.plan.placements),
            classes.fingerprint,
            edited(classes.plan),
            [],
        )

    @classmethod
    def read(cls, action: str) -> "Label":
        try:
            fields = json.loads(bytes.fromhex(action[5:].replace(".", "")).rstrip(b"\0"))
            if fields.pop("format") == _FORMAT:
                for name in "edited", "held":
                    fields[name] = [tuple(map(tuple, match)) for match in fields[name]]
                return cls(**fields)
        except (ValueError, TypeError, KeyError, AttributeError):
            pass
        raise MiddleClickError(
            "the switch has rules of MiddleClick's that this version cannot read; use the version"
            " that applied them, or remove them"
        )

    def action(self) -> str:
        return "note:" + json.dumps({"format": _FORMAT, **self._asdict()}).encode().hex(".")

    @property
    def _ports(self) -> set[int]:
        return {*self.networks, *(port for pair in self.boxes.values() for port in pair)}

    def check_after(self, old: "Label") -> None:
        """These changes would lead established connections astray."""
        numbers = {tuple(pair): number for number, pair in old.boxes.items()}
        moved = [n for n, pair in self.boxes.items() if numbers.get(tuple(pair), n) != n]
        if old.networks != self.networks:
            inside, outside = old.networks
            what = f"are between the ports {inside} and {outside}; give this chain other tags, or"
        elif old.traffic != self.traffic:
            what = f"are for {old.traffic or 'all traffic'}; give this chain other tags, or"
        elif old.table != self.table:
            what = f"start at table {old.table}; keep that, or"
        elif old.room and not self.room:
            what = "are for a pool; give the box its number, or"
        elif not self.room and old.boxes != self.boxes and old.edited + old.held:
            what = "lead to a box that edits connections; make a pool and drain it, or"
        elif old.room and moved:
            what = f"have another number for box {moved[0]}; keep that, or"
        elif old.room and old.room != self.room and old.translates:
            what = f"divide ports among {old.room} boxes; keep that room, or"
        else:
            return
        raise UsageError(f"the rules with the tags from {old.tags[0]} {what} remove them first")

    def check_beside(self, other: "Label") -> None:
        theirs = "the chain with the tags {} to {}".format(*other.tags)
        if other.tags[0] <= self.tags[1] and self.tags[0] <= other.tags[1]:
            raise UsageError(f"{theirs} has some of these tags; give each chain its own")
        if not other._ports & self._ports:
            return
        pairs = [*self.boxes.values(), *other.boxes.values()]
        if other.networks != self.networks or {a for a, _ in pairs} & {b for _, b in pairs}:
            raise UsageError(f"{theirs} uses some of these ports in another way")
        if other.traffic == self.traffic:
            raise UsageError(f"{theirs} has the same traffic; give each chain its own")
