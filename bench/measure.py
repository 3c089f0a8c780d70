"""Times whole processes in turn, so that a change in the machine's speed hits them all alike."""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

ROUNDS = 21
MIDDLECLICK = [sys.executable, "-m", "middleclick"]


@dataclass(frozen=True)
class Cost:
    seconds: float
    memory: int
    """The peak resident size in bytes."""


def once(command: list[str | Path]) -> Cost:
    started = time.perf_counter()
    with subprocess.Popen(command, stderr=subprocess.DEVNULL, cwd="/") as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"failed: {' '.join(map(str, command))}")
    return Cost(time.perf_counter() - started, usage.ru_maxrss * 1024)


def in_turn(commands: list[list[str | Path]]) -> list[list[Cost]]:
    """Each command's costs, round by round, after one round to warm up."""
    rounds = [[once(command) for command in commands] for _ in range(ROUNDS + 1)][1:]
    return [list(costs) for costs in zip(*rounds, strict=True)]


def against(times: Sequence[float], base: Sequence[float]) -> str:
    """The median times, and the median of the ratios within each round."""
    ratio = statistics.median(a / b for a, b in zip(times, base, strict=True))
    ours, theirs = statistics.median(times), statistics.median(base)
    return f"{ours:.3f} s against {theirs:.3f} s, ratio {ratio:.2f}"
