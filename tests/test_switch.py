"""The classifier in Open vSwitch, and one box that trusts its tags."""

import json
import os
import random
import signal
import threading

import pytest
from scapy.layers.inet import ICMP, IP, TCP, UDP
from scapy.layers.l2 import LLC, SNAP, Dot1AD, Dot1Q, Dot3

from middleclick import Chain, MiddleClickError, Tenant, Wiring, explain, load_chain
from middleclick.contexts import IP as IPContext
from middleclick.vnfs import FlowCounter
from support import live, offload
from support.live import Line, carry, until
from support.ovs import Taps
from support.packets import ETHER, V4, answer, frames, tcp, udp
from support.tools import middleclick

BARRIERS = f"FlowCounter().on(Ethernet({Taps.BARRIER!r}))"
TIGERS = f'chain = Chain({BARRIERS}, Replace(b"cat", b"tiger").on(UDP("dst port 6000")))'


@pytest.fixture
def taps(lab, switch):
    for host in lab.client, lab.server:  # or their own frames would be counted
        host.run("tee", "/proc/sys/net/ipv6/conf/eth0/disable_ipv6", input=b"1", check=False)
    return Taps(lab, offload.SOURCES)


def across(taps, *packets, side=0):
    """As many must arrive. A barrier can overtake them, through another worker or chain."""
    taps.send(packets, side)
    until(lambda: taps.send([], side) or len(taps.arrived[not side]) >= len(packets))
    return taps.take()[not side]


def counters(box):
    """The answers to two requests have a step between them, at whose end it counts."""
    for _ in range(2):
        box.control.flows()
    return box.counters


@pytest.mark.parametrize("seeds", [range(n, n + 4) for n in (0, 4, 8)], ids=str)
def test_switch_and_box_do_what_the_box_alone_does(seeds, switch, taps):
    found = [offload.compare_random(switch, taps, seed) for seed in seeds]
    assert sum(counters["tags_trusted"] for counters in found) > 100


def test_packets_that_only_their_flow_makes_wanted(switch, taps, tmp_path):
    syn, datagram = tcp("S", dport=60000), udp(sport=7, dport=53)
    later = tcp("A", b"data", dport=60000)
    error = ETHER / IP(src=V4.dst, dst=V4.src) / ICMP(type=3, code=3) / bytes(datagram[IP])
    hidden = answer(udp(src="192.0.2.99", sport=5000))
    for row, packets in (
        ("Count(0, UDP('dst port 53'))", [(datagram, 0), (answer(datagram), 1), (error, 1)]),
        ("Count(0, TCP('tcp[13] = 2'))", [(syn, 0), (later, 0)]),
        # Nothing wants the SYN, but without it the end with the higher port would be the client.
        ("Count(0, IP('tcp src port 60000'))", [(syn, 0), (answer(later), 1)]),
        (
            "Firewall(['drop icmp', 'drop src port 53'], stateful=True)",
            [(datagram, 0), (answer(datagram), 1), (error, 1)],
        ),
        (
            f"Switch({{'port 53': [], '{Taps.BARRIER}': [], 'tcp': [Count(0, TCP())]}}, [Drop()])",
            [(datagram, 0), (error, 1), (error, 1)],
        ),
        ("Switch({'src host 192.0.2.1': [NAT('192.0.2.99')]})", [(udp(), 0), (hidden, 1)]),
    ):
        script = [([bytes(packet)], side) for packet, side in packets]
        chain = offload.write(tmp_path / "chain.py", row)
        offload.compare(switch, taps, chain, script)
        assert any(offload.alone(chain, script)[0][not script[-1][1]])


