"""What `middleclick ctl` does and prints."""

import contextlib
import json
import os
import sys
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from middleclick import Control, Tenant
from middleclick._errors import UsageError, printable

_NOT_OF_A_TENANT = "command", "action", "deed", "state", "version"


def table(heads: Sequence[str], rows: Iterable[Sequence[object]], left: int = 1) -> Iterator[str]:
    """The first `left` columns are text, and the others figures."""
    cells = [
        heads,
        *(
            [f"{c:,}" if isinstance(c, int) else printable(str(c)).replace("\n", " ") for c in row]
            for row in rows
        ),
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        padded = (
            c.ljust(w) if at < left else c.rjust(w)
            for at, (c, w) in enumerate(zip(row, widths, strict=True))
        )
        yield "  ".join(padded).rstrip()


def flow_table(flows: list[dict[str, Any]]) -> Iterator[str]:
    rows = (
        (
            f["flow"],
            f["state"],
            ", ".join(f["vnfs"]) + " (old chain)" * f["old_chain"],
            f"{f['idle']:.1f}",
        )
        for f in flows
    )
    return table(("flow", "state", "VNFs", "idle s"), rows, left=3)


def headline(stats: dict[str, Any]) -> str:
    workers = ", ".join(worker["state"] for worker in stats["workers"])
    return printable(f"{stats['chain']}, up {stats['uptime']:.0f} s; workers: {workers}")


def _stats(box: Control, options: Namespace) -> None:
    stats = box.stats()
    if options.format == "json":
        return print(json.dumps(stats, indent=2))
    counts = "calls", "drops", "edits", "events", "errors"
    vnfs = (
        (name, *map(own.get, counts), f"{own['seconds']:.2f}")
        for name, own in stats["vnfs"].items()
    )
    print(headline(stats), "", *table(("VNF", *counts, "CPU s"), vnfs), "", sep="\n")
    print(
        *table(("counter", "value"), (pair for pair in stats["counters"].items() if pair[1])),
        sep="\n",
    )


def _flows(box: Control, options: Namespace) -> None:
    flows = box.flows(options.limit)
    print(
        *([json.dumps(flows, indent=2)] if options.format == "json" else flow_table(flows)),
        sep="\n",
    )


def _get(box: Control, options: Namespace) -> None:
    values = box.get(options.name)
    print(json.dumps(values.get(options.name, values), indent=2))


def _set(box: Control, options: Namespace) -> None:
    try:
        value = json.loads(options.value)
    except ValueError as error:
        if options.value.lstrip().startswith(("[", "{", '"')):
            raise UsageError(f"the value is not JSON: {error}") from None
        value = options.value
    box.set(options.name, value)


def _tap(box: Control, options: Namespace) -> None:
    if options.output == "-" and os.isatty(1):
        raise UsageError("a capture is binary; pipe it on, or name a file")
    with contextlib.suppress(KeyboardInterrupt):
        box.tap(
            options.output, options.seconds, lambda: print("tapping", file=sys.stderr, flush=True)
        )


def _tenant(box: Control, options: Namespace) -> None:
    given = {k: v for k, v in vars(options).items() if k not in _NOT_OF_A_TENANT}
    if options.deed == "add":
        box.add_tenant(Tenant._from_arguments(given))
    elif options.deed == "replace":
        box.replace_tenant(**given)
    elif options.deed == "remove":
        box.remove_tenant(options.name)
    elif options.format == "json":
        print(json.dumps(box.tenants(), indent=2))
    else:
        counts = "given", "refused", "missed", "lost"
        rows = (
            (
                t["name"],
                t["state"],
                t["access"],
                t["kind"],
                t["tile"] or "",
                t["flows"],
                *map(t["frames"].get, counts),
                t["failures"],
            )
            for t in box.tenants()
        )
        heads = "tenant", "state", "access", "kind", "tile", "flows", *counts, "failures"
        print(*table(heads, rows, left=5), sep="\n")


ACTIONS: dict[str, Callable[[Control, Namespace], None]] = {
    "stats": _stats,
    "flows": _flows,
    "reload": lambda box, _: box.reload(),
    "get": _get,
    "set": _set,
    "tap": _tap,
    "tenant": _tenant,
}
