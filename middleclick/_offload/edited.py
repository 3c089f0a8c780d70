"""The TCP connections that a chain can edit.

Their ends may disagree on the sequence numbers, so they must go on passing the box even when a
later chain has no use for them.
"""

from middleclick._errors import ChainError
from middleclick._filter import NOTHING, Filter, diagram
from middleclick._offload.matches import Match, Speller, TooMany
from middleclick._offload.sight import IP, IP6, Sight
from middleclick._plan import Plan
from middleclick._vnf import Access

ALL_TCP: list[Match] = [(("dl_type", kind, 0xFFFF), ("nw_proto", 6, 0xFF)) for kind in (IP, IP6)]
_MOST = 100
"""More matches than this become ALL_TCP."""


def edited(plan: Plan) -> list[Match]:
    places = [
        place
        for stage in plan.stages
        for place in stage.placements
        if (stage.layer == "tcp" and place.access > Access.READ) or place.vnf._roster() is not None
    ]
    if places and any(place.vnf._rewrites() for place in plan.placements):
        return ALL_TCP
    try:
        traffic = NOTHING
        for place in places:
            traffic |= place.traffic & Filter.parse("tcp")
        ways = (Sight(per_flow=True, mirrored=way).of(traffic.node).may for way in (False, True))
        either = diagram.either(*ways)
        found = Speller([either]).spell(either)
    except (ChainError, TooMany):
        return ALL_TCP
    return found if len(found) <= _MOST else ALL_TCP


def _covers(wide: Match, narrow: Match) -> bool:
    has = {name: (value, mask) for name, value, mask in narrow}
    return all(
        name in has and has[name][1] & mask == mask and has[name][0] & mask == value
        for name, value, mask in wide
    )


def left_behind(earlier: list[Match], now: list[Match]) -> list[Match]:
    left = [match for match in dict.fromkeys(earlier) if not any(_covers(m, match) for m in now)]
    return left if len(left) <= _MOST else ALL_TCP