def test_the_box_sees_nothing_of_what_1000_rules_drop_or_nobody_wants(switch, taps, chain_file):
    rng = random.Random(0)

    def host():
        return f"198.18.{rng.randrange(4)}.{rng.randrange(256)}"

    def rule():
        low = rng.randrange(1, 200)
        ports = rng.choice([f"port {low}", f"dst portrange {low}-{low + rng.randrange(40)}"])
        net = f"net 198.18.{rng.randrange(4)}.{rng.randrange(16) * 16}/28"
        tests = [f"{net} and udp {ports}", f"src {net} and tcp {ports}", f"dst host {host()}"]
        return f"{rng.choice(['allow', 'drop'])} {rng.choice(tests)}"

    rules = [rule() for _ in range(1000)]
    wanted = "FlowCounter().on(UDP('dst portrange 1-30'))"
    chain = chain_file(f"chain = Chain({BARRIERS}, Firewall({rules}), {wanted})")
    sent = [
        ETHER / IP(src=host(), dst=host()) / kind(sport=5000, dport=rng.randrange(1, 240))
        for kind in [TCP, UDP] * 1000
    ]
    script = [(frames(sent[at : at + 50]), 0) for at in range(0, len(sent), 50)]
    expected = offload.alone(chain, script)[0][1]
    counted = {f for f in expected if f[23] == 17 and int.from_bytes(f[36:38]) <= 30}
    assert 50 < len(counted) < len(expected) - 500 and len(expected) < len(sent) - 300

    switch.apply(chain)
    box = switch.run(chain).agreed()
    before = counters(box)
    for burst, side in script:
        taps.send(burst, side)
    assert sorted(taps.take()[1]) == sorted(expected)
    rise = {name: count - before[name] for name, count in counters(box).items()}
    assert rise["frames_in"] == rise["tags_trusted"] == len(counted) + len(script) + 3
    assert rise["dropped_by_vnf"] == rise["classifications"] == 0


@pytest.mark.parametrize("options", [(), ("--workers=2",), ("--io=xdp",)], ids=str)
def test_tagged_traffic_keeps_its_tags(options, lab, switch, taps, chain_file):
    if "--io=xdp" in options:
        live.prepare_xdp(lab)
    switch.apply(chain := chain_file(TIGERS))
    box = switch.run(chain, *options).agreed()
    for tags in [], [Dot1Q(vlan=7, prio=3)], [Dot1Q(vlan=0)], [Dot1AD(vlan=9), Dot1Q(vlan=1)]:

        def packet(data, port, tags=tags):
            link = ETHER.copy()
            for tag in tags:
                link /= tag
            return bytes(link / V4 / UDP(sport=port, dport=6000) / data)

        size = 1468 if len(tags) == 2 else 1472
        for port in range(5000, 5008):
            assert across(taps, packet(b"a cat", port)) == [packet(b"a tiger", port)]
            assert across(taps, packet(b"." * size, port)) == [packet(b"." * size, port)]
    assert counters(box)["tags_trusted"] > 48


def test_real_connections_pass_the_switch_and_the_box(lab, switch, chain_file):
    switch.apply(chain := chain_file('chain = Chain(Replace(b"ATTACK", b"[removed]"))'))
    box = switch.run(chain).agreed()
    live.transfer(lab, lab.server.ipv4, 3, lambda data: data.replace(b"ATTACK", b"[removed]"))
    assert counters(box)["edits"] and not counters(box)["dropped_too_long"]


def test_a_class_is_not_believed_of_a_frame_that_the_switch_reads_otherwise(
    switch, taps, chain_file
):
    """To the switch, IP in SNAP is IP."""
    switch.apply(chain := chain_file(TIGERS))
    switch.run(chain).agreed()
    link = Dot3(src=ETHER.src, dst=ETHER.dst) / LLC() / SNAP(code=0x800)
    snapped = bytes(link / V4 / UDP(dport=6000) / b"a cat")
    assert across(taps, snapped) == [snapped]


def test_rules_from_another_chain_are_noticed_and_not_believed(switch, taps, chain_file):
    def chain(*ports):
        edits = (f"Replace(b'cat', b'{n}').on(UDP('dst port {n}'))" for n in ports)
        return chain_file(f"chain = Chain({BARRIERS}, {', '.join(edits)})", f"{ports[0]}.py")

    def check(port):
        sent = [udp(b"cat", sport=port, dport=n) for n in (1, 2)]
        edited = [udp(b"%d" % n, sport=port, dport=n) for n in (1, 2)]
        assert sorted(across(taps, *sent)) == frames(edited)

    ours, theirs = chain(1, 2), chain(2, 1)
    # With just enough tags, each of theirs is one of ours, and some mean something else.
    tags = 1, 4 + explain(load_chain(ours))["offload"]["classes"]
    box = switch.run(ours, "--tags={}-{}".format(*tags))
    until(lambda: box.verdict() == "silent")
    assert "does not answer" in box.log
    switch.apply(theirs, tags=tags)
    until(lambda: box.verdict() == "differs")
    check(5000)
    assert "made from another chain" in box.log and not counters(box)["tags_trusted"]
    switch.apply(ours, tags=tags)
    box.agreed()
    check(5001)
    assert counters(box)["tags_trusted"]

    # The box is stopped, so it reads these frames before it has asked again.
    os.kill(worker := box.control.stats()["workers"][0]["pid"], signal.SIGSTOP)
    switch.apply(theirs, tags=tags)
    switch.settle()
    before = box.counters["tags_trusted"]
    threading.Timer(0.3, os.kill, (worker, signal.SIGCONT)).start()
    check(5002)
    assert counters(box)["tags_trusted"] == before


