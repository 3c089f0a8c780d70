"""Packet VNFs in Python and in C, and their session keys."""

import pytest
from scapy.layers.inet import ICMP, UDP
from scapy.layers.inet import IP as IPv4
from scapy.layers.l2 import ARP, Dot1Q

import middleclick as mc
from middleclick import Access, Chain, ChainError, ExpiredError, NativeVNF, Scratchpad
from middleclick.contexts import IP, TCP, Ethernet
from middleclick.vnfs import FlowCounter
from support.packets import ETHER, V4, V6, Bench, answer, frames, resealed, tcp, through, udp
from support.vnfs import packet_vnf

IPV6 = {"src": V6.src, "dst": V6.dst}


def test_the_fields_of_a_packet():
    names = "eth_src vlan version protocol src dport ttl tos seq flags icmp_type payload outbound"
    seen = []
    probe = packet_vnf(
        lambda p, _: seen.append([len(p), *(getattr(p, name) for name in names.split())]),
        context=Ethernet(),
    )
    tagged = ETHER / Dot1Q(vlan=7) / V6 / UDP(dport=9) / b"hi"
    tagged.tc = 0xB8
    through(Chain(probe), [tcp("S", b"x", seq=5), tagged, ETHER / ARP()])
    assert seen[:2] == [
        [55, ETHER.src, None, 4, "tcp", V4.src, 80, 64, 0, 5, 2, None, b"x", True],
        [68, ETHER.src, 7, 6, "udp", V6.src, 9, 64, 0xB8, None, None, None, b"hi", True],
    ]
    assert seen[2][:12] == [42, ETHER.src] + [None] * 10


@pytest.mark.parametrize("packet", [udp(b"abc"), tcp("A", b"abc"), udp(b"abc", **IPV6)], ids=str)
def test_writing_fields_keeps_the_checksums_right(packet):
    ipv6 = packet[1].version == 6
    source = "2001:db8::99" if ipv6 else "203.0.113.77"

    def edit(p, _):
        p.src, p.dport, p.ttl, p.tos, p.eth_dst = source, 4321, 9, 0xB8, "02:00:00:00:00:09"
        p.payload = b"xyz"

    expected = packet.copy()
    expected.dst, expected[1].src, expected.dport, expected.load = (
        "02:00:00:00:00:09",
        source,
        4321,
        b"xyz",
    )
    expected[1].fields.update({"hlim": 9, "tc": 0xB8} if ipv6 else {"ttl": 9, "tos": 0xB8})
    assert through(Chain(packet_vnf(edit, Access.WRITE)), [packet]) == [bytes(expected)]


def test_a_wrong_checksum_stays_wrong():
    damaged = bytes(udp(b"abc"))[:-1] + b"!"
    for edit in lambda p, _: setattr(p, "sport", 1), lambda p, _: setattr(p, "payload", b"longer"):
        (frame,) = through(Chain(packet_vnf(edit)), [damaged])
        assert frame != bytes(resealed(frame))


def test_parsed_copies():
    seen = []
    probe = packet_vnf(lambda p, _: seen.append((p.dpkt().data.data.dport, p.scapy()[UDP].dport)))
    through(Chain(probe), [udp()])
    assert seen == [(6000, 6000)]


def test_new_packets_go_onward_or_back_through_the_rest_of_the_chain():
    met = []

    def sender(packet, _):
        if packet.payload == b"question":
            packet.send(udp(b"onward"))
            packet.reply(b"answer")
            packet.drop()

    inner, outer = (packet_vnf(lambda p, _, n=n: met.append((n, p.payload))) for n in ("in", "out"))
    with Bench(inner, packet_vnf(sender), outer, live=True) as box:
        assert frames(box.send(udp(b"question"))) == frames(
            [udp(b"onward"), answer(udp(b"answer"))]
        )
        assert [sent.side for sent in box.last] == [0, 1]
    assert met == [("in", b"question"), ("out", b"onward"), ("in", b"answer")]


@pytest.mark.parametrize(
    ("access", "act", "message"),
    [
        (Access.READ, lambda p: p.drop(), "needs Access.FILTER"),
        (Access.FILTER, lambda p: setattr(p, "ttl", 1), "needs Access.WRITE"),
        (Access.WRITE, lambda p: setattr(p, "payload", b"longer"), "needs Access.RESIZE"),
        (Access.WRITE, lambda p: p.reply(b""), "needs Access.RESIZE"),
        (Access.RESIZE, lambda p: setattr(p, "ttl", 256), "256 does not fit"),
        (Access.RESIZE, lambda p: setattr(p, "src", "::1"), "does not fit this packet's src"),
        (Access.RESIZE, lambda p: setattr(p, "seq", 1), "has no seq"),
        (Access.RESIZE, lambda p: setattr(p, "payload", bytes(70000)), "do not fit"),
    ],
)
def test_a_vnf_that_raises_loses_that_session_if_it_could_filter(access, act, message):
    probe = packet_vnf(lambda p, _: p.payload == b"bad" and act(p), access)
    with Bench(probe) as box:
        passed = [len(box.send(p)) for p in (udp(b"bad"), udp(b"ok"), udp(b"ok", sport=1))]
        assert passed == [access == Access.READ, access == Access.READ, 1]
        (event,) = box.events
    assert message in event["error"]


def test_a_packet_raises_once_it_has_gone():
    kept = []
    through(Chain(packet_vnf(lambda p, _: kept.append(p))), [udp()])
    for use in len, bytes, lambda p: p.src, lambda p: p.payload, lambda p: p.drop():
        with pytest.raises(ExpiredError):
            use(kept[0])


