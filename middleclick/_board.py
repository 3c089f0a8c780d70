"""The counts that workers keep where others can read them (`mc_board`)."""

import functools
from collections import Counter
from collections.abc import Iterable
from typing import Any

from middleclick._native import ffi, lib
from middleclick._plan import Plan
from middleclick._vnf import VNF

GAUGES = "flows_open", "flows_dependent", "bytes_buffered"
ENGINE = "(engine)"
_COUNTS = "calls", "drops", "edits", "events", "errors"


@functools.cache
def counter_names() -> tuple[str, ...]:
    names: list[str] = []
    while name := lib.mc_counter_name(len(names)):
        names.append(ffi.string(name).decode())
    return tuple(names)


def vnfs_by_name(plan: Plan) -> dict[str, VNF]:
    """A VNF is named after its class. The second of a class is "Name#2"."""
    named: dict[str, VNF] = {}
    seen: Counter[str] = Counter()
    for vnf in {id(place.vnf): place.vnf for place in plan.placements}.values():
        seen[name := type(vnf).__name__] += 1
        named[name if seen[name] == 1 else f"{name}#{seen[name]}"] = vnf
    return named


def assign_labels(plan: Plan, names: list[str]) -> dict[int, int]:
    """Each VNF's place in `names`, by its id. New names are added; at the limit they get 0."""
    labels = {}
    for name, vnf in vnfs_by_name(plan).items():
        if name not in names and len(names) < lib.MC_MAX_LABELS:
            names.append(name)
        labels[id(vnf)] = names.index(name) if name in names else 0
    return labels


def total_counters(boards: list[Any]) -> dict[str, int]:
    return {name: sum(b.counters[at] for b in boards) for at, name in enumerate(counter_names())}


def vnf_counts(boards: list[Any], names: Iterable[str]) -> dict[str, dict[str, float]]:
    return {
        name: {count: sum(getattr(b.vnfs[label], count) for b in boards) for count in _COUNTS}
        | {"seconds": sum(b.vnfs[label].nanoseconds for b in boards) / 1e9}
        for label, name in enumerate(names)
    }