def test_a_chain_is_changed_by_applying_and_reloading(lab, switch, chain_file):
    body = "chain = Chain(Firewall({}), Replace(b'cat', b'tiger').on(TCP('port 7')))"
    switch.apply(chain := chain_file(body.format(["drop udp"])))
    box = switch.run(chain).agreed()
    ends = Line(lab).connect()
    assert carry(ends, b"a cat") == b"a tiger"
    with pytest.raises(MiddleClickError, match="change the chain file, apply it"):
        box.control.set("Firewall.rules", ["drop icmp"])
    with pytest.raises(MiddleClickError, match="change the chain file, apply it"):
        box.control.add_tenant(Tenant("t", chain, "tcp"))
    switch.apply(chain_file(body.format(["drop icmp"])))
    until(lambda: box.verdict() == "differs")
    assert carry(ends, b"a cat") == b"a tiger"
    box.control.reload()
    box.agreed()
    assert carry(ends, b"a cat") == b"a tiger"


@pytest.mark.parametrize("pool", [None, [1]])
@pytest.mark.parametrize("later", ["", "Replace(b'a', b'b').on(TCP('port 8'))"])
def test_an_edited_connection_never_goes_round_the_box(later, pool, lab, switch, chain_file):
    chain, line = (
        chain_file("chain = Chain(Replace(b'cat', b'tiger').on(TCP('dst port 7')))"),
        Line(lab),
    )
    switch.apply(chain, pool)
    box = switch.run(chain).agreed()
    if pool:
        switch.await_states("ready")
    ends = line.connect()
    assert carry(ends, b"a cat") == b"a tiger"
    with pytest.raises(MiddleClickError, match="are for a pool" if pool else "a box that edits"):
        switch.bridge.apply(load_chain(chain), Wiring(boxes=switch.ports(2)))
    for _ in range(2):
        switch.apply(chain_file(f"chain = Chain({later})"), pool)
        switch.settle()
        assert carry(ends, b"a cat") == b"a tiger"
        box.control.reload()
    assert switch.bridge.status()[0]["holds_earlier"]
    assert carry(line.connect(), b"a cat") == b"a cat"
    switch.apply(chain, pool, forget=True)
    assert not switch.bridge.status()[0]["holds_earlier"]
    box.stop()
    assert carry(line.connect(), b"a cat") == b"a cat"


def test_chains_on_one_host_are_selected_by_their_tags(switch, taps, chain_file):
    boxes = []
    for first, traffic in (100, "vlan 7"), (200, "net 10.1.0.0/16"), (300, None):
        edit = f"Replace(b'cat', b'{first}').on(UDP())"
        chain = chain_file(f"chain = Chain({BARRIERS}, {edit})", f"{first}.py")
        switch.apply(chain, tags=(first, first + 99), traffic=traffic)
        boxes.append(switch.run(chain, f"--tags={first}-{first + 99}"))

    def packets(*texts):
        tagged = ETHER / Dot1Q(vlan=7) / V4 / UDP(sport=1, dport=2) / texts[0]
        return tagged, udp(texts[1], src="10.1.2.3"), udp(texts[2])

    for box in boxes:
        box.agreed()
    for side, turn in (0, lambda packet: packet), (1, answer):
        got = across(taps, *map(turn, packets(b"cat", b"cat", b"cat")), side=side)
        assert sorted(got) == sorted(frames(map(turn, packets(b"100", b"200", b"300"))))
    switch.bridge.remove((100, 199))
    assert [chain["tags"] for chain in switch.bridge.status()] == [[200, 299], [300, 399]]
    switch.settle()
    assert across(taps, packets(b"cat", b"", b"")[0]) == [bytes(packets(b"300", b"", b"")[0])]


