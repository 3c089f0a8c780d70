"""Switches, the layout, and what `explain` says of them."""

import json
import subprocess

import pytest
from scapy.layers.inet import ICMP
from scapy.layers.l2 import ARP

from middleclick import Access, Chain, ChainError, Scratchpad, Switch, explain, u64
from middleclick.contexts import IP, TCP, UDP
from middleclick.testing import client, converse, server
from middleclick.vnfs import (
    NAT,
    ARPQuerier,
    ARPResponder,
    Drop,
    Firewall,
    FlowCounter,
    LoadBalancer,
    Replace,
    WordMatcher,
)
from support.packets import ETHER, V4, Bench, answer, frames, tcp, through, udp
from support.tools import ROOT, middleclick, need
from support.vnfs import packet_vnf


def tracer(log, name, **declarations):
    return packet_vnf(lambda *_: log.append(name), Access.READ, **declarations)


def test_the_first_branch_that_matches_is_taken_and_the_branches_rejoin():
    log = []
    a, b, c, d, e = (tracer(log, name) for name in "abcde")
    chain = Chain(a, Switch({"port 80": [b, c], "tcp": d}, default=[Drop()]), e)
    for packets, expected in [
        ([tcp("S"), answer(tcp("SA"))], "abce" + "ecba"),
        ([tcp("S", dport=22)], "ade"),
        ([udp(), ETHER / ARP()], "a"),
    ]:
        log.clear()
        assert len(through(chain, packets)) == (expected != "a") * len(packets)
        assert "".join(log) == expected


def test_with_a_vnf_that_follows_connections_replies_take_the_same_branch():
    branches = {"tcp dst port 80": [Replace(b"a", b"xx")], "udp dst port 6000": []}
    chain = Chain(Switch(branches, default=[Drop()]))
    outcome = converse(chain, client(b"a"), server(b"a"))
    assert (outcome.to_server, outcome.to_client) == (b"xx", b"xx")
    stray = udp(sport=6000, dport=1)
    assert through(chain, [udp(), answer(udp()), stray]) == frames([udp(), answer(udp())])


def test_a_drop_comes_as_early_as_no_vnf_can_tell():
    def cost(*vnfs):
        with Bench(*vnfs, live=True) as box:
            assert box.send(udp()) == []
            return [box.counters[name] for name in ("lookups", "flows", "dropped_by_vnf")]

    firewall = Firewall(["drop udp"])
    assert cost(FlowCounter().on(IP("tcp")), firewall, FlowCounter()) == [0, 0, 1]
    assert cost(Replace(b"a", b"b"), firewall, FlowCounter()) == [1, 0, 1]
    assert cost(FlowCounter(), firewall) == [1, 1, 1]


def test_a_vnf_behind_a_rewrite_is_classified_on_what_it_sees():
    def swap(packet, _):
        packet.dport = 53

    log = []
    chain = Chain(
        tracer(log, "before", context=IP("port 53")),
        Switch({"port 6000": [packet_vnf(swap), tracer(log, "inside", context=IP("port 53"))]}),
        tracer(log, "stale", context=IP("port 6000")),
        Replace(b"a", b"b").on(UDP("dst port 53")),
    )
    assert through(chain, [udp(b"a")]) == frames([udp(b"b", dport=53)])
    assert log == ["inside"]


def test_unreachable_parts_are_removed_and_reported(caplog):
    firewall = Firewall(["drop tcp", "allow tcp port 22", "drop udp"])
    branches = {"tcp": [Replace(b"a", b"b").on(UDP())], "tcp port 80": [FlowCounter()]}
    chain = Chain(Switch(branches), firewall)
    report = explain(chain)
    assert report["removed"] == [
        "Replace under 'tcp' gets no traffic in UDP()",
        "the branch 'tcp port 80' gets no traffic",
        "the Firewall rule 'allow tcp port 22' gets no traffic",
    ]
    assert report["tables"] == []
    through(chain, [])
    assert len(caplog.messages) == 2


