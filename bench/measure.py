"""Times whole processes in turn, so that a change in the machine's speed hits them all alike."""

import os
import statistics
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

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


def in_turn(commands: list[list[str | Path]], rounds: int = 11) -> list[Cost]:
    """The median time and the highest memory of each command, after one round to warm up."""
    costs = [[once(command) for command in commands] for _ in range(rounds + 1)][1:]
    return [
        Cost(statistics.median(c.seconds for c in runs), max(c.memory for c in runs))
        for runs in zip(*costs, strict=True)
    ]
