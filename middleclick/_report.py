"""A replay as one page of HTML, with no script and nothing to fetch."""

import html
import json
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import UTC, datetime
from typing import Any

from middleclick._board import ENGINE, vnf_counts, vnfs_by_name
from middleclick._chain import Chain
from middleclick._engine import Engine, Summary
from middleclick._errors import printable
from middleclick._events import Event
from middleclick._flow import Flow
from middleclick._host import Edit
from middleclick.vnfs import FlowCounter

ROWS = 5000
"""Of each table. Further ones are only counted."""
SHOWN = 500
"""Bytes of an edit, and characters of an event."""

_STYLE = """
:root { color-scheme: light dark; font: 15px/1.45 system-ui, sans-serif }
body { margin: 2rem auto; padding: 0 1rem; max-width: 100rem }
h1 { font-size: 1.5rem; overflow-wrap: anywhere } h2 { font-size: 1.15rem; margin: 2rem 0 .5rem }
nav a { margin-right: 1rem }
table { border-collapse: collapse; min-width: 50% }
th, td { padding: .25rem .6rem; text-align: left; vertical-align: top; white-space: nowrap }
th { position: sticky; top: 0; background: Canvas } tr { border-bottom: 1px solid #8884 }
.n { text-align: right; font-variant-numeric: tabular-nums }
code { font: 13px ui-monospace, monospace; white-space: pre-wrap; overflow-wrap: anywhere }
code { display: block; min-width: 16rem }
del, ins { text-decoration: none; padding: 0 1px }
del { background: #f334 } ins { background: #2b45 }
.warning { border-left: 4px solid #e90; padding-left: .6rem }
"""


class _Markup(str):
    """Is put into the page as it is. Everything else is escaped."""


class _Flows(FlowCounter):
    """Put at the inside end of the chain, for the table of flows."""


def _text(value: object) -> str:
    return value if isinstance(value, _Markup) else html.escape(printable(str(value)))


def _bytes(data: bytes) -> str:
    more = f"\N{HORIZONTAL ELLIPSIS} ({len(data):,} bytes)" if len(data) > SHOWN else ""
    return html.escape(data[:SHOWN].decode("latin-1").encode("unicode_escape").decode()) + more


def _table(heads: Sequence[str], rows: Sequence[Sequence[object]], total: int = 0) -> Iterator[str]:
    if not rows:
        yield "<p>None."
        return
    kinds = [" class=n" * isinstance(cell, int) for cell in rows[0]]
    yield "<table><tr>" + "".join(f"<th{k}>{head}" for k, head in zip(kinds, heads, strict=True))
    for row in rows:
        cells = (f"{cell:,}" if isinstance(cell, int) else _text(cell) for cell in row)
        yield "<tr>" + "".join(f"<td{k}>{cell}" for k, cell in zip(kinds, cells, strict=True))
    yield "</table>"
    if total > len(rows):
        yield f"<p>These are the first {len(rows):,} of {total:,}."


def _clock(time: float) -> str:
    return datetime.fromtimestamp(min(time, 2**37), UTC).strftime("%H:%M:%S.%f")


def _flow(described: dict[str, Any] | None) -> str:
    if described is None:
        return ""
    return str(
        Flow(**described) if "client_ip" in described else Flow("", "", 0, "", 0, key=described)
    )


