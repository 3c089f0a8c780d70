"""Describes a compiled chain: its classifier, its flow control blocks and its paths."""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

from middleclick._chain import Chain
from middleclick._errors import ChainError
from middleclick._filter import EVERYTHING, Filter
from middleclick._keys import parse_key
from middleclick._native import lib
from middleclick._offload.classes import Classes
from middleclick._offload.wiring import ALL_TAGS
from middleclick._packet_vnf import NativeVNF
from middleclick._plan import Placement, Plan, Stage, compile_chain
from middleclick._plan.model import Fork, Test, Way
from middleclick._plan.split import Unsplittable, choose_split
from middleclick._vnf import Access

PATH_LIMIT = 256
_RULE_LIMIT = 300
"""Rules past this many are not checked for being hidden by earlier ones, which can take long."""
_CONNECTION = ("ip.proto", "ip.src", "sport", "ip.dst", "dport")

Path = tuple[tuple[Way, ...], tuple[Stage, ...]]


def explain(chain: Chain) -> dict[str, Any]:
    """What the chain compiles to, in plain JSON values. docs/command.md describes the keys."""
    plan = compile_chain(chain, live=False)
    live = compile_chain(chain, live=True)
    added = {_name(place) for place in live.placements}
    paths = list(islice(_paths(plan.row), PATH_LIMIT + 1))
    return {
        "classifier": [_group(plan, group) for group in plan.groups],
        "tenants": _tenants(plan),
        "tables": [_table(plan, level) for level in range(len(plan.levels)) if plan.sizes[level]],
        "paths": [_path(plan, *path) for path in paths[:PATH_LIMIT]],
        "more_paths": len(paths) > PATH_LIMIT,
        "removed": plan.removed + [text for p in plan.placements for text in _hidden_rules(p)],
        "added_when_live": sorted(added - {_name(place) for place in plan.placements}),
        "workers": {"run": _split(live, live=True), "replay": _split(plan, live=False)},
        "offload": _offload(live),
        "graph": _graph(plan.row),
    }


def _offload(plan: Plan) -> dict[str, Any]:
    try:
        return Classes(plan, ALL_TAGS).describe()
    except ChainError as error:
        return {"refused": str(error)}


def _tenants(plan: Plan) -> list[dict[str, Any]]:
    """In the order in which an inside device's traffic can meet them."""
    described = [tenant._describe() for tenant in (plan.tenants or {}).values()]
    return sorted(
        described,
        key=lambda t: (t["kind"] == "shared", t["kind"] == "default", -(t["priority"] or 0)),
    )


def _name(place: Placement) -> str:
    return type(place.vnf).__name__


def _split(plan: Plan, *, live: bool) -> dict[str, str]:
    try:
        return {"split_by": str(choose_split(plan, live=live))}
    except Unsplittable as error:
        return {"only_one": error.reason}


def _group(plan: Plan, group: list[Test]) -> dict[str, Any]:
    bits = sum({test.bit for test in group})
    return {
        "per": "packet" if bits & plan.packet_tests else "flow",
        "tests": [
            {"test": t.label, "bit": t.bit.bit_length() - 1 if t.bit else None} for t in group
        ],
    }


def _table(plan: Plan, number: int) -> dict[str, Any]:
    level = plan.levels[number]
    spaces = {
        (s.slot, s.slot_size, f"{s.layer.upper()} context"): None
        for s in plan.stages
        if s.layer and not number
    }
    spaces |= {
        (p.offset, p.size, _name(p)): None for p in plan.placements if p.size and p.level == number
    }
    return {
        "key": [part.name for part in level.stored] if level else "connection",
        "fixed": {part.name: part.value(raw) for part, raw in level.fixed.items()} if level else {},
        "header": lib.mc_flow_header_size(),
        "size": plan.sizes[number],
        "layout": [
            {"offset": offset, "size": size, "owner": owner}
            for offset, size, owner in sorted(spaces, key=lambda space: space[0])
        ],
    }


