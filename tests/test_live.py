"""The box between real Linux stacks."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from scapy.layers.inet import UDP
from scapy.layers.l2 import Dot1AD, Dot1Q

from support import live, peer, tools
from support.packets import ETHER, V4
from support.tools import COMMAND, middleclick, need


def replacing(new):
    return f"chain = Chain(Replace({peer.WORD}, {new}))", lambda d: d.replace(peer.WORD, new)


@pytest.mark.parametrize(
    ("new", "family"), [(b"[removed by the box]", "ipv4"), (b"-", "ipv6")], ids=["grow", "shrink"]
)
def test_a_gigabyte_each_way_arrives_exact(new, family, lab, chain_file, io):
    """Or, in the small frames of AF_XDP, a tenth of that."""
    chain, edit = replacing(new)
    with lab.wire(chain_file(chain)):
        live.transfer(lab, getattr(lab.server, family), 100 if io == "xdp" else 1000, edit)
        assert [live.tcp_counter(host, "OutRsts") for host in (lab.client, lab.server)] == [0, 0]


@pytest.mark.parametrize(
    "new", [b"[removed]" * 500, b"attack", b""], ids=["grow", "same", "remove"]
)
def test_without_offloads(new, lab, chain_file, io):
    chain, edit = replacing(new)
    live.turn_offloads_off(lab)
    with lab.wire(chain_file(chain)):
        live.transfer(lab, lab.server.ipv4, 30, edit)


def test_ping_arp_and_neighbour_discovery_pass(lab, chain_file, io):
    need("ping")
    with lab.wire(chain_file(replacing(b"")[0])):
        for address in lab.server.ipv4, lab.server.ipv6:
            for size in "56", "4000":
                lab.client.run("ping", "-c1", "-w10", "-s", size, address)
    neighbours = lab.client.run("ip", "neighbour", "show", "nud", "reachable", text=True).stdout
    assert {lab.server.ipv4, lab.server.ipv6} <= set(neighbours.split())


def test_curl_gets_an_edited_page_and_a_closed_one_is_reset(lab, chain_file, io):
    need("curl")
    Path(lab.folder, "page").write_bytes(b"an ATTACK\n" * 50000)
    Path(lab.folder, "secret").write_bytes(b"top secret")
    lab.server.start(
        sys.executable, "-m", "http.server", "80", "-d", lab.folder, stderr=subprocess.DEVNULL
    )
    lab.server.wait_for_port(80)
    chain = chain_file("""
        class Guard(StreamVNF):
            context = TCP("port 80", side="server")
            access = Access.FILTER
            async def process(self, stream):
                async for match in stream.find(b"secret"):
                    self.emit("leak")
                    stream.close()
        chain = Chain(Replace(b"ATTACK", b"******"), Guard())
    """)
    curl = "curl", "-sS", "--noproxy", "*"
    with lab.wire(chain, "--events", f"{lab.folder}/events"):
        assert lab.client.run(*curl, f"{lab.server.ipv4}/page").stdout == b"an ******\n" * 50000
        refused = lab.client.run(*curl, f"{lab.server.ipv4}/secret", check=False)
        assert json.loads(live.until(Path(lab.folder, "events").read_text))["event"] == "leak"
    assert (refused.returncode, b"secret" in refused.stdout) == (56, False)


RAW = """
import socket, sys
port = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
port.bind(("eth0", 0))
port.send(bytes.fromhex(sys.argv[1]))
"""


@pytest.mark.parametrize("tags", [Dot1Q(vlan=7, prio=5), Dot1AD(vlan=9) / Dot1Q(vlan=7)], ids=str)
def test_vlan_tags_survive_an_edit(tags, lab, chain_file, io):
    need("tcpdump")
    if os.geteuid():
        pytest.skip("tcpdump cannot change user in a user namespace")
    headers = ETHER / tags / V4 / UDP(sport=5, dport=6)
    dump = ["tcpdump", "-i", "eth0", "-c1", "--immediate-mode", "-w-", "ether src", ETHER.src]
    lab.box.run("ethtool", "-K", "outside", "tx", "off")  # so that the checksum is finished
    with lab.wire(chain_file('chain = Chain(Replace(b"cat", b"tiger").on(IP("vlan and udp")))')):
        tcpdump = lab.server.start(*dump, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
        assert b"listening" in tcpdump.stderr.readline()
        lab.client.run(sys.executable, "-c", RAW, bytes(headers / b"cat").hex())
        assert tcpdump.communicate(timeout=20)[0][40:] == bytes(headers / b"tiger")


def test_an_idle_box_sleeps_and_leaves_the_interfaces_as_they_were(lab, chain_file, io):
    def links():
        return json.loads(lab.box.run("ip", "-d", "-j", "link").stdout)

    before = [
        (link["ifname"], link["promiscuity"], link["mtu"], link.get("xdp")) for link in links()
    ]
    with lab.wire(chain_file("chain = Chain()")) as box:
        states = Path(f"/proc/{live.children(box.process.pid)[0]}/stat")
        assert any(states.read_text().split()[2] == "S" for _ in range(100000))
        assert [link["promiscuity"] for link in links()] == [0, 1, 1]
    assert [
        (link["ifname"], link["promiscuity"], link["mtu"], link.get("xdp")) for link in links()
    ] == before
    assert "frames:" in box.log


def test_what_is_wrong_with_an_interface_is_named(lab, chain_file):
    chain = chain_file("chain = Chain()")

    def complaint(*names, prefix=()):
        result = lab.box.run(*prefix, *COMMAND, "run", chain, *names, check=False, text=True)
        assert result.returncode == 1
        return result.stderr

    assert "no interface 'eth7'; there are: lo, inside, outside" in complaint("inside", "eth7")
    assert "lo is not an Ethernet interface" in complaint("lo", "outside")
    powerless = "setpriv", "--bounding-set=-net_raw", "--inh-caps=-net_raw"
    assert "need CAP_NET_RAW" in complaint("inside", "outside", prefix=powerless)
    lab.box.run("ip", "link", "set", "outside", "down")
    assert "run: ip link set outside up" in complaint("inside", "outside")


def test_an_interface_that_goes_away_ends_the_run(lab, chain_file, io):
    command = *COMMAND, "run", chain_file("chain = Chain()"), "inside", "outside", "--io", io
    box = lab.box.start(*command, stderr=subprocess.PIPE, text=True)
    assert "ready" in box.stderr.readline()
    lab.box.run("ip", "link", "delete", "outside")
    assert (box.wait(20), box.stderr.read()) == (1, "middleclick: the interface outside is gone\n")


def test_the_live_demo(lab):
    before, after = middleclick("demo", "--live").stdout.split("After")
    assert "We ATTACK at dawn" in before
    assert "We [removed] at dawn. Repeat: [removed] at dawn." in after


def test_the_live_demo_needs_no_root(lab):
    # In a user namespace of its own, the test's user is somebody without privileges.
    nobody = ["unshare", "--map-user=1000", "--map-group=1000"]
    if subprocess.run([*nobody, "true"]).returncode:
        tools.missing("user namespaces are not available")
    result = subprocess.run([*nobody, *COMMAND, "demo", "--live"], capture_output=True, text=True)
    assert "We [removed] at dawn" in result.stdout, result.stderr
