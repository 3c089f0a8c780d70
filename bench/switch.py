"""What a switch saves a box, and what a pool costs: `switch.py [firewall] [pool]`."""

import os
import random
import re
import statistics
import sys
import time
from pathlib import Path

from middleclick import load_chain
from middleclick._bench import frames
from middleclick._bench.boxes import NGINX
from middleclick._bench.load import cpu_seconds
from middleclick.testing import Lab
from middleclick.testing._box import Box

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from support.ovs import Switch
from support.tools import IMPORTS

ROUNDS, SECONDS, RATE = 5, 4, 30_000
WIRE = "\n".join(f"in_port={a},actions=output:{b}" for a, b in ((1, 3), (3, 1), (2, 4), (4, 2)))
SENDER = f"""
import itertools, socket, sys, time
port = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
port.bind(("eth0", 0))
frames, start = itertools.cycle(map(bytes.fromhex, sys.stdin.read().split())), time.monotonic()
for tick in range(1, int(sys.argv[1]) * 1000 + 1):
    for frame in itertools.islice(frames, {RATE // 1000}):
        port.send(frame)
    time.sleep(max(start + tick / 1000 - time.monotonic(), 0))
"""


def write(lab: Lab, vnfs: str) -> Path:
    path = Path(lab.folder, "chain.py")
    path.write_text(f"{IMPORTS}chain = Chain({vnfs})\n")
    return path


def sorted_traffic(chain: Path, rng: random.Random) -> dict[str, list[bytes]]:
    """1,000 flows of each kind."""
    kinds: dict[str, list[bytes]] = {"dropped": [], "unwanted": [], "wanted": []}
    with Box(load_chain(chain), live=True) as box:
        while min(map(len, kinds.values())) < 1000:
            port, source = rng.randrange(1, 2000), bytes([198, 18, *rng.randbytes(2)])
            passes = box.push(frame := frames.udp_frame(64, port, source), 0, 0)
            kinds["dropped" if not passes else "wanted" if port >= 1000 else "unwanted"].append(
                frame
            )
    return {kind: found[:1000] for kind, found in kinds.items()}


def offer(switch: Switch, chain: Path, given: list[bytes], offloads: bool) -> list[float]:
    """The CPU seconds of the box and of the switch, and the frames that arrived."""
    lab, text = switch.lab, " ".join(map(bytes.hex, given)).encode()
    switch.ofctl("del-flows")
    if offloads:
        switch.apply(chain)
        process = switch.run(chain).agreed().process
    else:
        switch.ofctl("add-flows", "-", input=WIRE)
        process = lab._run_on(switch.hosts[1], chain, f"--state={lab.state}", "--drain=0").process
    switch.settle()

    def send(seconds: int) -> list[float]:
        lab.client.run(sys.executable, "-Sc", SENDER, str(seconds), input=text)
        time.sleep(0.1)
        return [cpu_seconds(process.pid), cpu_seconds(switch.daemon.pid), frames.arrived(lab)]

    before, after = send(1), send(SECONDS)
    process.terminate()
    process.wait()
    return [b - a for a, b in zip(before, after, strict=True)]


def firewall() -> None:
    """Both ways the box is behind the same switch, and is offered the same frames."""
    rng = random.Random(0)

    def rule() -> str:
        net, low = f"198.18.{rng.randrange(256)}.{rng.randrange(4) * 64}/26", rng.randrange(2000)
        ports = f"udp src portrange {low}-{low + rng.randrange(1000)}"
        return f"{rng.choice(['allow', 'drop', 'drop'])} src net {net} and {ports}"

    with Lab() as lab:
        switch = Switch(lab)
        switch.ports(1)
        rules = [rule() for _ in range(1000)]
        chain = write(
            lab, f"Firewall({rules}), FlowCounter().on(IP('udp src portrange 1000-1999'))"
        )
        started = time.perf_counter()
        switch.apply(chain)
        took, count = time.perf_counter() - started, switch.bridge.status()[0]["rules"]
        print(f"1,000 firewall rules are {count:,} in the switch, and take {took:.1f} s to apply")
        kinds = sorted_traffic(chain, rng)
        for shares in (1, 1, 1), (9, 10, 1), (0, 0, 1):
            parts = zip(kinds.values(), shares, strict=True)
            given = [f for own, share in parts for f in own[: 1200 // sum(shares) * share]]
            rng.shuffle(given)
            passing = SECONDS * RATE * sum(shares[1:]) / sum(shares)
            rounds = [
                [offer(switch, chain, given, way) for way in (True, False)] for _ in range(ROUNDS)
            ]
            print("dropped : unwanted : wanted = {} : {} : {}".format(*shares))
            for at, name in enumerate(("box", "switch")):
                ours, plain = (
                    statistics.median(own[way][at] for own in rounds) / SECONDS / RATE * 1e6
                    for way in (0, 1)
                )
                ratio = statistics.median(a[at] / b[at] for a, b in rounds)
                print(f"  the {name}: {ours:.2f} against {plain:.2f} µs a frame, ratio {ratio:.2f}")
            least = min(run[2] for own in rounds for run in own) / passing
            print(f"  at least {least:.1%} of what should pass arrived")


def connections(switch: Switch, chain: Path, pooled: bool) -> float:
    switch.ofctl("del-flows")
    switch.apply(chain, [1] if pooled else None)
    box = switch.run(chain).agreed()
    if pooled:
        switch.await_states("ready")
    switch.settle()
    url = f"http://{switch.lab.server.ipv4}/page"
    command = "wrk", "-t1", "-c16", f"-d{SECONDS}", "-H", "Connection: close", url
    said = switch.lab.client.run(*command, text=True).stdout
    lost = box.counters["flows_lost"]
    box.stop()
    if lost or "Socket errors" in said or "Non-2xx" in said:
        sys.exit(f"{lost} connections were reset:\n{said}")
    return float(re.findall(r"Requests/sec: *([0-9.]+)", said)[0])


def pool() -> None:
    """Each new connection makes a pool's switch learn four rules."""
    with Lab() as lab:
        switch = Switch(lab)
        Path(lab.folder, "page").write_text("a cat\n" * 100)
        site = NGINX.format(name="nginx", site="server { listen 80; root .; }")
        Path(lab.folder, "nginx.conf").write_text(site)
        lab.server.start("nginx", "-e", "stderr", "-p", lab.folder, "-c", "nginx.conf")
        lab.server.wait_for_port(80)
        chain = write(lab, "Replace(b'cat', b'tiger').on(HTTP('port 80'))")
        rounds = [[connections(switch, chain, way) for way in (True, False)] for _ in range(ROUNDS)]
    ours, lone = map(statistics.median, zip(*rounds, strict=True))
    ratio = statistics.median(a / b for a, b in rounds)
    print(f"connections a second: {ours:,.0f} in a pool, {lone:,.0f} alone, ratio {ratio:.2f}")


if __name__ == "__main__":
    os.environ["PATH"] += ":/usr/sbin:/sbin"
    benchmarks = {run.__name__: run for run in (firewall, pool)}
    for name in sys.argv[1:] or benchmarks:
        benchmarks[name]()
