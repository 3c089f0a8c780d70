"""Session levels, and everyone's offset in their flow control blocks."""

from middleclick._errors import ChainError
from middleclick._filter import EVERYTHING, NOTHING
from middleclick._keys import KeyPart, Level
from middleclick._native import lib
from middleclick._plan.model import Placement, Plan, Stage
from middleclick._record import Fields

_SLOTS = {"tcp": lib.MC_TCP_SLOT, "udp": lib.MC_UDP_SLOT, "ip": lib.MC_IP_SLOT}


class _Space(Fields):
    owner: object
    level: int
    offset: int
    size: int
    stages: list[Stage]


def lay_out(plan: Plan) -> None:
    _assign_levels(plan)
    spaces: list[_Space] = []
    wanted: list[tuple[Stage | Placement, _Space]] = []
    for stage in plan.stages:
        if stage.layer:
            stage.slot_size = _SLOTS[stage.layer]
            wanted.append((stage, _claim(spaces, stage, 0, stage.slot_size, stage)))
        for place in stage.placements:
            place.size = (size := place.vnf._state_size()) + -size % 8
            wanted.append((place, _claim(spaces, place.vnf, place.level, place.size, stage)))
    # Those on fewer branches go first, so that one on several comes after all that it meets.
    placed: list[_Space] = []
    for space in sorted(spaces, key=lambda space: len(space.stages)):
        for other in sorted(placed, key=lambda other: other.offset):
            overlap = (
                other.offset < space.offset + space.size
                and space.offset < other.offset + other.size
            )
            if overlap and other.level == space.level and not _apart(space, other.stages):
                space.offset = other.offset + other.size
        placed.append(space)
    for user, space in wanted:
        if isinstance(user, Stage):
            user.slot = space.offset
        else:
            user.offset = space.offset
    plan.sizes = [
        max((space.offset + space.size for space in spaces if space.level == level), default=0)
        for level in range(len(plan.levels))
    ]


def _apart(space: _Space, stages: list[Stage]) -> bool:
    return not space.level and all(a.excludes(b) for a in space.stages for b in stages)


def _claim(spaces: list[_Space], owner: object, level: int, size: int, stage: Stage) -> _Space:
    """One VNF on branches that exclude each other has one space."""
    for space in spaces:
        if space.owner is owner and _apart(space, [stage]):
            space.stages.append(stage)
            return space
    spaces.append(_Space(owner, level, 0, size, [stage]))
    return spaces[-1]


def _assign_levels(plan: Plan) -> None:
    users: dict[frozenset[KeyPart], list[Placement]] = {}
    for place in plan.placements:
        if place.vnf._has_sessions() and (key := place.vnf._key()) is not None:
            users.setdefault(frozenset(key), []).append(place)
    if len(users) >= lib.MC_MAX_LEVELS:
        raise ChainError(f"a chain can have {lib.MC_MAX_LEVELS - 1} different session keys")
    plan.levels = [None]
    for places in users.values():
        traffic = NOTHING
        for place in places:
            place.level = len(plan.levels)
            traffic |= place.traffic if place.per_packet else EVERYTHING
        parts = places[0].vnf._key() or ()
        fixed = {part: value for part in parts if (value := part.fixed_by(traffic)) is not None}
        plan.levels.append(Level(parts, fixed))
