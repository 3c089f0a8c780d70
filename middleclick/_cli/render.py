"""What `middleclick explain` prints."""

import itertools
import json
from collections.abc import Iterator
from typing import Any

_TESTS_SHOWN = 12


def _pairs(values: dict[str, Any]) -> str:
    return ", ".join(f"{name} = {value}" for name, value in values.items())


def _classifier(groups: list[Any]) -> Iterator[str]:
    for group in groups:
        tests = group["tests"]
        for number, test in enumerate(tests[:_TESTS_SHOWN]):
            bit = "-" if test["bit"] is None else test["bit"]
            when = "else" if number else f"per {group['per']}"
            yield f"  {when:<10}  bit {bit:>2}  {test['test']}"
        if len(tests) > _TESTS_SHOWN:
            yield f"  and {len(tests) - _TESTS_SHOWN} more"


def _tenant(tenant: dict[str, Any]) -> str:
    kind = tenant["kind"] + (f" {tenant['priority']}" if tenant["priority"] else "")
    tile = "unknown devices" if tenant["tile"] is None else tenant["tile"] or "all traffic"
    grant = f"{tenant['access']}, fails {tenant['on_failure']}"
    return f"  {kind:<10}  {tenant['name']} ({grant}): {tile}"


def _table(table: dict[str, Any]) -> Iterator[str]:
    key = table["key"] if isinstance(table["key"], str) else f"({', '.join(table['key'])})"
    fixed = f"; fixed by the path: {_pairs(table['fixed'])}" if table["fixed"] else ""
    yield f"  per {key}: {table['header']} + {table['size']} bytes{fixed}"
    for space in table["layout"]:
        yield f"    offset {space['offset']:>4}  {space['size']:>4} bytes  {space['owner']}"


def _path(path: dict[str, Any]) -> Iterator[str]:
    hops = f"  (hops {', '.join(map(str, path['hops']))})" if path["hops"] else ""
    yield f"  {' > '.join(path['traffic']) or 'all traffic'}{hops}"
    for vnf in path["vnfs"]:
        offset = f", offset {vnf['offset']}" if "offset" in vnf else ""
        yield f"    {vnf['name']}: {vnf['context']}, {vnf['access']}{offset}"
    if not path["vnfs"]:
        yield "    passes unchanged"
    for key in path["sessions"]:
        yield f"    session: ({', '.join(key)})"
    if path["fixed"]:
        yield f"    fixed: {_pairs(path['fixed'])}"
    if path["services"]:
        yield f"    services: {', '.join(path['services'])}"


def _offload(parts: dict[str, Any]) -> Iterator[str]:
    if "refused" in parts:
        yield f"  refused: {parts['refused']}"
        return
    deeds = ["drops some traffic"] * parts["drops"] + ["sends some round the box"] * parts["passes"]
    tagged = f"{parts['classes']} {'class' if parts['classes'] == 1 else 'classes'}"
    yield f"  it {', '.join([*deeds, f'tags {tagged}'])}"
    for key, title in ("switch", "in the switch"), ("partly", "partly"), ("box", "in the box"):
        labels = parts[key]
        yield from (f"  {title:<13}  {label}" for label in labels[:_TESTS_SHOWN])
        if len(labels) > _TESTS_SHOWN:
            yield f"  {title:<13}  and {len(labels) - _TESTS_SHOWN} more"


def text(report: dict[str, Any]) -> str:
    sections = {
        "Classifier": list(_classifier(report["classifier"])),
        "Tiles": list(map(_tenant, report["tenants"])),
        "Flow control blocks": [line for table in report["tables"] for line in _table(table)],
        "Paths, from the inside to the outside": [
            *(line for path in report["paths"] for line in _path(path)),
            *["  and more"] * report["more_paths"],
        ],
        "Workers": [
            f"  {mode}: {kind.replace('_', ' ')}{':' * (kind == 'only_one')} {what}"
            for mode, verdict in report["workers"].items()
            for kind, what in verdict.items()
        ],
        "Behind a switch": list(_offload(report["offload"])),
        "Removed": [f"  {what}" for what in report["removed"]],
        "Added at both ends when live": [f"  {name}" for name in report["added_when_live"]],
    }
    return "\n\n".join("\n".join([title, *lines]) for title, lines in sections.items() if lines)


def as_json(report: dict[str, Any]) -> str:
    return json.dumps(report, indent=2)


def _quoted(label: str) -> str:
    return '"' + label.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n") + '"'


def dot(report: dict[str, Any]) -> str:
    lines = [
        "digraph chain {",
        "  rankdir=LR; node [shape=box];",
        "  inside, outside [shape=oval];",
    ]
    names = (f"n{number}" for number in itertools.count())

    def join(ends: list[tuple[str, str]], node: str) -> None:
        lines.extend(f"  {end} -> {node} [label={_quoted(label)}];" for end, label in ends)

    def draw(row: list[Any], ends: list[tuple[str, str]]) -> list[tuple[str, str]]:
        for item in row:
            node = next(names)
            look = f"label={_quoted(item)}" if isinstance(item, str) else 'label="", shape=diamond'
            lines.append(f"  {node} [{look}];")
            join(ends, node)
            if isinstance(item, str):
                ends = [(node, "")]
            else:
                ends = [end for way in item for end in draw(way["row"], [(node, way["test"])])]
        return ends

    join(draw(report["graph"], [("inside", "")]), "outside")
    return "\n".join([*lines, "}"])


FORMATS = {"text": text, "json": as_json, "dot": dot}