class Report:
    """Gathers while `chain` is replayed."""

    def __init__(self, chain: Chain, events: Callable[[Event], object] | None) -> None:
        self._events = events
        self.chain = Chain(_Flows(), chain)
        self._rows: dict[str, list[Sequence[object]]] = {"flows": [], "events": [], "edits": []}
        self._totals: Counter[str] = Counter()
        self._vnfs: list[Sequence[object]] = []

    def _has_room(self, table: str) -> bool:
        self._totals[table] += 1
        return self._totals[table] <= ROWS

    def take_event(self, event: Event) -> None:
        if event["vnf"] == _Flows.__name__ and "tenant" not in event:
            if self._has_room("flows"):
                counts = (event[key] for key in ("packets", "client_bytes", "server_bytes"))
                seconds = f"{event['end'] - event['start']:.3f} s"
                self._rows["flows"].append(
                    (_clock(event["start"]), _flow(event["flow"]), seconds, *counts)
                )
            return
        if self._has_room("events"):
            fields = {k: v for k, v in event.items() if k not in ("time", "vnf", "event", "flow")}
            shown = _Markup(f"<code>{_text(json.dumps(fields)[1:-1][:SHOWN])}</code>")
            self._rows["events"].append(
                (_clock(event["time"]), event["vnf"], event["event"], _flow(event["flow"]), shown)
            )
        if self._events:
            self._events(event)

    def take_edit(self, edit: Edit) -> None:
        if self._has_room("edits"):
            before, after = (
                _Markup(
                    ""
                    f"<code>{_bytes(edit.before)}<{tag}>{_bytes(own)}</{tag}>{_bytes(edit.after)}</code>"
                )
                for tag, own in (("del", edit.old), ("ins", edit.new))
            )
            ends = _text(edit.flow).replace(" &gt;", "<br>&gt;")
            sender = "client" if edit.from_client else "server"
            where = _Markup(f"{ends}<br>from the {sender}, {_text(edit.place)}")
            self._rows["edits"].append((_clock(edit.time), edit.vnf, where, before, after))

    def close(self, engine: Engine, summary: Summary) -> Summary:
        """Returns the summary without the report's own events."""
        counts = vnf_counts([engine.board], engine.names)
        named = vnfs_by_name(engine.plan)
        for place in engine.plan.placements:
            name = next(name for name, vnf in named.items() if vnf is place.vnf)
            if not isinstance(place.vnf, _Flows):
                (stage,) = (s for s in engine.plan.stages if place in s.placements)
                branch = " > ".join(way.branch.label for way in stage.path)
                own = [
                    counts.get(name, counts[ENGINE])[k]
                    for k in ("calls", "edits", "drops", "events", "errors")
                ]
                self._vnfs.append(
                    (
                        name,
                        branch,
                        _Markup(f"<code>{_text(repr(place.vnf.context))}</code>"),
                        place.access.name,
                        *own,
                    )
                )
        events = summary.counters["events"] - self._totals["flows"]
        return Summary(
            {**summary.counters, "events": events},
            summary.seconds,
            summary.warnings,
            summary.tenants,
        )

    def _sections(self, summary: Summary) -> dict[str, Iterable[str]]:
        def listed(name: str, *heads: str) -> Iterator[str]:
            return _table(("time (UTC)", *heads), self._rows[name], self._totals[name])

        self._rows["flows"].sort(key=lambda row: str(row[0]))
        heads = "VNF, from the inside out", "branch", "context", "access"
        return {
            "Chain": _table((*heads, "calls", "edits", "drops", "events", "errors"), self._vnfs),
            "Edits": listed("edits", "VNF", "where", "before", "after"),
            "Events": listed("events", "VNF", "event", "flow", "fields"),
            "Flows": listed(
                "flows",
                "flow, at the inside end",
                "lasted",
                "packets",
                "client's bytes",
                "server's bytes",
            ),
            "Counters": _table(("counter", "value"), [p for p in summary.counters.items() if p[1]]),
        }

    def page(self, source: str, summary: Summary) -> bytes:
        sections, title = self._sections(summary), f"Replay of {_text(source)}"
        lines = [
            '<!doctype html><html lang="en"><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width">',
            '<meta http-equiv="Content-Security-Policy"',
            " content=\"default-src 'none'; style-src 'unsafe-inline'\">",
            f"<title>{title}</title><style>{_STYLE}</style><h1>{title}</h1>",
            "<p>{frames_in:,} frames in, {frames_out:,} out; {events:,} events.".format(
                **summary.counters
            ),
            *(f"<p class=warning>{_text(warning)}" for warning in summary.warnings),
            "<nav>" + "".join(f'<a href="#{name}">{name}</a>' for name in sections) + "</nav>",
        ]
        for name, content in sections.items():
            lines += [f'<h2 id="{name}">{name}</h2>', *content]
        return "\n".join([*lines, ""]).encode()