def test_the_tcp_context_tests_the_flow_and_side_takes_one_direction():
    seen = []
    probe = packet_vnf(lambda p, _: seen.append(p.flags), context=TCP("dst port 80", side="server"))
    through(Chain(probe), [tcp("S"), answer(tcp("SA")), tcp("A"), tcp("S", sport=80, dport=1)])
    assert seen == [0x12]


class Count(Scratchpad):
    n: mc.u32


def counter(totals, **declarations):
    def count(_, batch):
        batch.state.n += 1

    def on_close(self, flow):
        totals.append((flow.key and tuple(flow.key.values()), flow.state.n))

    return packet_vnf(count, Access.READ, State=Count, on_close=on_close, **declarations)


TRAFFIC = [
    udp(sport=1),
    udp(sport=2),
    answer(udp(sport=1)),
    udp(src="192.0.2.200"),
    udp(**IPV6),
    ETHER / IPv4(src=V4.src, dst=V4.dst, tos=0xB9) / ICMP(),
]


@pytest.mark.parametrize(
    ("session", "expected"),
    [
        (
            ("ip.src", "ip.dst"),
            {
                (V4.src, V4.dst): 3,
                (V4.dst, V4.src): 1,
                ("192.0.2.200", V4.dst): 1,
                (V6.src, V6.dst): 1,
            },
        ),
        (("ip.src/25/32",), {("192.0.2.0",): 4, ("192.0.2.128",): 1, ("2001:db8::",): 1}),
        (("ip.proto", "dport"), {(17, 6000): 4, (17, 1): 1, (1, None): 1}),
        (("ip[1] & 0xfc",), {(0,): 4, (0xB8,): 1, (None,): 1}),
        (("eth.src", "vlan"), {(ETHER.src, None): 5, (ETHER.dst, None): 1}),
    ],
)
def test_a_session_is_keyed_exactly_as_listed(session, expected):
    totals = []
    through(Chain(counter(totals, session=session)), TRAFFIC)
    assert (dict(totals), len(totals)) == (expected, len(expected))


def test_several_levels_each_with_its_own_timeout():
    source, pair, connection = [], [], []
    with Bench(
        counter(source, session=("ip.src",), timeout=100),
        counter(pair, session=("ip.src", "ip.dst"), timeout=10),
        counter(connection, timeout=1),
        counter(connection, timeout=5),
    ) as box:
        for packet in udp(), udp(), udp(dst="192.0.2.9"):
            box.send(packet)
        ended = [(box.wait(s), len(source), len(pair), len(connection))[1:] for s in (2, 4, 5, 90)]
        assert ended == [(0, 0, 2), (0, 0, 4), (0, 2, 4), (1, 2, 4)]
        assert (source, box.counters["flows_open"]) == ([((V4.src,), 3)], 0)


def test_a_field_that_the_path_fixes_is_not_stored_but_still_reported():
    totals = []
    probe = counter(
        totals, context=IP("ip and udp dst port 6000"), session=("ip.src", "ip.proto", "dport")
    )
    (table,) = mc.explain(Chain(probe))["tables"]
    assert (table["key"], table["fixed"]) == (["ip.src"], {"ip.proto": 17, "dport": 6000})
    through(Chain(probe), [udp()])
    assert totals == [((V4.src, 17, 6000), 1)]


@pytest.mark.parametrize("session", ["ip.src", ("ip.source",), ("ip.src/64",), ("ip[1] + 1",)])
def test_a_wrong_key_is_refused(session):
    with pytest.raises(ChainError, match=r"session|prefix|mask"):
        counter([], session=session)


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize("count", [1, 16])
def test_one_classification_and_one_lookup_per_packet_and_level(count, live):
    for vnfs, levels in (
        ([FlowCounter() for _ in range(count)], 1),
        ([counter([], session=[None, ("ip.src",)][n % 2]) for n in range(count)], min(count, 2)),
    ):
        with Bench(*vnfs, live=live) as box:
            for _ in range(50):
                box.send(udp())
            assert (box.counters["lookups"], box.counters["classifications"]) == (50 * levels, 50)


def native(tmp_path, source, symbol="vnf"):
    (tmp_path / "vnf.c").write_text("#include <middleclick_vnf.h>\n" + source)
    body = {"library": tmp_path / "vnf.c", "symbol": symbol, "context": IP()}
    return type("Mine", (NativeVNF,), body)()


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("oops", "does not compile:\n.*vnf.c:2"),
        ("int other;", "exports no vnf"),
        ("const mc_vnf_class vnf = {999};", "compile it again"),
    ],
)
def test_what_is_wrong_with_c_code_is_named(source, message, tmp_path):
    with pytest.raises(ChainError, match=message):
        Chain(native(tmp_path, source))


@pytest.mark.parametrize("keeps", ["nothing", "batch", "packet", "iterator", "state", "flow"])
def test_what_a_vnf_keeps_never_turns_into_another_flow(keeps):
    kept = []

    class Keeper(mc.PacketVNF):
        context, State = IP(), Count

        def process(self, batch):
            batch.state.n += batch[0].sport
            if keeps != "nothing":
                ways = {"batch": batch, "packet": batch[0], "iterator": iter(batch)}
                kept.append(ways[keeps] if keeps in ways else getattr(batch, keeps))

        def on_close(self, flow):
            totals[flow.client_port] = flow.state.n

    totals, ports = {}, [1, 10, 100, 10, 1, 1]
    through(Chain(Keeper()), [udp(sport=port) for port in ports])
    assert totals == {1: 3, 10: 20, 100: 100}
    assert len(set(map(id, kept))) == {"nothing": 0, "state": 3, "flow": 3}.get(keeps, 6)
    if keeps in ("batch", "state", "flow"):
        assert [getattr(k, "state", k).n for k in kept] == [totals[port] for port in ports]
