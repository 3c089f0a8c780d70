"""NAT and LoadBalancer between ordinary Linux hosts, with no static neighbour entries."""

import sys
from dataclasses import dataclass

import pytest

from support import live, services
from support.tools import need

pytestmark = pytest.mark.parametrize("io", ["packet", "xdp", "packet 3", "xdp 2"], indirect=True)


@dataclass
class Family:
    near: str
    """The network of the lab's own addresses, with a place for the host's number."""
    far: str
    beyond: str
    prefix: int

    def url(self, address, path=""):
        return f"http://[{address}]/{path}" if ":" in address else f"http://{address}/{path}"


FAMILIES = {
    "ipv4": Family("192.0.2.{}", "198.51.100.{}", "203.0.113.{}", 24),
    "ipv6": Family("2001:db8::{}", "2001:db8:1::{}", "2001:db8:2::{}", 64),
}


@pytest.fixture(params=FAMILIES)
def net(request):
    need("curl", "ping")
    return FAMILIES[request.param]


def serve(lab, net, *addresses, device="eth0"):
    for address in addresses:
        flags = ["nodad"] * (":" in address)
        lab.server.run("ip", "address", "replace", f"{address}/{net.prefix}", "dev", device, *flags)
    lab.server.start(sys.executable, services.__file__, "serve", *addresses)
    lab.server.wait_for_port(80)


def curl(lab, url):
    return lab.client.run("curl", "-sS", "-m30", "--noproxy", "*", url).stdout


def check_everything(lab, net, address, seen_as, page=services.PAGE):
    lab.client.run("ping", "-c2", "-i0.2", "-w10", address)
    lab.client.run("ping", "-c1", "-w10", "-s4000", address)
    for size in 10, 5000:
        said = lab.client.run(sys.executable, services.__file__, "ask", address, str(size)).stdout
        assert said == seen_as.encode() + b" " + b"x" * size
    assert curl(lab, net.url(address)).split()[0].decode() == seen_as
    assert curl(lab, net.url(address, "page")) == page


@pytest.mark.parametrize("offloads", [True, False])
def test_nat_in_the_wire(offloads, net, lab, chain_file, io):
    public, server = net.near.format(99), net.near.format(2)
    serve(lab, net, server)
    if not offloads:
        live.turn_offloads_off(lab)
    with lab.wire(chain_file(f"chain = Chain(NAT({public!r}))")):
        check_everything(lab, net, server, public)


def test_nat_as_the_router_with_an_edit_on_each_side(net, lab, chain_file, io):
    gateway, public, router = net.near.format(254), net.far.format(99), net.far.format(1)
    server = net.beyond.format(1)
    lab.server.run("ip", "address", "flush", "dev", "eth0", "scope", "global")
    lab.server.run(
        "ip",
        "address",
        "add",
        f"{router}/{net.prefix}",
        "dev",
        "eth0",
        *["nodad"] * (":" in router),
    )
    serve(lab, net, server, device="lo")
    lab.client.run("ip", "route", "add", "default", "via", gateway)
    nat = f'NAT("{public}/{net.prefix}", gateway="{gateway}", router="{router}")'
    edits = 'Replace(b"GONE", b"[removed]")', 'Replace(b"ATTACK", b"GONE")'
    with lab.wire(chain_file(f"chain = Chain({edits[0]}, {nat}, {edits[1]})")):
        lab.client.run("ping", "-c1", "-w10", gateway)
        check_everything(lab, net, server, public, services.PAGE.replace(b"ATTACK", b"[removed]"))
        closed = (
            f"import socket; s = socket.socket({10 if ':' in server else 2}, 2); s.settimeout(10);"
        )
        closed += f"s.connect(({server!r}, 9)); s.send(b'x'); s.recv(9)"
        assert (
            b"ConnectionRefusedError"
            in lab.client.run(sys.executable, "-c", closed, check=False).stderr
        )


@pytest.mark.parametrize("hidden", [False, True])
def test_a_load_balancer(hidden, net, lab, chain_file, io):
    virtual = net.near.format(80)
    backends = [(net.far if hidden else net.near).format(n) for n in (11, 12)]
    source = net.far.format(254) if hidden else None
    serve(lab, net, *backends)
    given = source and f"{source}/{net.prefix}"
    with lab.wire(
        chain_file(f"chain = Chain(LoadBalancer({virtual!r}, {backends}, source={given!r}))")
    ):
        served = [curl(lab, net.url(virtual)).split()[1].decode() for _ in range(6)]
        # Each worker takes its own turns.
        assert set(served) == set(backends) if " " in io else served == backends * 3
        check_everything(lab, net, virtual, source or net.near.format(1))
