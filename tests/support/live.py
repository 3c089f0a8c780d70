"""Transfers between the kernels of a lab."""

import os
import subprocess
import sys
import time

import pytest

from support import peer
from support.tools import need


def tcp_counter(host, name):
    names, values = (
        line.split() for line in host.run("cat", "/proc/net/snmp").stdout.decode().splitlines()
        if line.startswith("Tcp:")
    )  # fmt: skip
    return int(values[names.index(name)])


def transfer(lab, address, count, edit, size=1_000_000):
    """Sends `count` blocks each way, and checks the bytes and that both ends close cleanly."""
    server = lab.server.start(
        sys.executable,
        peer.__file__,
        "listen",
        "1",
        str(count),
        str(size),
        stdout=subprocess.PIPE,
        text=True,
    )
    lab.server.wait_for_port(peer.PORT)
    client = lab.client.run(
        sys.executable, peer.__file__, address, "2", str(count), str(size), timeout=240
    )
    assert client.stdout.decode().strip() == peer.describe(map(edit, peer.blocks(1, count, size)))
    assert server.communicate(timeout=120)[0].strip() == peer.describe(
        map(edit, peer.blocks(2, count, size))
    )
    deadline = time.monotonic() + 60
    for host in lab.client, lab.server:
        while host.run("ss", "-Ht", "state", "connected", "exclude", "time-wait").stdout:
            assert time.monotonic() < deadline, "the connection did not close"
            time.sleep(0.05)
        assert tcp_counter(host, "EstabResets") == 0


def ports_of(lab):
    return (lab.client, "eth0"), (lab.server, "eth0"), (lab.box, "inside"), (lab.box, "outside")


def turn_offloads_off(lab):
    need("ethtool")
    for host, name in ports_of(lab):
        host.run("ethtool", "-K", name, "tx", "off", "rx", "off", "gso", "off", "gro", "off")


def prepare_xdp(lab, queues=1):
    if os.geteuid():
        pytest.skip("an XDP program cannot be loaded in a user namespace")
    if queues > 1:
        need("ethtool")
        if os.cpu_count() < queues:
            pytest.skip("a veth has no more queues than the machine has cores")
        for host, name in ports_of(lab):
            host.run("ethtool", "-L", name, "rx", str(queues), "tx", str(queues))
