"""Transfers between the kernels of a lab."""

import os
import socket
import subprocess
import sys
import time
from pathlib import Path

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
        while left := host.run("ss", "-Htio", "state", "connected", "exclude", "time-wait").stdout:
            assert time.monotonic() < deadline, f"the connection did not close: {left}"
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


def children(pid):
    return [int(child) for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split()]


def until(condition, seconds=20):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "it did not come to pass"
        time.sleep(0.02)
    return result


_MAKE = """
import socket, sys
made = [socket.socket(int(sys.argv[2]), int(sys.argv[3])) for _ in range(16)]
socket.send_fds(socket.socket(fileno=int(sys.argv[1])), [b"x"], [s.fileno() for s in made])
"""


def sockets_in(lab, host, family=socket.AF_INET, kind=socket.SOCK_STREAM, keep=True):
    """Sockets of a host's namespace, for the test to use. With `keep`, the lab closes them."""
    while True:
        ours, theirs = socket.socketpair()
        with ours, theirs:
            arguments = map(str, (theirs.fileno(), int(family), int(kind)))
            host.run(sys.executable, "-Sc", _MAKE, *arguments, pass_fds=[theirs.fileno()])
            made = [socket.socket(fileno=fd) for fd in socket.recv_fds(ours, 1, 16)[1]]
        for one in made if keep else ():
            lab._cleanup.enter_context(one).settimeout(20)
        yield from made


class Line:
    """Makes TCP connections from the client to the server, and gives both ends."""

    def __init__(self, lab, address=None, port=7):
        self._address, self._port = address or lab.server.ipv4, port
        family = socket.AF_INET6 if ":" in self._address else socket.AF_INET
        self._clients = sockets_in(lab, lab.client, family)
        self._listener = next(sockets_in(lab, lab.server, family))
        self._listener.bind(("", port))
        self._listener.listen()

    def connect(self):
        client = next(self._clients)
        client.connect((self._address, self._port))
        server = self._listener.accept()[0]
        server.settimeout(20)
        return client, server


def carry(ends, data):
    """What the server gets of a line that the client sends."""
    ends[0].sendall(data + b"\n")
    got = b""
    while not got.endswith(b"\n"):
        got += (piece := ends[1].recv(65536))
        assert piece
    ends[1].sendall(b"ok")
    assert ends[0].recv(2) == b"ok"
    return got[:-1]


def is_reset(end):
    """Without sending anything."""
    with pytest.raises(ConnectionResetError):
        end.recv(100)
    return True
