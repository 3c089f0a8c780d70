"""What a box without load costs: its share of a core, and what it adds to a ping."""

import contextlib
import os
import re
import statistics
import time

from middleclick._bench import boxes
from middleclick._bench.load import cpu_seconds, pin
from middleclick.testing import Lab

ROUNDS, IDLE_SECONDS = 5, 3
CORES = sorted(os.sched_getaffinity(0))


def measure(box: boxes.Box) -> tuple[float, float]:
    """The median round trip in microseconds, and the idle share of a core."""
    with Lab() as lab, contextlib.ExitStack() as stack:
        if pid := box.start(lab, stack):
            pin(pid, CORES[-1])
        ping = "taskset", "-c", str(CORES[0]), "ping", "-c200", "-i0.01", lab.server.ipv4
        times = re.findall(r"time=([\d.]+)", lab.client.run(*ping, text=True).stdout)
        used = 0.0
        if pid:
            before = cpu_seconds(pid)
            time.sleep(IDLE_SECONDS)
            used = cpu_seconds(pid) - before
    return 1000 * statistics.median(map(float, times)), used / IDLE_SECONDS


rounds = [(measure(boxes.ours("Redact()")), measure(boxes.BRIDGE)) for _ in range(ROUNDS)]
added = [ours[0] - bridge[0] for ours, bridge in rounds]
print(
    f"added to a ping: {statistics.median(added):.0f} us, from {min(added):.0f} to {max(added):.0f}"
)
print(f"idle: {statistics.median(ours[1] for ours, _ in rounds):.3%} of a core")
