"""Goodput of an edited transfer with 1% loss and a 20 ms round trip, against a Linux bridge.

`loss.py [SECONDS]`. The delay and the loss are all before the box, all after it, or half and half.
The two labs of a comparison run at the same time; neither comes near a whole core.
"""

import contextlib
import subprocess
import sys
from pathlib import Path

from middleclick._bench.boxes import BRIDGE
from middleclick.testing import Lab
from middleclick.testing._lab import Host

HERE = Path(__file__).parent
DELAY, LOSS = 0.010, 0.01  # one way
SHARES = {"before the box": (1, 0), "on both sides": (0.5, 0.5), "after the box": (0, 1)}
BLOCK = 'b"ATTACK".center(4096, b".")'
SEND = f"""
import socket, sys
c = socket.create_connection((sys.argv[1], 80))
c.setsockopt(6, socket.TCP_CONGESTION, b"cubic")
for _ in range(10**6): c.sendall({BLOCK} * 16)
"""
RECEIVE = f"""
import socket, sys, time
stream = socket.create_server(("", 80)).accept()[0].makefile("rb")
block = {BLOCK}.replace(b"ATTACK", sys.argv[2].encode())
count, end = 0, time.time() + float(sys.argv[1])
while time.time() < end:
    assert stream.read(len(block)) == block
    count += 1
print(count * 4096 * 8 / 1e6 / float(sys.argv[1]))
"""


def lay_path(lab: Lab, shares: tuple[float, float], seed: int) -> None:
    """Moves the far ends of the box's links to a host that delays and drops."""
    between = Host(lab)
    for name, host, share in zip(
        ("inside", "outside"), (lab.client, lab.server), shares, strict=True
    ):
        lab.box._ip(f"link delete {name}")
        lab.box._link(name, between, f"{name}-a")
        between._link(f"{name}-b", host, "eth0")
        between._ip(f"link set {name}-a up")
        host._ip(f"address add {host.ipv4}/24 dev eth0", "link set eth0 up")
        for owner, device in (host, "eth0"), (lab.box, name):  # loss is per segment
            owner.run("ethtool", "-K", device, "tx", "off", "gso", "off")
        path = HERE / "path.py", f"{name}-a", f"{name}-b", str(DELAY * share), str(LOSS * share)
        link = between.start(sys.executable, *path, f"{seed}{name}", stdout=subprocess.PIPE)
        assert link.stdout and link.stdout.readline()


def start(
    stack: contextlib.ExitStack, shares: tuple[float, float], edited: bool, seconds: float
) -> "subprocess.Popen[bytes]":
    lab = stack.enter_context(Lab())
    lay_path(lab, shares, edited)
    if edited:
        stack.enter_context(lab.wire(HERE.parent / "examples/redact.py"))
    else:
        BRIDGE.start(lab, stack)
    word = "[removed]" if edited else "ATTACK"
    receiver = lab.server.start(
        sys.executable, "-c", RECEIVE, str(seconds), word, stdout=subprocess.PIPE
    )
    lab.server.wait_for_port(80)
    lab.client.start(sys.executable, "-c", SEND, lab.server.ipv4, stderr=subprocess.DEVNULL)
    return receiver


def main(seconds: float) -> None:
    for where, shares in SHARES.items():
        with contextlib.ExitStack() as stack:
            receivers = [start(stack, shares, edited, seconds) for edited in (False, True)]
            bridge, ours = (float(receiver.communicate()[0]) for receiver in receivers)
        print(
            f"{where}: {ours:.2f} Mbit/s against {bridge:.2f}, ratio {ours / bridge:.2f}",
            flush=True,
        )


if __name__ == "__main__":
    main(float(sys.argv[1]) if sys.argv[1:] else 60)