def _paths(row: Sequence[Stage | Fork]) -> Iterator[Path]:
    if not row:
        yield (), ()
    elif isinstance(row[0], Stage):
        yield from ((ways, (row[0], *stages)) for ways, stages in _paths(row[1:]))
    else:
        for way in row[0].ways:
            for ways, stages in _paths([*way.row, *row[1:]]):
                if _rewrites(stages) or not _traffic((way, *ways), way.fork.per_flow).never:
                    yield (way, *ways), stages


def _rewrites(stages: Sequence[Stage]) -> bool:
    return any(place.vnf._rewrites() for stage in stages for place in stage.placements)


def _traffic(ways: Sequence[Way], per_flow: bool) -> Filter:
    traffic = EVERYTHING
    for way in ways:
        traffic &= way.traffic if way.fork.per_flow == per_flow else way.traffic.protocols()
    return traffic


def _path(plan: Plan, ways: tuple[Way, ...], stages: tuple[Stage, ...]) -> dict[str, Any]:
    traffic = _traffic(ways, per_flow=True)
    met = [
        (stage, place)
        for stage in stages
        for place in stage.placements
        if not (traffic.protocols() & place.traffic).never
    ]
    places = [place for _, place in met]
    dropped = any(_drops_all(place) for place in places)
    fixed = {}
    for part in parse_key(_CONNECTION):
        if (raw := part.fixed_by(traffic)) is not None:
            fixed[part.name] = part.value(raw)
    sessions = []
    for number in sorted({place.level for place in places if place.size}):
        level = plan.levels[number]
        listed = [part.name for part in level.stored] if level else []
        sessions.append(listed if level else [name for name in _CONNECTION if name not in fixed])
    return {
        "traffic": [way.branch.label for way in ways],
        "hops": [way.number for way in ways],
        "vnfs": [
            {"name": _name(p), "context": repr(p.vnf.context), "access": p.access.name}
            | ({"offset": p.offset} if p.size else {})
            for p in places
        ],
        "dropped": dropped,
        "sessions": sessions,
        "fixed": fixed if any(p.size and not p.level for p in places) else {},
        "services": list(dict.fromkeys(s for stage, place in met for s in _services(stage, place))),
    }


def _drops_all(place: Placement) -> bool:
    vnf = place.vnf
    always = isinstance(vnf, NativeVNF) and vnf._drops == lib.MC_DROPS_ALL and not place.match
    return always and vnf.context._test == EVERYTHING


def _services(stage: Stage, place: Placement) -> Iterator[str]:
    plain = place.vnf.context._base is place.vnf.context and not place.vnf.context._inner_layer
    if place.size:
        yield "flow table"
    if place.vnf._needs_datagrams():
        yield "IP reassembly"
    if stage.layer == "tcp":
        yield "TCP reassembly"
    if stage.layer in ("tcp", "udp") and place.access > Access.READ:
        yield f"{stage.layer.upper()} holding"
    if stage.layer == "tcp" and place.access >= (Access.RESIZE if plain else Access.FILTER):
        yield "TCP sequence map"
    if stage.layer and place.vnf.context._base._inner_layer:
        yield "HTTP framing"
    if place.vnf._roster() is not None:
        yield from ("IP reassembly", "isolated processes")
    elif not isinstance(place.vnf, NativeVNF):
        yield "Python"
    elif place.vnf.translates:
        yield "address translation"


def _hidden_rules(place: Placement) -> Iterator[str]:
    vnf = place.vnf
    if not isinstance(vnf, NativeVNF) or not vnf._rules:
        return
    left = place.traffic
    rules = list(zip(vnf._rule_labels, vnf._rules, strict=True))[:-1]  # the last is the default
    try:
        for label, (test, _) in rules[:_RULE_LIMIT]:
            if (left & test).never:
                yield f"the {_name(place)} rule {label!r} gets no traffic"
            left &= ~test
    except ChainError:  # too intricate to follow any further
        return


def _graph(row: Sequence[Stage | Fork]) -> list[Any]:
    graph: list[Any] = []
    for item in row:
        if isinstance(item, Stage):
            graph += [f"{_name(place)}\n{place.vnf.context!r}" for place in item.placements]
        else:
            graph.append([{"test": way.branch.label, "row": _graph(way.row)} for way in item.ways])
    return graph
