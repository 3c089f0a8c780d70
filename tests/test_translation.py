"""NAT and LoadBalancer, packet by packet."""

from collections import Counter

import pytest
from scapy.layers.inet import ICMP, defragment, fragment
from scapy.layers.inet6 import ICMPv6DestUnreach, ICMPv6EchoReply, ICMPv6EchoRequest
from scapy.layers.l2 import ARP

from middleclick import Chain, ChainError, Switch, replay
from middleclick.contexts import UDP
from middleclick.vnfs import NAT, Drop, Firewall, LoadBalancer, Replace
from support import tshark
from support.packets import ETHER, Bench, answer, ip, resealed, tcp, udp
from support.tools import ROOT

PUBLIC, A, B, FAR, OTHER = "198.51.100.1", "10.0.0.1", "10.0.0.2", "203.0.113.1", "203.0.113.2"


def one(box, packet, side=0):
    """The packet that comes out, whose checksums must be what scapy computes."""
    (out,) = box.send(packet, side)
    assert bytes(out) == bytes(resealed(out))
    return out


def ends(packet):
    return packet[1].src, packet[2].sport, packet[1].dst, packet[2].dport


@pytest.fixture
def nat():
    with Bench(NAT(PUBLIC), live=True) as box:
        yield box


@pytest.mark.parametrize("make", [lambda **k: udp(b"x", **k), lambda **k: tcp("S", **k)])
@pytest.mark.parametrize(
    ("public", "inside", "far"), [(PUBLIC, A, FAR), ("2001:db8:1::1", "fd00::1", "2001:db8:2::1")]
)
def test_out_and_back_with_one_lookup_each_and_no_tcp_reassembly(make, public, inside, far):
    with Bench(NAT(public), live=True) as box:
        out = one(box, make(src=inside, dst=far, dport=7))
        assert ends(out) == (public, 5000, far, 7)
        back = one(box, answer(out, flags="SA") if "TCP" in out else answer(out), 1)
        assert (ends(back), back.dst) == ((far, 7, inside, 5000), ETHER.src)
        assert (box.counters["lookups"], box.counters["tcp_connections"]) == (2, 0)


def test_a_mapping_is_the_same_for_every_peer_and_never_shared(nat):
    one(nat, udp(src=B, dst=FAR, sport=5001))
    first, second = (one(nat, udp(src=A, dst=far, sport=5001)).sport for far in (FAR, OTHER))
    assert first == second != 5001
    assert first % 2 == 1


@pytest.mark.parametrize(("filtering", "strangers"), [("peers", 0), ("anyone", 1)])
def test_who_can_reach_a_mapped_port(filtering, strangers):
    with Bench(NAT(PUBLIC, filtering=filtering), live=True) as box:
        one(box, udp(src=A, dst=FAR))
        assert len(box.send(udp(src=OTHER, dst=PUBLIC, dport=5000), 1)) == strangers
        assert box.send(udp(src=FAR, dst=PUBLIC, dport=5001), 1) == []
        assert box.send(answer(udp(src=A, dst=FAR)), 1) == []
        assert box.counters["flows_open"] == 2 + 2 * strangers


def test_a_simultaneous_open(nat):
    inbound = tcp("S", src=FAR, dst=PUBLIC, sport=80, dport=5000)
    assert nat.send(inbound, 1) == []
    one(nat, tcp("S", src=A, dst=FAR))
    assert ends(one(nat, inbound, 1)) == (FAR, 80, A, 5000)


def test_hairpinning():
    with Bench(NAT(PUBLIC)) as box:
        one(box, udp(src=B, dst=FAR, sport=7000))
        turned = one(box, udp(src=A, dst=PUBLIC, dport=7000))
        assert (ends(turned), box.last[0].side) == ((PUBLIC, 5000, B, 7000), 1)
        assert ends(one(box, answer(turned))) == (PUBLIC, 7000, A, 5000)


