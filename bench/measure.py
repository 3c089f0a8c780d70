"""Times whole processes in turn, so that a change in the machine's speed hits them all alike."""

import statistics
import subprocess
import sys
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


# A child's peak memory starts at its parent's, so the parent has to be a small process.
_LAUNCHER = """
import os, sys, time
started = time.perf_counter()
_, status, usage = os.wait4(os.posix_spawnp(sys.argv[1], sys.argv[1:], os.environ), 0)
print(status, time.perf_counter() - started, usage.ru_maxrss)
"""


def once(command: list[str | Path]) -> Cost:
    launch = [sys.executable, "-Sc", _LAUNCHER, *command]
    result = subprocess.run(launch, capture_output=True, cwd="/", check=True)
    status, seconds, kibibytes = result.stdout.split()
    if int(status):
        sys.exit(f"failed: {' '.join(map(str, command))}")
    return Cost(float(seconds), int(kibibytes) * 1024)


def in_turn(commands: list[list[str | Path]], count: int = ROUNDS) -> list[list[Cost]]:
    """Each command's costs, round by round, after one round to warm up."""
    rounds = [[once(command) for command in commands] for _ in range(count + 1)][1:]
    return [list(costs) for costs in zip(*rounds, strict=True)]


def against(times: Sequence[float], base: Sequence[float]) -> str:
    """The median times, and the median of the ratios within each round."""
    ratio = statistics.median(a / b for a, b in zip(times, base, strict=True))
    ours, theirs = statistics.median(times), statistics.median(base)
    return f"{ours:.3f} s against {theirs:.3f} s, ratio {ratio:.2f}"
