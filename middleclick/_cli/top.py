"""`middleclick top`: what has changed between two looks at a box."""

import contextlib
import itertools
import shutil
import sys
import time
from collections.abc import Iterator
from typing import Any

from middleclick import Control, MiddleClickError
from middleclick._cli.ctl import flow_table, headline, table
from middleclick._cli.terminal import size
from middleclick._errors import UsageError

_FLOWS = 200


def _screen(old: dict[str, Any], new: dict[str, Any], flows: list[dict[str, Any]]) -> Iterator[str]:
    seconds, now = max(new["uptime"] - old["uptime"], 1e-3), new["counters"]

    def rate(name: str, of: Any = now, was: Any = old["counters"]) -> float:
        return float(max(of[name] - was.get(name, 0), 0) / seconds)

    yield headline(new)
    for way in "in", "out":
        frames, bits = rate(f"frames_{way}"), rate(f"bytes_{way}") * 8
        yield f"{way + ':':<7}{frames:,.0f} frames/s, {bits / 1e6:,.1f} Mbit/s"
    buffered = size(now["bytes_buffered"])
    yield f"flows: {now['flows_open']:,}, {rate('flows'):,.0f} new/s; buffered: {buffered}"
    drops = [
        f"{name.removeprefix('dropped_')} {count:,} ({rate(name):,.0f}/s)"
        for name, count in now.items()
        if count and name.startswith("dropped_")
    ]
    yield f"drops: {', '.join(drops) or 'none'}"
    yield ""
    rows = []
    for name, own in new["vnfs"].items():
        was = old["vnfs"].get(name, {})
        rates = (round(rate(count, own, was)) for count in ("calls", "edits", "drops"))
        rows.append((name, f"{rate('seconds', own, was):.1%}", *rates, own["drops"], own["errors"]))
    yield from table(("VNF", "CPU", "calls/s", "edits/s", "drops/s", "drops", "errors"), rows)
    yield ""
    yield from flow_table(sorted(flows, key=lambda flow: flow["idle"]))


def watch(box: Control, interval: float, count: int | None) -> None:
    if not 0.1 <= interval <= 3600:
        raise UsageError(f"the interval must be from 0.1 to 3600 seconds, not {interval}")
    old = box.stats()
    with contextlib.suppress(KeyboardInterrupt):
        for _ in itertools.count() if count is None else range(count):
            time.sleep(interval)
            new, flows = box.stats(), []
            with contextlib.suppress(MiddleClickError):  # a worker is down, as the headline says
                flows = box.flows(_FLOWS)
            lines, old = list(_screen(old, new, flows)), new
            if sys.stdout.isatty():
                width, height = shutil.get_terminal_size()
                print("\x1b[H\x1b[J", end="")
                lines = [line[:width] for line in lines[: height - 2]]
            print(*lines, "", sep="\n", flush=True)
