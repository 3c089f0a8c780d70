"""Several workers in the wire, and what is particular to AF_XDP."""

import json
import subprocess
import sys
import time
from collections import defaultdict
from pathlib import Path

import pytest

from middleclick._interfaces import Interface
from middleclick._ports import xdp_obstacle
from support import live, peer
from support.tools import COMMAND, need

WHO = """
    import os

    class Who(PacketVNF):
        context = IP("udp")

        def process(self, batch):
            self.emit("seen", pid=os.getpid(), outbound=batch[0].outbound)
"""
ECHO = """
import socket
port = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM)
port.bind(("::", 7))
print(flush=True)
for _ in range(1000):
    port.sendto(*port.recvfrom(65536))
"""
ASK = """
import socket, sys
for number in range(40):
    port = socket.socket(socket.AF_INET6 if ":" in sys.argv[1] else socket.AF_INET, 2)
    port.settimeout(10)
    port.bind(("", 5000 + number))
    port.sendto(b"x" * int(sys.argv[2]), (sys.argv[1], 7))
    assert port.recv(65536) == b"x" * int(sys.argv[2])
"""
shared = pytest.mark.parametrize("io", ["packet 2", "xdp 2"], indirect=True)


@shared
@pytest.mark.parametrize("size", [10, 5000])
@pytest.mark.parametrize("more", ["", "NAT('192.0.2.99'), NAT('2001:db8::99')", "BALANCERS"])
def test_both_directions_meet_one_worker(more, size, lab, chain_file, io):
    targets = lab.server.ipv4, lab.server.ipv6
    if more == "BALANCERS":
        virtual = "192.0.2.80", "2001:db8::80"
        more = ", ".join(
            f"LoadBalancer({v!r}, [{t!r}])" for v, t in zip(virtual, targets, strict=True)
        )
        targets = virtual
    lab.server.start(sys.executable, "-c", ECHO, stdout=subprocess.PIPE).stdout.readline()
    events = Path(lab.folder, "events")
    with lab.wire(
        chain_file(f"{WHO}\n    chain = Chain(Who(), {more})"), f"--events={events}"
    ) as box:
        for target in targets:
            lab.client.run(sys.executable, "-c", ASK, target, str(size))
    seen = defaultdict(list)
    for event in map(json.loads, events.read_text().splitlines()):
        if event["event"] == "seen":
            seen[str(event["flow"])].append((event["pid"], event["outbound"]))
    assert len(seen) == 80
    assert all(pair == [(pair[0][0], True), (pair[0][0], False)] for pair in seen.values())
    assert len({pair[0][0] for pair in seen.values()}) == 2
    if io == "packet 2" and size == 10:  # the kernel chose as we do, but for a few ICMPv6 frames
        handed = [line for line in box.log.splitlines() if "another worker" in line]
        assert sum(int(line.split()[-1]) for line in handed) < 20


@shared
def test_an_edited_transfer(lab, chain_file, io):
    with lab.wire(chain_file(f"chain = Chain(Replace({peer.WORD}, b'[removed]'))")) as box:
        live.transfer(lab, lab.server.ipv4, 20, lambda d: d.replace(peer.WORD, b"[removed]"))
    assert "edits: 0" not in box.log


def start(lab, chain, *options):
    command = (
        *COMMAND,
        "run",
        chain,
        "inside",
        "outside",
        f"--state={lab.state}{len(options)}",
        *options,
    )
    box = lab.box.start(*command, stderr=subprocess.PIPE, text=True)
    return box, box.stderr.readline()


def test_xdp_lets_go_of_the_interfaces_when_it_is_killed(lab, chain_file):
    live.prepare_xdp(lab)
    need("ping")
    chain = chain_file("chain = Chain()")
    box, line = start(lab, chain, "--io=xdp")
    assert line == "ready: forwarding between inside and outside (AF_XDP, copying)\n"
    assert "another XDP program" in start(lab, chain, "--io=xdp", "--drain=0")[1]
    box.kill()
    box.stderr.read()  # which its worker holds open too
    with lab.wire(chain, "--io=xdp"):
        lab.client.run("ping", "-c1", "-w10", lab.server.ipv4)


def test_xdp_says_what_stands_in_its_way(lab, chain_file):
    live.prepare_xdp(lab)
    chain = chain_file("chain = Chain()")
    assert "ethtool -L inside rx 2 tx 2" in start(lab, chain, "--io=xdp", "--workers=2")[1]
    lab.server._ip("link set eth0 mtu 65000")
    assert (
        "outside: cannot attach an XDP program: the MTU of its peer"
        in start(lab, chain, "--io=xdp")[1]
    )
    lab.box._ip("link set inside mtu 9000")
    assert "and inside has 9000; lower it" in start(lab, chain, "--io=xdp")[1]
    lab.box._ip("link delete inside", "link add inside up type bridge")
    assert "its driver, bridge, has no XDP" in start(lab, chain, "--io=xdp")[1]
    card = Interface("eth1", 2, 1500, "ixgbe", 4, 4, strips_tags=True)
    assert "ethtool -K eth1 rxvlan off" in xdp_obstacle(card, 1)


def test_a_link_that_goes_down_comes_back(lab, chain_file, io):
    need("ping")
    with lab.wire(chain_file("chain = Chain()")):
        lab.client.run("ping", "-c1", "-w10", lab.server.ipv4)
        lab.box._ip("link set outside down")
        assert lab.client.run(
            "ping", "-c2", "-i0.1", "-w1", lab.server.ipv4, check=False
        ).returncode
        lab.box._ip("link set outside up")
        time.sleep(0.1)
        lab.client.run("ping", "-c1", "-w10", lab.server.ipv4)
