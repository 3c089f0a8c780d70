"""`middleclick bench`: the box and its peers take turns on the same path."""

import importlib.util
import json
import os
import platform
import sys
from pathlib import Path

from middleclick._bench import report
from middleclick._bench.boxes import Box
from middleclick._bench.experiments import EXPERIMENTS
from middleclick._errors import MiddleClickError, UsageError
from middleclick._programs import find_program


def _is_installed(program: str | None) -> bool:
    return not program or bool(find_program(program))


def _lack(box: Box) -> str | None:
    if not _is_installed(box.program):
        return f"{box.program} is not installed"
    return "it needs root" if box.needs_root and os.geteuid() else None


def _present(boxes: tuple[Box, ...]) -> list[Box]:
    for box in filter(_lack, boxes):
        print(f"{box.name} is left out: {_lack(box)}", file=sys.stderr)
    return [box for box in boxes if not _lack(box)]


def _save(folder: Path, groups: list[list[report.Row]], seconds: int) -> None:
    machine = {"kernel": platform.release(), "cores": len(os.sched_getaffinity(0))}
    control = Path("/proc/sys/net/ipv4/tcp_congestion_control").read_text().strip()
    machine["congestion_control"] = control
    rows = [row for group in groups for row in group]
    document = {"format": 1, **machine, "seconds": seconds, "results": rows}
    (folder / "results.json").write_text(json.dumps(document, indent=2) + "\n")
    if importlib.util.find_spec("matplotlib"):
        report.plot(groups[-1], folder / "{experiment}-{page_size}.svg".format(**groups[-1][0]))
    elif len(groups) == 1:
        print("there are no plots: pip install matplotlib", file=sys.stderr)


def _prepare(names: list[str], seconds: int, rounds: int, folder: Path | None) -> None:
    if unknown := [name for name in names if name not in EXPERIMENTS]:
        raise UsageError(f"there is no experiment {unknown[0]!r}; try {', '.join(EXPERIMENTS)}")
    if min(seconds, rounds) < 1:
        raise UsageError("--seconds and --rounds are at least 1")
    if missing := [program for program in ("nginx", "wrk") if not _is_installed(program)]:
        raise MiddleClickError(f"the benchmark needs {' and '.join(missing)}; install that")
    try:
        if folder:
            folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise MiddleClickError(f"cannot make the folder {folder}: {error.strerror}") from None


def bench(names: list[str], seconds: int, rounds: int, folder: Path | None, npf: bool) -> None:
    _prepare(names, seconds, rounds, folder)
    groups = []
    for name in names or EXPERIMENTS:
        experiment = EXPERIMENTS[name]
        boxes = _present(experiment.boxes)
        for size in experiment.sizes:
            turns = [
                [experiment.measure(box, size, experiment.connections, seconds) for box in boxes]
                for _ in range(rounds)
            ]
            runs = [list(column) for column in zip(*turns, strict=True)]
            about = {"experiment": name, "page_size": size}
            rows = [
                {**about, "box": box.name, **report.summarise(own, runs[0])}
                for box, own in zip(boxes, runs, strict=True)
            ]
            print(*(report.npf if npf else report.table)(rows), "", sep="\n", flush=True)
            groups.append(rows)
            if folder:
                _save(folder, groups, seconds)
