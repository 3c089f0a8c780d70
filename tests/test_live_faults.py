"""Real Linux stacks on bad links, and doing the unusual."""

import subprocess
import sys

import pytest

from middleclick.testing._lab import Host
from support import live, peer
from support.tools import dedent, need

# Replace holds the word's beginnings; the lines hold far more.
HOLDING = """
    class Lines(StreamVNF):
        context = TCP()
        access = Access.WRITE
        hold_timeout = 300
        async def process(self, stream):
            while span := await stream.read(20000):
                span.replace(bytes(span).replace(b"K", b"k"))
"""
CHAIN = (
    dedent(HOLDING)
    + """
grow, shrink = Replace(b"ATTACK", b"[removed]" * 200), Replace(b"ATT", b"")
grow.hold_timeout = shrink.hold_timeout = 300
"""
)
EDITS = {
    "grow": ("grow", lambda data: data.replace(b"ATTACK", b"[removed]" * 200)),
    "shrink": ("shrink", lambda data: data.replace(b"ATT", b"")),
    "hold": ("Lines()", lambda data: data.replace(b"K", b"k")),
}

# At 10% loss Linux backs off for over a minute now and then, with no VNF in the way. From 6.15 on
# that can be capped. The retries go up with it, so that a hang does not end as a timeout.
SHORT_BACK_OFF = """cd /proc/sys/net/ipv4 && echo 2000 > tcp_rto_max_ms &&
    echo 100 | tee tcp_retries2 tcp_orphan_retries"""


@pytest.mark.parametrize(
    ("io", "offloads"), [("packet", True), ("packet", False), ("xdp", True)], indirect=["io"]
)
@pytest.mark.parametrize("kind", EDITS)
@pytest.mark.parametrize(
    ("lab", "size"), [(0.01, 2_000_000), (0.05, 150_000), (0.1, 40_000)], indirect=["lab"]
)
def test_a_lossy_transfer_arrives_exact(lab, size, kind, offloads, chain_file, io):
    vnf, edit = EDITS[kind]
    if not offloads:
        live.turn_offloads_off(lab)
    for host in lab.client, lab.server:  # the same recovery, with less waiting
        host.run("ip", "route", "replace", "192.0.2.0/24", "dev", "eth0", "rto_min", "20ms")
        host.run("sh", "-c", SHORT_BACK_OFF, check=False)
    with lab.wire(chain_file(f"{CHAIN}\nchain = Chain({vnf})")):
        live.transfer(lab, lab.server.ipv4, 1, edit, size)


PRELUDE = "import socket, sys, time, struct\nsocket.setdefaulttimeout(30)\n"
TIGERS = 'chain = Chain(Replace(b"cat", b"tiger"))'


def talk(lab, server, client, protocol=0):
    """Runs two scripts that each have their connection as `c`, and returns what they print."""
    make = f"socket.socket(proto={protocol})"
    listen = f"s = {make}; s.bind(('', 7000)); s.listen(); c = s.accept()[0]\n"
    connect = f"c = {make}; c.connect(('{lab.server.ipv4}', 7000))\n"
    served = lab.server.start(
        sys.executable, "-c", PRELUDE + listen + server, stdout=subprocess.PIPE, text=True
    )
    lab.server.wait_for_port(7000)
    said = lab.client.run(sys.executable, "-c", PRELUDE + connect + client, text=True).stdout
    return served.communicate(timeout=60)[0].strip(), said.strip()


READ_ALL = "print(c.makefile('rb').read())\n"


def test_a_peer_that_waits_after_the_start_of_a_pattern_gets_its_answer(lab, chain_file, io):
    chain = 'vnf = Replace(b"cat", b"tiger"); vnf.hold_timeout = 0.3; chain = Chain(vnf)'
    with lab.wire(chain_file(chain), "--events", f"{lab.folder}/events"):
        server = "print(c.recv(2, socket.MSG_WAITALL)); c.send(b'?');" + READ_ALL
        assert talk(lab, server, "c.send(b'ca'); c.recv(1); c.send(b't cat')")[0].split("\n") == [
            "b'ca'",
            "b't tiger'",
        ]
    with open(f"{lab.folder}/events") as events:
        assert "late_match" in events.read()


def test_multipath_falls_back_to_plain_tcp(lab, chain_file, io):
    if lab.client.run(
        sys.executable, "-c", PRELUDE + "socket.socket(proto=262)", check=False
    ).returncode:
        pytest.skip("this kernel has no Multipath TCP")
    with lab.wire(chain_file(TIGERS)):
        assert talk(lab, READ_ALL, "c.send(b'a cat')", protocol=262)[0] == "b'a tiger'"


def test_the_urgent_byte_stays_the_urgent_byte(lab, chain_file, io):
    server = (
        "time.sleep(0.5); c.settimeout(None); print(c.recv(1, socket.MSG_OOB), end='');" + READ_ALL
    )
    with lab.wire(chain_file(TIGERS)):
        assert (
            talk(lab, server, "c.send(b'cat!', socket.MSG_OOB); c.send(b'cat')")[0]
            == "b'!'b'tigertiger'"
        )


