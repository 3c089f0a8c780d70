"""Replay with the Redact example, against tcpdump copying the same capture: `replay.py [PCAP]`."""

import sys
import tempfile
from pathlib import Path

from measure import MIDDLECLICK, against, in_turn

import traces

REDACT = Path(__file__).resolve().parents[1] / "examples/redact.py"

with tempfile.TemporaryDirectory() as folder:
    given = [Path(name).resolve() for name in sys.argv[1:]]
    trace = given[0] if given else traces.write(Path(folder, "web.pcap"), traces.web())
    tcpdump, ours = in_turn(
        [
            ["tcpdump", "-r", trace, "-w", "/dev/null"],
            [*MIDDLECLICK, "replay", REDACT, trace, "-o", "/dev/null"],
        ]
    )
    print(f"capture      {trace.stat().st_size / 1e6:.0f} MB")
print("time        ", against([c.seconds for c in ours], [c.seconds for c in tcpdump]))
print(f"peak memory  {max(c.memory for c in ours) / 1e6:.0f} MB")
