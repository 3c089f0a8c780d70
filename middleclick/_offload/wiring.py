"""Where a chain's boxes are plugged into the switch."""

import re
from collections.abc import Collection, Mapping

from middleclick._errors import UsageError
from middleclick._native import lib

Port = int | str
Pair = tuple[Port, Port]
Tags = tuple[int, int]

ALL_TAGS: Tags = 1, lib.MC_LAST_TAG
RESERVED_TAGS: int = lib.MC_TAG_CLASSES - lib.MC_TAG_UNKNOWN
TABLES = 64
MOST_BOXES = 16


def _is_int(value: object, least: int, most: int) -> bool:
    return type(value) is int and least <= value <= most


def checked_tags(tags: Tags | None) -> Tags:
    match tags:
        case None:
            return ALL_TAGS
        case (first, last) if _is_int(first, *ALL_TAGS) and _is_int(last, *ALL_TAGS):
            if last - first >= RESERVED_TAGS:
                return first, last
    raise UsageError(
        f"tags are a first and a last VLAN id from 1 to {lib.MC_LAST_TAG}, and at least"
        f" {RESERVED_TAGS + 1} in all; not {tags!r:.40}"
    )


def _port(port: object) -> Port:
    if isinstance(port, str) and re.fullmatch(r"[0-9]{1,9}", port):
        port = int(port)
    if isinstance(port, int) and _is_int(port, 1, 65279):
        return port
    if isinstance(port, str) and re.fullmatch(r"[A-Za-z0-9_.@-]{1,63}", port):
        return port
    raise UsageError(f"a port is a number from 1 to 65279 or an interface's name, not {port!r:.80}")


def _pair(ports: object) -> Pair:
    if not isinstance(ports, tuple | list) or len(ports) != 2:
        raise UsageError(f"a box has two ports, its inside and its outside; not {ports!r:.80}")
    return _port(ports[0]), _port(ports[1])


class Wiring:
    """The switch's ports, each a number or a name. docs/switch.md explains the arguments.

    `inside` and `outside` lead to the two networks. `boxes` is the pair that leads to one box, or
    for a pool, each box's pair by its number.
    """

    def __init__(
        self,
        inside: Port = 1,
        outside: Port = 2,
        boxes: Pair | Mapping[int, Pair] = (3, 4),
        *,
        draining: Collection[int] = (),
        room: int = 8,
        tags: Tags | None = None,
        traffic: str | None = None,
        table: int = 100,
    ) -> None:
        self._networks = _port(inside), _port(outside)
        self._is_pool = isinstance(boxes, Mapping)
        numbered = boxes if isinstance(boxes, Mapping) else {0: boxes}
        if not _is_int(room, 1, MOST_BOXES) or room & room - 1:
            raise UsageError(f"a pool has room for 1, 2, 4, 8 or {MOST_BOXES} boxes, not {room!r}")
        for number in numbered if self._is_pool else ():
            if not _is_int(number, 1, room):
                raise UsageError(
                    f"this pool has room for the boxes 1 to {room}, and not for {number!r:.40}"
                )
        if not numbered:
            raise UsageError("a pool needs a box")
        self._boxes = {number: _pair(numbered[number]) for number in sorted(numbered)}
        self._room = room if self._is_pool else 0
        for number in draining:
            if not self._is_pool or number not in self._boxes:
                raise UsageError(
                    f"there is no box {number!r:.40} to drain; it must still be listed"
                )
        if not _is_int(table, 1, 254 - TABLES):
            raise UsageError(f"the first table must be from 1 to {254 - TABLES}, not {table!r:.40}")
        if traffic is not None and checked_tags(tags) == ALL_TAGS:
            raise UsageError("chains that share ports need tags of their own; give tags as well")
        self._draining, self._tags = frozenset(draining), checked_tags(tags)
        self._traffic, self._table = traffic, table
        for port in (ports := self._ports):
            if ports.count(port) > 1:
                raise UsageError(f"the port {port} is given twice")

    @property
    def _ports(self) -> list[Port]:
        return [*self._networks, *(port for pair in self._boxes.values() for port in pair)]

    def _renamed(self, names: Mapping[Port, int]) -> "Wiring":
        boxes = {number: (names[a], names[b]) for number, (a, b) in self._boxes.items()}
        return Wiring(
            names[self._networks[0]],
            names[self._networks[1]],
            boxes if self._is_pool else boxes[0],
            draining=self._draining,
            room=self._room or 1,
            tags=self._tags,
            traffic=self._traffic,
            table=self._table,
        )
