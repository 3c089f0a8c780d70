"""What the command shows on standard error while it works, and when it is done."""

import os
import sys
import time
from typing import Self

from middleclick._engine import Summary
from middleclick._errors import printable
from middleclick._faults import logger

_REDRAW_SECONDS = 0.2
_TENANTS_SHOWN = 10
_NOTEWORTHY = {
    "vnf_errors": "errors in VNFs",
    "malformed": "malformed frames",
    "headers_cut": "frames whose headers the capture cut short",
    "bad_checksums": "bad checksums",
    "http_errors": "HTTP messages that could not be followed",
    "gaps": "gaps in streams",
    "flows_closed": "flows closed by VNFs",
    "flows_lost": "flows that could not be continued, and were reset",
    "flows_evicted": "unanswered flows given up to make room",
    "flows_refused": "packets that found the flow table full (see --max-flows)",
    "events_lost": "events that could not be written",
    "worker_failures": "workers that failed",
    "tenant_failures": "tenants that failed",
    "tenant_missed": "frames that passed without their tenant",
    "handed_over": "frames handed to another worker",
}


def size(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if count < 1000:
            return f"{count:.0f} {unit}" if unit == "B" else f"{count:.1f} {unit}"
        count /= 1000
    return f"{count:.1f} TB"


class Progress:
    """A line that rewrites itself, on a terminal only."""

    def __init__(self, path: str) -> None:
        self._total = os.path.getsize(path) if os.path.isfile(path) else 0
        self._started = self._drawn = time.monotonic()

    def __enter__(self) -> Self:
        return self

    def __call__(self, done: int) -> None:
        now = time.monotonic()
        if now - self._drawn < _REDRAW_SECONDS or not sys.stderr.isatty():
            return
        self._drawn = now
        share = f" of {size(self._total)} ({done / self._total:.0%})" if self._total else ""
        self._draw(f"{size(done)}{share}, {size(done / (now - self._started))}/s")

    def __exit__(self, *_: object) -> None:
        if self._drawn != self._started:
            self._draw("")

    def _draw(self, text: str) -> None:
        print(f"\r\x1b[K{text}", end="", file=sys.stderr, flush=True)


def print_summary(summary: Summary, events_kept: bool) -> None:
    n = summary.counters
    lines = [f"warning: {printable(warning)}" for warning in summary.warnings]
    lines.append(
        f"frames: {n['frames_in']:,} in ({size(n['bytes_in'])}),"
        f" {n['frames_out']:,} out ({size(n['bytes_out'])}), in {summary.seconds:.2f} s"
    )
    hint = " (--events FILE keeps them)" if n["events"] and not events_kept else ""
    lines.append(f"flows: {n['flows']:,}, edits: {n['edits']:,}, events: {n['events']:,}{hint}")
    lines += [f"{what}: {n[name]:,}" for name, what in _NOTEWORTHY.items() if n.get(name)]
    drops = [
        f"{name.removeprefix('dropped_').replace('_', ' ')} {count:,}"
        for name, count in n.items()
        if count and name.startswith("dropped_")
    ]
    if drops:
        lines.append(f"dropped: {', '.join(drops)}")
    for tenant in summary.tenants[:_TENANTS_SHOWN]:
        frames, said = tenant["frames"], tenant["reported"]
        lines.append(
            f"tenant {tenant['name']}: {frames['given']:,} frames; by its own count, edits:"
            f" {said.get('edits', 0):,}, drops: {said.get('dropped_by_vnf', 0):,}, events:"
            f" {said.get('events', 0):,}"
        )
    if (more := len(summary.tenants) - _TENANTS_SHOWN) > 0:
        lines.append(f"and {more:,} more tenants")
    print("\n".join(lines), file=sys.stderr)


def log_to_stderr() -> None:
    """The `ready` line is a log message, so a chain that sets up logging must not hide it."""
    import logging

    logger().addHandler(logging.StreamHandler())
    logger().setLevel(logging.INFO)
    logger().propagate = False
