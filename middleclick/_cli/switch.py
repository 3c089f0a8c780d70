"""What `middleclick export` and `middleclick switch` do and print."""

import json
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

from middleclick import Wiring
from middleclick._cli.ctl import table
from middleclick._errors import UsageError, printable


def wiring(options: Namespace) -> Wiring:
    given = options.box or [(None, 3, 4)]
    boxes = {number: (inside, outside) for number, inside, outside in given}
    if len(boxes) < len(given) or (None in boxes and len(boxes) > 1):
        raise UsageError("each box of a pool needs a number of its own: --box 1=3,4 --box 2=5,6")
    return Wiring(
        options.inside,
        options.outside,
        boxes.get(None, boxes),
        draining=options.drain,
        room=options.room,
        tags=options.tags,
        traffic=options.traffic,
        table=options.table,
    )


def _chain(chain: dict[str, Any]) -> Iterator[str]:
    yield printable(
        "tags {}-{}: {traffic} between the ports {inside} and {outside}; {rules:,} rules,"
        " fingerprint {fingerprint}".format(
            *chain["tags"], **chain | {"traffic": chain["traffic"] or "all traffic"}
        )
    )
    if chain["holds_earlier"]:
        yield "  TCP that an earlier chain could edit still goes to the box"
    rows = [
        (
            str(b.get("number", "lone")),
            "{},{}".format(*b["ports"]),
            b.get("state", ""),
            b.get("flows", ""),
        )
        for b in chain["boxes"]
    ]
    yield from (f"  {line}" for line in table(("box", "ports", "state", "flows"), rows, left=3))


def status(chains: list[dict[str, Any]], form: str) -> str:
    if form == "json":
        return json.dumps(chains, indent=2)
    return "\n".join(line for chain in chains for line in _chain(chain)) or "no chain is applied"