def test_timeouts_and_exhaustion():
    with Bench(NAT(PUBLIC, ports=(2000, 2001)), live=True) as box:
        out = [one(box, udp(src=A, dst=FAR, sport=port)) for port in (1, 2)]
        assert box.send(udp(src=A, dst=FAR, sport=3)) == []
        assert [event["event"] for event in box.events] == ["ports_exhausted"]
        syn = one(box, tcp("S", src=A, dst=FAR))
        box.wait(239)
        one(box, answer(syn, flags="SA"), 1)
        one(box, tcp("A", src=A, dst=FAR))
        one(box, answer(out[0]), 1)
        box.wait(62)
        assert box.send(answer(out[1]), 1) == []
        assert one(box, udp(src=A, dst=FAR, sport=3)).sport == out[1].sport
        box.wait(7300)
        one(box, answer(syn, flags="A"), 1)
        box.wait(7441)
        assert box.counters["flows_open"] == 0


def test_ping_and_the_errors_about_it(nat):
    one(nat, ip(B, FAR) / ICMP(id=4000))
    out = one(nat, ip(A, FAR) / ICMP(id=4000))
    assert (out[1].src, out[2].id != 4000) == (PUBLIC, True)
    back = one(nat, ip(FAR, PUBLIC) / ICMP(type=0, id=out[2].id), 1)
    assert bytes(back[1]) == bytes((ip(FAR, A) / ICMP(type=0, id=4000))[1])
    error = one(nat, ip(OTHER, PUBLIC) / ICMP(type=11) / bytes(out[1]), 1)
    assert bytes(error[1]) == bytes(
        (ip(OTHER, A) / ICMP(type=11) / bytes((ip(A, FAR) / ICMP(id=4000))[1]))[1]
    )


def test_an_error_from_the_inside_is_hidden_too_and_a_stray_one_is_dropped(nat):
    reply = answer(one(nat, udp(b"x", src=A, dst=FAR, sport=1)))
    inner = one(nat, reply, 1)
    error = one(nat, ip(A, FAR) / ICMP(type=3, code=3) / bytes(inner[1]))
    assert bytes(error[1]) == bytes((ip(PUBLIC, FAR) / ICMP(type=3, code=3) / bytes(reply[1]))[1])
    assert nat.send(ip(A, FAR) / ICMP(type=3) / bytes(udp(src=FAR, dst=A)[1])) == []


def test_icmpv6():
    public, inside, far = "2001:db8:1::1", "fd00::1", "2001:db8:2::1"
    with Bench(NAT(public), live=True) as box:
        request = ip(inside, far) / ICMPv6EchoRequest(id=9)
        out = one(box, request)
        assert one(box, ip(far, public) / ICMPv6EchoReply(id=out[2].id), 1)[2].id == 9
        (error,) = box.send(ip(far, public) / ICMPv6DestUnreach() / bytes(out[1]), 1)
        assert bytes(error[1]) == bytes(
            (ip(far, inside) / ICMPv6DestUnreach() / bytes(request[1]))[1]
        )


def test_fragments_out_of_order(nat):
    out = [
        p
        for piece in fragment(udp(b"x" * 3000, src=A, dst=FAR), 1400)[::-1]
        for p in nat.send(piece)
    ]
    assert bytes(defragment(out)[0][2]) == bytes(udp(b"x" * 3000, src=PUBLIC, dst=FAR)[2])


def test_each_vnf_is_classified_on_its_own_side_of_a_translation():
    inner, outer = f"src host {A}", f"src host {PUBLIC}"
    chain = [
        Replace(b"1", b"inner").on(UDP(inner)),
        Replace(b"2", b"never").on(UDP(outer)),
        NAT(PUBLIC),
        Firewall([f"drop host {A}"]),
        Replace(b"3", b"never").on(UDP(inner)),
        Replace(b"4", b"outer").on(UDP(outer)),
    ]
    with Bench(*chain, live=True) as box:
        out = one(box, udp(b"1234", src=A, dst=FAR))
        back = one(box, udp(b"1234", src=FAR, dst=PUBLIC, sport=6000, dport=5000), 1)
        assert (out.load, back.load, box.counters["lookups"]) == (b"inner23outer", out.load, 2)