def test_the_commands(switch, taps, chain_file):
    chain, ports = chain_file(TIGERS), switch.ports(1)
    switch.ofctl("add-flows", "-", input=middleclick("export", "openflow", chain).stdout)
    box = switch.run(chain).agreed()
    assert across(taps, udp(b"cat")) == [bytes(udp(b"tiger"))]
    named = "--inside=inside", "--outside=outside", "--box=1=inside1,outside1"
    pooled = middleclick("export", "openflow", chain, *named).stdout
    switch.ofctl("del-flows")
    switch.ofctl("add-flows", "-", input=pooled)
    assert middleclick("switch", "apply", chain, switch.address, *named).returncode == 0
    switch.await_states("ready")
    assert across(taps, udp(b"cat")) == [bytes(udp(b"tiger"))]
    shown = middleclick("switch", "status", switch.address).stdout
    assert "all traffic between the ports 1 and 2" in shown and "1    3,4    ready      1" in shown
    (status,) = json.loads(middleclick("switch", "status", switch.address, "--format=json").stdout)
    assert status["boxes"] == [{"number": 1, "ports": list(ports), "state": "ready", "flows": 1}]
    box.stop()
    assert middleclick("switch", "remove", switch.address).returncode == 0
    assert switch.rules() == []
    again = middleclick("switch", "remove", switch.address)
    assert again.returncode == 2 and "has no rules" in again.stderr


def test_only_our_rules_are_touched(switch, chain_file):
    theirs = "priority=5,in_port=1,actions=drop", "cookie=7,table=9,ip,actions=output:2"
    switch.ofctl("add-flows", "-", input="\n".join(theirs))
    before = switch.rules()
    switch.apply(chain_file(TIGERS))
    applied = switch.rules()
    switch.apply(chain_file('chain = Chain(Firewall(["drop udp"]))', "other.py"))
    assert set(before) == set(applied) & set(switch.rules())
    switch.bridge.remove()
    assert switch.rules() == before


def test_what_is_refused_leaves_the_old_rules(switch, chain_file):
    chain, pair, other = load_chain(chain_file(TIGERS)), switch.ports(1), switch.ports(2)
    switch.bridge.apply(chain, Wiring(boxes={1: pair}, tags=(1, 100)))
    switch.ofctl("add-flow", "table=20,actions=drop")
    switch.ofctl("add-flow", "priority=51888,in_port=2,vlan_vid=0x1007,actions=drop")
    switch.vsctl(
        "-- --id=@t create Flow_Table flow_limit=50 overflow_policy=refuse"
        " -- set bridge br0 flow_tables:101=@t"
    )
    before = switch.rules()
    many = Chain(
        *(
            FlowCounter().on(IPContext(f"src net 0.0.0.{1 << n} mask 0.0.0.{1 << n}"))
            for n in range(8)
        )
    )
    long = load_chain(
        chain_file('chain = Chain(Firewall([f"drop port {n}" for n in range(1, 99)]))', "l.py")
    )
    ours = {"boxes": {1: pair}, "tags": (1, 100)}
    beside = {"tags": (400, 500), "traffic": "vlan 7"}
    for given, wiring, message in (
        (many, ours, "more classes of traffic than the 96 that the tags 1 to 100"),
        (long, ours, "refused a rule with OFPFMFC_TABLE_FULL, and keeps its old rules: .*tp_"),
        (chain, ours | {"inside": "eth9"}, r"has no port eth9; it has inside \(1\)"),
        (chain, ours | {"inside": 2, "outside": 1}, "are between the ports 1 and 2"),
        (chain, ours | {"boxes": pair}, "are for a pool"),
        (chain, ours | {"boxes": {2: pair}}, "another number for box 2"),
        (chain, ours | {"traffic": "vlan 3"}, "are for all traffic"),
        (chain, ours | {"table": 50}, "start at table 100"),
        (chain, {"tags": (100, 200)}, "has some of these tags"),
        (chain, {"tags": (200, 300)}, "has the same traffic"),
        (chain, beside | {"boxes": pair[::-1]}, "in another way"),
        (
            chain,
            {"tags": (600, 700), "traffic": "vlan 7", "boxes": other, "table": 10},
            "someone else's rules in table 20",
        ),
        (chain, beside, "someone else's rule for port 2 with priority 51888"),
    ):
        with pytest.raises(MiddleClickError, match=message):
            switch.bridge.apply(given, Wiring(**wiring))
        assert switch.rules() == before

    switch.vsctl("set bridge br0 protocols=OpenFlow10")
    with pytest.raises(MiddleClickError, match=r"does not allow OpenFlow 1\.3"):
        switch.bridge.apply(chain, Wiring(**ours))
    switch.daemon.kill()
    switch.daemon.wait()
    for address in switch.address, "no-such-bridge":
        down = middleclick("switch", "apply", chain_file(TIGERS), address, env=switch.environment)
        assert down.returncode == 1 and f"cannot reach the switch {address}" in down.stderr