def test_a_reset_reaches_the_other_end(lab, chain_file, io):
    server = "c.send(c.recv(5))\ntry: c.recv(1)\nexcept ConnectionResetError: print('reset')"
    client = "c.send(b'cat'); c.recv(5); c.setsockopt(1, socket.SO_LINGER, struct.pack('ii', 1, 0))"
    with lab.wire(chain_file(TIGERS)):
        assert talk(lab, server, client)[0] == "reset"


def test_keep_alives_are_answered_through_a_shifted_connection(lab, chain_file, io):
    client = """
c.send(b'cat')
c.setsockopt(1, socket.SO_KEEPALIVE, 1)
for option in socket.TCP_KEEPIDLE, socket.TCP_KEEPINTVL, socket.TCP_KEEPCNT:
    c.setsockopt(6, option, 1)
time.sleep(3.5)
c.send(b'cat')"""
    with lab.wire(chain_file(TIGERS)):
        assert talk(lab, READ_ALL, client)[0] == "b'tigertiger'"


def test_ten_megabytes_are_inserted_for_a_receiver_that_stalls(lab, chain_file, io):
    server = "time.sleep(1.5); data = c.makefile('rb').read(); print(len(data), data[-4:])"
    with lab.wire(chain_file('chain = Chain(Replace(b"cat", b"0123456789" * 10**6))')):
        assert talk(lab, server, "c.send(b'cat!')")[0] == "10000001 b'789!'"


def test_everything_is_removed(lab, chain_file, io):
    with lab.wire(chain_file('chain = Chain(Replace(b"x" * 1000, b""))')):
        assert talk(lab, READ_ALL, "c.sendall(b'x' * 50_000_000)")[0] == "b''"


def test_a_port_is_used_again_and_again_with_data_in_the_syn(lab, chain_file, io):
    for host in lab.client, lab.server:
        host.run("sh", "-c", "echo 1031 > /proc/sys/net/ipv4/tcp_fastopen")
    server = """
s = socket.create_server(('', 7000))
for _ in range(20):
    with s.accept()[0] as c: c.send(c.recv(9))"""
    client = f"""
for _ in range(20):
    with socket.socket() as c:
        c.settimeout(None); c.setsockopt(1, socket.SO_REUSEADDR, 1); c.bind(('', 5000))
        c.sendto(b'cat', socket.MSG_FASTOPEN, ('{lab.server.ipv4}', 7000))
        print(c.makefile('rb').read().decode())
    time.sleep(0.02)"""
    with lab.wire(chain_file(TIGERS)):
        lab.server.start(sys.executable, "-c", PRELUDE + server)
        lab.server.wait_for_port(7000)
        assert lab.client.run(sys.executable, "-c", PRELUDE + client).stdout == b"tiger\n" * 20


def test_a_connection_that_began_before_the_box_is_edited_from_then_on(lab, chain_file, io):
    server = """
s = socket.create_server(('', 7000)); c = s.accept()[0]
d = c.makefile('rb').read(); print(d[:8], len(d))"""
    client = f"""
c = socket.create_connection(('{lab.server.ipv4}', 7000)); c.send(b'cat'); time.sleep(0.3)
print(flush=True); input(); c.sendall(b'cat' * 10**5)"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with lab.wire(chain_file("chain = Chain()", "empty.py")):
        served = lab.server.start(sys.executable, "-c", PRELUDE + server, **pipes)
        lab.server.wait_for_port(7000)
        sender = lab.client.start(sys.executable, "-c", PRELUDE + client, **pipes)
        sender.stdout.readline()
    with lab.wire(chain_file(TIGERS)):
        sender.communicate("\n", timeout=60)
        assert served.communicate(timeout=60)[0] == "b'cattiger' 500003\n"


@pytest.mark.parametrize("family", ["ipv4", "ipv6"])
def test_a_router_with_a_smaller_mtu_and_ecn(family, lab, chain_file, io):
    """The server's namespace routes on to a fourth, over a narrow link."""
    need("ethtool")

    near, router, far = (
        lab.server,
        *{"ipv4": ("198.51.100.1", "198.51.100.2"), "ipv6": ("2001:db8:1::1", "2001:db8:1::2")}[
            family
        ],
    )
    lab.server = beyond = Host(lab)
    near._link("narrow", beyond, "eth0")
    tail = "/24 dev {}" if family == "ipv4" else "/64 dev {} nodad"
    near._ip("link set narrow mtu 1300", f"address add {router}{tail.format('narrow')}")
    beyond._ip(
        "link set eth0 up",
        f"address add {far}{tail.format('eth0')}",
        f"route add default via {router}",
    )
    lab.client._ip(f"route add default via {getattr(near, family)}")
    near._ip(*(f"address add fe80::1/64 dev {name} nodad" for name in ("eth0", "narrow")))
    near.run(
        "sh", "-c", "cd /proc/sys/net; echo 1 > ipv4/ip_forward; echo 1 > ipv6/conf/all/forwarding"
    )
    beyond.run("ethtool", "-K", "eth0", "tx", "off")
    beyond._ip(f"route replace default via {router} mtu lock 1300 advmss 1440")
    lab.client.run("sh", "-c", "echo 1 > /proc/sys/net/ipv4/tcp_ecn")
    with lab.wire(chain_file(f'chain = Chain(Replace({peer.WORD}, b"[removed]"))')):
        live.transfer(lab, far, 5, lambda data: data.replace(peer.WORD, b"[removed]"))
    assert "mtu 1300" in lab.client.run("ip", "route", "get", far, text=True).stdout