def running_example():
    """Figure 5.6 of Barbette's thesis, "Architecture for programmable network infrastructure"."""
    balancer = LoadBalancer("10.0.0.1", ["10.0.1.1", "10.0.1.2"])
    arp = Switch({"arp[6:2] = 2": ARPQuerier(), "arp[6:2] = 1": ARPResponder("10.0.0.1")}, Drop())
    web = Switch({"dst port 80": [WordMatcher(b"ad", mode="remove"), balancer]}, Drop())
    return Chain(Switch({"arp": arp, "ip": Switch({"udp": balancer, "tcp": web}, Drop())}, Drop()))


def test_the_traffic_classes_of_table_5_1():
    paths = [path for path in explain(running_example())["paths"] if not path["dropped"]]
    rows = {tuple(p["hops"]): (p["traffic"], p["sessions"], p["fixed"]) for p in paths}
    assert rows == {
        (1, 2): (["arp", "arp[6:2] = 1"], [], {}),
        (1, 1): (["arp", "arp[6:2] = 2"], [], {}),
        (2, 2, 1): (
            ["ip", "tcp", "dst port 80"],
            [["ip.src", "sport", "ip.dst"]],
            {"ip.proto": 6, "dport": 80},
        ),
        (2, 1): (["ip", "udp"], [["ip.src", "sport", "ip.dst", "dport"]], {"ip.proto": 17}),
    }


def test_the_shared_offset_of_figure_5_7():
    report = explain(running_example())
    offsets = [
        v["offset"] for p in report["paths"] for v in p["vnfs"] if v["name"] == "LoadBalancer"
    ]
    layout = [(space["owner"], space["offset"]) for space in report["tables"][0]["layout"]]
    assert layout == [("TCP context", 0), ("WordMatcher", 32), ("LoadBalancer", 40)]
    assert offsets == [40, 40]


def test_exclusive_branches_share_space_and_others_do_not():
    class State(Scratchpad):
        n: u64

    def size(context):
        a, b = (tracer([], "", State=State, context=context) for _ in "ab")
        return explain(Chain(Switch({"dst port 80": a}, default=b)))["tables"][0]["size"]

    # Tested per packet, the two directions of one flow take different branches.
    assert (size(TCP()), size(IP())) == (16, 32)


def test_only_the_services_that_a_path_needs():
    def services(*vnfs):
        return set(explain(Chain(*vnfs))["paths"][0]["services"])

    reading = {"flow table", "IP reassembly", "TCP reassembly", "Python"}
    assert services(Firewall(["drop udp"])) == set()
    assert services(NAT("192.0.2.9")) == {"flow table", "IP reassembly", "address translation"}
    assert services(WordMatcher(b"a")) == reading
    assert services(Replace(b"a", b"b")) == {*reading, "TCP holding"}
    assert services(Replace(b"a", b"")) == {*reading, "TCP holding", "TCP sequence map"}


def test_explain_as_text_json_and_graphviz():
    need("dot")
    chain = ROOT / "examples/balancer.click"
    assert "session: (ip.src, sport, ip.dst)" in middleclick("explain", chain).stdout
    assert len(json.loads(middleclick("explain", chain, "--format", "json").stdout)["paths"]) == 6
    graph = middleclick("explain", chain, "--format", "dot").stdout
    drawn = subprocess.run(["dot", "-Tsvg"], input=graph, capture_output=True, text=True)
    assert (drawn.stderr, drawn.stdout.count(">LoadBalancer<")) == ("", 2)


def test_a_chain_past_a_limit_is_refused():
    with pytest.raises(ChainError, match="the limit is 64"):
        explain(Chain(*(FlowCounter() for _ in range(65))))
    with pytest.raises(ChainError, match="63 different filters"):
        explain(Chain(*(Replace(b"a", b"b").on(TCP(f"port {n}")) for n in range(64))))
    with pytest.raises(ChainError, match="7 different session keys"):
        explain(Chain(*(FlowCounter(session=(f"ip[{n}]",)) for n in range(8))))


def test_each_type_of_icmp_message_takes_its_own_branch():
    chain = Chain(Switch({"icmp[icmptype] = 13": FlowCounter()}, default=Drop()))
    stamp, mask = (ETHER / V4 / ICMP(type=kind) for kind in (13, 17))
    assert through(chain, [stamp, mask, stamp]) == frames([stamp, stamp])
