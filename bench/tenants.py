"""What tenants cost: `tenants.py [ring] [engine] [crowd] [start]`."""

import contextlib
import ipaddress
import json
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from measure import MIDDLECLICK, ROUNDS, against, in_turn

import traces
from middleclick import Access, Control, Tenant
from middleclick._bench import frames
from middleclick.testing import Lab

ROOT = Path(__file__).resolve().parents[1]
IMPORTS = (
    "from middleclick import *\nfrom middleclick.contexts import *\nfrom middleclick.vnfs import"
    " *\n"
)
COUNTER = """
class Count(PacketVNF):
    context = IP("udp")
    access = Access.FILTER

    class State(Scratchpad):
        packets: u64

    def process(self, batch):
        for packet in batch:
            batch.state.packets += 1

chain = Chain(Count())
"""
FIRST = ipaddress.ip_address("198.18.0.1")
SECONDS = 5


def write(path: Path, body: str) -> Path:
    path.write_text(IMPORTS + body)
    return path


def ring(folder: Path) -> None:
    native, program = ROOT / "native", folder / "ring"
    sources = ROOT / "bench/ring.c", *native.glob("ring/*.c")
    subprocess.run(
        ["cc", "-std=c11", "-O3", "-flto", "-I", native, "-o", program, *sources], check=True
    )
    for *sizes, count in (64, 64, 10_000_000), (700, 700, 3_000_000), (64, 1336, 3_000_000):
        rounds = [
            [
                float(subprocess.check_output([program, *map(str, sizes), str(count), way]))
                for way in ("in-place", "copy")
            ]
            for _ in range(ROUNDS)
        ]
        ours, copying = (statistics.median(rates) / 1e6 for rates in zip(*rounds, strict=True))
        least, *_, most = ratios = sorted(a / b for a, b in rounds)
        ratio = statistics.median(ratios)
        print(
            f"the ring, {sizes} bytes: {ours:.1f} million a second against {copying:.1f}, ratio"
            f" {ratio:.2f} ({least:.2f} to {most:.2f})"
        )


def engine(folder: Path) -> None:
    for title, body, trace in (
        (
            "4,000,000 small frames, Firewall",
            'chain = Chain(Firewall(["drop tcp"]))',
            traces.small(),
        ),
        ("HTTP, Replace", 'chain = Chain(Replace(b"ATTACK", b"[removed]"))', traces.web(20_000)),
    ):
        own, capture = write(folder / "own.py", body), traces.write(folder / "trace.pcap", trace)
        master = write(
            folder / "master.py", 'chain = Chain(Tenant("t", "own.py", "", access=Access.RESIZE))'
        )
        commands = [
            [*MIDDLECLICK, "replay", chain, capture, "-o", "/dev/null"] for chain in (master, own)
        ]
        inside, alone = ([cost.seconds for cost in costs] for costs in in_turn(commands, 7))
        print(f"replay of {title}, in a tenant and alone: {against(inside, alone)}")


@contextlib.contextmanager
def box_of(folder: Path, count: int) -> Iterator[tuple[Lab, int]]:
    """Each tenant counts one device's packets in Python."""
    write(folder / "count.py", COUNTER)
    tiles = [f"host {FIRST + n}" for n in range(count)]
    each = 'Tenant(f"t{n}", "count.py", tile, access=Access.FILTER)'
    body = f"chain = Chain(*({each} for n, tile in enumerate({tiles})))"
    with (
        Lab() as lab,
        lab.wire(write(folder / "master.py", body), f"--events={lab.folder}/events") as running,
    ):
        yield lab, running.process.pid


def proportional_size(pid: int) -> int:
    """Of a process and all below it, in bytes."""
    lines = Path(f"/proc/{pid}/smaps_rollup").read_text().splitlines()
    own = 1024 * next(int(line.split()[1]) for line in lines if line.startswith("Pss:"))
    children = " ".join(path.read_text() for path in Path(f"/proc/{pid}/task").glob("*/children"))
    return own + sum(proportional_size(int(child)) for child in children.split())


def forward(lab: Lab, count: int, seconds: float = SECONDS) -> float:
    """Frames a second. They take turns among the tenants, which is the worst order for batches."""
    given = [frames.udp_frame(64, 1024 + n, (FIRST + n % count).packed) for n in range(1024)]
    before = frames.arrived(lab)
    frames.generate(lab, given, seconds)
    return (frames.arrived(lab) - before) / seconds


def crowd(folder: Path) -> None:
    with box_of(folder, 10) as (few, _), box_of(folder, 1000) as (many, pid):
        rounds = []
        for _ in range(5):
            rate = forward(many, 1000)
            time.sleep(3)  # for its backlog
            rounds.append((rate, forward(few, 10)))
        size, tenants = proportional_size(pid), Control(many.state).tenants()
        forward(many, 1000)
        size = max(size, proportional_size(pid))
    assert all(t["frames"]["returned"] and not t["failures"] for t in tenants)
    ours, base = map(statistics.median, zip(*rounds, strict=True))
    ratio = statistics.median(a / b for a, b in rounds)
    print(
        f"1,000 tenants: {size / 1e9:.2f} GB; {ours:,.0f} frames a second against {base:,.0f}"
        f" with 10, ratio {ratio:.2f}"
    )


def start(folder: Path) -> None:
    """From the request until the new tenant has a frame. One comes each millisecond."""
    frame = frames.udp_frame(64, 1024, bytes([198, 19, 0, 1]))
    sender = (
        "import socket, time; s = socket.socket(socket.AF_PACKET, socket.SOCK_RAW);"
        " s.bind(('eth0', 0))\n"
        f"for _ in range(60_000): s.send({frame!r}); time.sleep(0.001)"
    )
    told = COUNTER.replace(
        "packets += 1",
        "packets += 1\n        if batch.state.packets == 1: self.emit('first', at=time.time())",
    )
    told = f"import time\n{told}"
    for count in 10, 1000:
        with box_of(folder, count) as (lab, _):
            lab.client.start(sys.executable, "-c", sender)
            box, times = Control(lab.state), []
            tenant = Tenant(
                "new", write(folder / "new.py", told), "host 198.19.0.1", access=Access.FILTER
            )
            for _ in range(ROUNDS):
                time.sleep(0.2)
                asked = time.time()
                box.add_tenant(tenant)
                time.sleep(0.2)
                events = map(json.loads, Path(lab.folder, "events").read_text().splitlines())
                times.append(min(e["at"] for e in events if e.get("at", 0) > asked) - asked)
                box.remove_tenant("new")
        print(
            f"a new tenant beside {count:,}: {statistics.median(times) * 1e3:.0f} ms, at most"
            f" {max(times) * 1e3:.0f}"
        )


if __name__ == "__main__":
    benchmarks = {run.__name__: run for run in (ring, engine, crowd, start)}
    with tempfile.TemporaryDirectory() as scratch:
        for name in sys.argv[1:] or benchmarks:
            benchmarks[name](Path(scratch))
