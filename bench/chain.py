"""What flows, rules and VNFs cost: `chain.py [flows] [rules] [counters] [length]`."""

import random
import sys
import tempfile
import time
from pathlib import Path

from measure import MIDDLECLICK, ROUNDS, against, in_turn, once

import middleclick
import traces
from middleclick.vnfs import Firewall, FlowCounter


def command(folder: Path, chain: str, trace: Path, *options: str) -> list[str | Path]:
    path = folder / f"chain{len(list(folder.iterdir()))}.py"
    used = ", ".join(name for name in middleclick.vnfs.__all__ if f"{name}(" in chain)
    imports = f"from middleclick import Chain\nfrom middleclick.vnfs import {used}"
    path.write_text(f"{imports}\nchain = {chain}\n")
    return [*MIDDLECLICK, "replay", path, trace, "-o", "/dev/null", *options]


def compare(folder: Path, title: str, chains: list[str]) -> None:
    """Prints the second chain's cost against the first's, with and without starting up."""
    trace = folder / "small.pcap"
    if not trace.exists():
        traces.write(trace, traces.small())
    whole = [
        [c.seconds for c in costs] for costs in in_turn([command(folder, c, trace) for c in chains])
    ]
    scope = {"Chain": middleclick.Chain, "Firewall": Firewall, "FlowCounter": FlowCounter}
    loaded = [eval(chain, scope) for chain in chains]
    rounds = [[traffic_time(chain, trace) for chain in loaded] for _ in range(ROUNDS)]
    for what, (base, other) in (
        ("the traffic", zip(*rounds, strict=True)),
        ("the whole process", whole),
    ):
        print(f"{title}, {what}: {against(other, base)}")


def traffic_time(chain: middleclick.Chain, trace: Path) -> float:
    """From the first few megabytes on, so without compiling the chain."""
    marks: list[float] = []
    middleclick.replay(
        chain, trace, "/dev/null", progress=lambda _: marks.append(time.perf_counter())
    )
    return time.perf_counter() - marks[0]


def rules(folder: Path) -> None:
    """The rules lie among the traffic's own addresses and ports, and about 1 in 4 drops."""
    rng = random.Random(0)

    def rule() -> str:
        net = f"198.18.{rng.randrange(256)}.{rng.randrange(16) * 16}/28"
        low = rng.randrange(2000)
        ports = rng.choice([f"dst port {low}", f"dst portrange {low}-{low + rng.randrange(200)}"])
        tests = rng.choice(
            [f"src net {net} and udp {ports}"] * 8 + [f"tcp {ports}", f"src net {net}"]
        )
        return f"{rng.choice(['allow'] * 3 + ['drop'])} {tests}"

    listed = [rule() for _ in range(1000)]
    compare(folder, "1,000 rules to 10", [f"Chain(Firewall({listed[:n]}))" for n in (10, 1000)])


def counters(folder: Path) -> None:
    compare(folder, "8 counters to 1", [f"Chain({'FlowCounter(), ' * n})" for n in (1, 8)])


def flows(folder: Path, count: int = 10_000_000) -> None:
    def memory(n: int) -> int:
        trace = traces.write(folder / "flows.pcap", traces.distinct(n))
        return once(
            command(folder, "Chain(FlowCounter())", trace, "--max-flows", str(count))
        ).memory

    print(f"{count:,} flows at once: {(memory(count) - memory(1)) / count:.0f} bytes each")


def length(folder: Path) -> None:
    for chain, make in (
        ("Chain(FlowCounter())", lambda n: traces.small(frames=n * 1_000_000)),
        ('Chain(Replace(b"ATTACK", b"[removed]"))', lambda n: traces.web(n * 5000)),
    ):
        paths = [traces.write(folder / f"{n}.pcap", make(n)) for n in (1, 10)]
        short, long = in_turn([command(folder, chain, path) for path in paths], 5)
        times = against([c.seconds for c in long], [c.seconds for c in short])
        print(f"{chain}, ten times the trace: {times};", end=" ")
        print(f"{long[0].memory / 1e6:.1f} MB against {short[0].memory / 1e6:.1f} MB")


if __name__ == "__main__":
    benchmarks = {run.__name__: run for run in (flows, rules, counters, length)}
    with tempfile.TemporaryDirectory() as scratch:
        for name in sys.argv[1:] or benchmarks:
            benchmarks[name](Path(scratch))
