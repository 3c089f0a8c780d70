"""Results as a table, as lines for NPF, and as a plot."""

import re
import statistics
from collections.abc import Iterator
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

from middleclick._bench.load import Run

Row = dict[str, Any]
_COLUMNS = {
    "pages_per_second": ("pages/s", ",.0f"),
    "gbit_per_second": ("Gbit/s", ".2f"),
    "cpu_us_per_page": ("CPU us/page", ",.2f"),
    "cpu_ratio": ("CPU ratio", ".2f"),
    "median_us": ("median us", ",.0f"),
    "p99_us": ("99% us", ",.0f"),
}


def _median(values: list[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return statistics.median(known) if known else None


def summarise(runs: list[Run], base: list[Run]) -> Row:
    """Medians over the rounds. The ratio is taken within each round."""
    costs = [(a.cpu_us_per_page, b.cpu_us_per_page) for a, b in zip(runs, base, strict=True)]
    return {
        **{f.name: _median([getattr(run, f.name) for run in runs]) for f in fields(Run)},
        "cpu_ratio": _median([own / first if own and first else None for own, first in costs]),
        "rounds": [asdict(run) for run in runs],
    }


def _head(key: str, rows: list[Row]) -> str:
    return _COLUMNS[key][0].replace(
        "page", "frame" if rows[0]["experiment"] == "frames" else "page"
    )


def table(rows: list[Row]) -> Iterator[str]:
    heads = "".join(f"{_head(key, rows):>14}" for key in _COLUMNS)
    yield f"{rows[0]['experiment']}, {rows[0]['page_size']:,} B".ljust(24) + heads
    for row in rows:
        cells = ("-" if row[k] is None else format(row[k], f) for k, (_, f) in _COLUMNS.items())
        yield f"  {row['box']:22}" + "".join(f"{cell:>14}" for cell in cells)


def npf(rows: list[Row]) -> Iterator[str]:
    for row in rows:
        for key in _COLUMNS:
            words = re.findall(r"[A-Za-z0-9]+", "{experiment} {page_size} {box}".format(**row))
            if row[key] is not None:
                yield f"RESULT-{'_'.join([*words, key]).upper()} {row[key]:.4f}"


def plot(rows: list[Row], path: Path) -> None:
    from matplotlib.figure import Figure

    keys = "gbit_per_second", "cpu_us_per_page", "median_us", "p99_us"
    figure = Figure(figsize=(12, 1.5 + 0.4 * len(rows)), layout="constrained")
    figure.suptitle("{experiment}, {page_size:,} bytes".format(**rows[0]))
    for axes, key in zip(figure.subplots(1, len(keys), sharey=True), keys, strict=True):
        values = [row[key] for row in rows[::-1]]
        bars = axes.barh([row["box"] for row in rows[::-1]], [value or 0 for value in values])
        head, form = _head(key, rows), _COLUMNS[key][1]
        axes.bar_label(bars, ["-" if v is None else format(v, form) for v in values], padding=3)
        axes.margins(x=0.3)
        axes.set_xlabel(head)
    figure.savefig(path)
