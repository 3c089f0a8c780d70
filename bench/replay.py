"""Replay against tcpdump copying the same capture: `replay.py [WEB_PCAP SMALL_PCAP]`."""

import random
import statistics
import sys
import tempfile
from pathlib import Path

from chain import command
from measure import MIDDLECLICK, ROUNDS, against, in_turn

import traces

REDACT = Path(__file__).resolve().parents[1] / "examples/redact.py"
SMALL_FRAMES = 4_000_000
COUNT = """
from middleclick import Chain, PacketVNF, Scratchpad, u64
from middleclick.contexts import IP

class Count(PacketVNF):
    context = IP()

    class State(Scratchpad):
        packets: u64

    def process(self, batch):
        batch.state.packets += len(batch)

chain = Chain(Count())
"""
DISSECT = COUNT.replace("len(batch)", "sum(len(packet.dpkt().data) for packet in batch)")


def seconds(*commands: list[str | Path], rounds: int = ROUNDS) -> list[list[float]]:
    return [[cost.seconds for cost in costs] for costs in in_turn(list(commands), rounds)]


def on_web(folder: Path, trace: Path) -> None:
    tcpdump, ours = in_turn(
        [
            ["tcpdump", "-r", trace, "-w", "/dev/null"],
            [*MIDDLECLICK, "replay", REDACT, trace, "-o", "/dev/null"],
        ]
    )
    print("Redact:", against([c.seconds for c in ours], [c.seconds for c in tcpdump]))
    print(f"its peak memory: {max(c.memory for c in ours) / 1e6:.0f} MB")

    rng = random.Random(0)
    words = ["".join(rng.choices("abcdefghijklmnopqrstuvwxyz", k=12)) for _ in range(1000)]
    one, many = seconds(*(command(folder, f"Chain(IPS({words[:n]}))", trace) for n in (1, 1000)))
    print("an IPS of 1,000 literals to one of 1:", against(many, one))


def on_small(folder: Path, trace: Path) -> None:
    (folder / "count.py").write_text(COUNT)
    tcpdump, native, python = seconds(
        ["tcpdump", "-r", trace, "-w", "/dev/null"],
        command(folder, 'Chain(Firewall(["drop tcp port 23", "allow udp"]), FlowCounter())', trace),
        [*MIDDLECLICK, "replay", folder / "count.py", trace, "-o", "/dev/null"],
    )
    print("Firewall and FlowCounter:", against(native, tcpdump))
    rate = SMALL_FRAMES / statistics.median(python) / 1e6
    print(f"counting in Python: {against(python, tcpdump)}, {rate:.2f} million packets a second")


def on_two_workers(folder: Path, title: str, chain: str, trace: Path) -> None:
    (folder / "shared.py").write_text(chain)
    replay = [*MIDDLECLICK, "replay", folder / "shared.py", trace, "-o", "/dev/null", "--workers"]
    one, two = seconds([*replay, "1"], [*replay, "2"], rounds=5)
    print(f"{title}, one worker to two:", against(one, two))


with tempfile.TemporaryDirectory() as scratch:
    folder = Path(scratch)
    web, small = [Path(name).resolve() for name in sys.argv[1:]] or [
        traces.write(folder / "web.pcap", traces.web()),
        traces.write(folder / "small.pcap", traces.small(frames=SMALL_FRAMES)),
    ]
    on_web(folder, web)
    on_small(folder, small)
    on_two_workers(folder, "dissecting with dpkt", DISSECT, web)
    on_two_workers(folder, "counting in Python", COUNT, small)