@pytest.mark.parametrize("order", [1, -1])
def test_a_recording_through_nat_is_one_coherent_conversation(order, tmp_path):
    capture = ROOT / "traces/web.pcap"
    replay(Chain(*[NAT(PUBLIC), Replace(b"e", b"[e]")][::order]), capture, tmp_path / "out")
    before, after = tshark.analyse(capture), tshark.analyse(tmp_path / "out")
    assert after.streams == {
        tuple(end.replace("192.0.2.1", PUBLIC) for end in pair): data.replace(b"e", b"[e]")
        for pair, data in before.streams.items()
    }
    assert not +after.counts


VIP, BACKENDS = "198.51.100.80", ["10.0.1.1", "10.0.1.2", "10.0.1.3:8080"]


def test_round_robin_keeps_each_flow_on_its_back_end_and_its_branch():
    balancer = LoadBalancer(VIP, BACKENDS, port=80)
    with Bench(Switch({f"dst host {VIP}": balancer}, default=Drop()), live=True) as box:
        for _ in "first", "again":
            out = [one(box, tcp("S", src=FAR, dst=VIP, sport=port), 1) for port in range(1, 5)]
            assert [ends(p)[2:] for p in out] == [
                ("10.0.1.1", 80),
                ("10.0.1.2", 80),
                ("10.0.1.3", 8080),
                ("10.0.1.1", 80),
            ]
        assert ends(one(box, answer(out[2], flags="SA"))) == (VIP, 80, FAR, 3)


def test_source_nat_gives_each_flow_a_port_of_its_own():
    with Bench(LoadBalancer(VIP, BACKENDS[:1], source="10.0.1.254")) as box:
        out = [one(box, udp(src=client, dst=VIP)) for client in (FAR, OTHER)]
        assert {p[1].src for p in out} == {"10.0.1.254"}
        assert [ends(one(box, answer(p))) for p in out] == [
            (VIP, 6000, c, 5000) for c in (FAR, OTHER)
        ]


def test_the_hash_is_even_and_moves_only_the_clients_of_a_removed_back_end():
    clients = [bytes(udp(src=f"203.0.{n // 200}.{n % 200 + 1}", dst=VIP)) for n in range(900)]

    def choices(backends):
        with Bench(LoadBalancer(VIP, backends, method="hash")) as box:
            return [box.send(frame)[0][1].dst for frame in clients]

    before, after = choices(BACKENDS), choices(BACKENDS[:0:-1])
    assert all(250 < share < 350 for share in Counter(before).values())
    assert {old for old, new in zip(before, after, strict=True) if old != new} == {BACKENDS[0]}


def test_a_next_hop_is_asked_for_and_its_packets_wait_for_the_answer():
    with Bench(NAT(f"{PUBLIC}/24", gateway="10.0.0.254", router="198.51.100.9"), live=True) as box:
        (found,) = box.send(ETHER / ARP(hwsrc=ETHER.src, psrc=A, pdst="10.0.0.254"))
        packet = udp(src=A, dst=FAR)
        packet.dst = found.hwsrc
        (question,) = box.send(packet)
        assert (question.psrc, question.pdst, box.send(packet)) == (PUBLIC, "198.51.100.9", [])
        told = ETHER / ARP(op=2, hwsrc="02:00:00:00:00:09", psrc=question.pdst, pdst=PUBLIC)
        told.dst = found.hwsrc
        assert [(p.dst, p[1].src) for p in box.send(told, 1)] == [("02:00:00:00:00:09", PUBLIC)] * 2


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: NAT("public"), "not an address"),
        (lambda: NAT(PUBLIC, gateway="fd00::1"), "not the same IP version"),
        (lambda: NAT(PUBLIC, ports=(9, 1)), "the first and the last"),
        (lambda: LoadBalancer(VIP, []), "one or more"),
        (lambda: LoadBalancer(VIP, ["10.0.0.1:0"]), "from 1 to 65535"),
        (lambda: LoadBalancer(VIP, BACKENDS, method="random"), "round_robin"),
    ],
)
def test_wrong_arguments(make, message):
    with pytest.raises(ChainError, match=message):
        make()
