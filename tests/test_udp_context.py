"""Stream VNFs on datagrams, and datagrams in fragments."""

import random

import pytest
from scapy.layers.inet import UDP as Udp
from scapy.layers.inet import defragment, fragment
from scapy.layers.inet6 import IPv6ExtHdrFragment, IPv6ExtHdrHopByHop, fragment6
from scapy.layers.l2 import Ether

from middleclick import Chain
from middleclick.contexts import UDP
from middleclick.testing._frames import pcap
from middleclick.vnfs import Firewall, FlowCounter, Replace, WordMatcher
from support import tshark
from support.packets import ETHER, V6, Bench, answer, frames, tcp, through, udp
from support.vnfs import cut, recorder

TIGERS = Replace(b"cat", b"tiger").on(UDP())


def payloads(chain, chunks):
    return [frame[42:] for frame in through(chain, [udp(chunk) for chunk in chunks])]


def test_borders_are_kept_across_a_match():
    chunks = [b"a cat", b"", b"a c", b"a", b"t!", b"ca"]
    assert through(Chain(TIGERS), map(udp, chunks)) == frames(
        map(udp, [b"a tiger", b"", b"a tiger", b"", b"!", b"ca"])
    )
    masked = payloads(Chain(WordMatcher(b"cat", mode="mask").on(UDP())), chunks)
    assert masked == [b"a ***", b"", b"a *", b"*", b"*!", b"ca"]


@pytest.mark.parametrize("seed", range(5))
def test_stacked_edits_equal_bytes_replace_in_as_many_datagrams(seed):
    rng = random.Random(seed)
    for _ in range(30):
        data = expected = bytes(rng.choices(b"ab", k=rng.randrange(80)))
        edits = [[bytes(rng.choices(b"ab", k=rng.randint(n, 4))) for n in (1, 0)] for _ in range(3)]
        for old, new in edits:
            expected = expected.replace(old, new)
        chunks = cut(rng, data, 9)
        out = payloads(Chain(*(Replace(*edit).on(UDP()) for edit in edits)), chunks)
        assert (b"".join(out), len(out)) == (expected, len(chunks))


def test_the_wait_for_held_data_is_bounded():
    with Bench(TIGERS, live=True) as box:
        assert box.send(udp(b"a ca")) == []
        assert frames(box.send(answer(udp(b"cat")), 1)) == frames([answer(udp(b"tiger"))])
        assert box.wait(0.9) == []
        assert frames(box.wait(0.2)) == frames([udp(b"a ca")])
        assert frames(box.send(udp(b"t cat"))) == frames([udp(b"t tiger")])
        assert [event["event"] for event in box.events] == ["hold_timeout", "late_match"]
        assert box.counters["bytes_buffered"] == 0


def test_only_so_many_datagrams_wait():
    with Bench(TIGERS) as box:
        box.send(udp(b"c"))
        empty = bytes(udp())
        assert [len(box.send(empty)) for _ in range(257)] == [0] * 255 + [257, 1]


def test_close_drops_the_rest_of_the_flow():
    chain = Chain(WordMatcher(b"cat", mode="close").on(UDP()))
    assert payloads(chain, [b"ok", b"a c", b"at", b"more"]) == [b"ok"]


def in_pieces(data, ipv6):
    if ipv6:
        headers = ETHER / V6 / IPv6ExtHdrHopByHop() / IPv6ExtHdrFragment(id=7)
        return fragment6(headers / Udp(sport=5, dport=6) / data, 1280)
    return fragment(udp(data), 1000)


@pytest.mark.parametrize("ipv6", [False, True])
def test_fragments_are_put_together_for_an_edit_and_cut_up_again(ipv6, tmp_path):
    pieces = in_pieces(b"cat" * 1000, ipv6)
    random.Random(1).shuffle(pieces)
    out = [Ether(frame) for frame in through(Chain(TIGERS), [pieces[0], *pieces])]
    assert max(map(len, out)) <= max(map(len, pieces))
    (path := tmp_path / "out.pcap").write_bytes(pcap([(0, bytes(piece)) for piece in out]))
    whole = tshark.fields(path, "udp.checksum.status", "udp.payload", where="udp")
    assert whole == [["1", (b"tiger" * 1000).hex()]]


@pytest.mark.parametrize("ipv6", [False, True])
def test_unedited_fragments_leave_as_they_came(ipv6):
    pieces = in_pieces(b"dog" * 1000, ipv6)[::-1]
    assert through(Chain(TIGERS), pieces) == frames(pieces)


def test_under_read_fragments_are_not_held_and_are_still_seen_whole():
    probe, seen = recorder(context=UDP("port 6000"))
    pieces = in_pieces(b"dog" * 1000, False)
    with Bench(probe, FlowCounter()) as box:
        assert [frames(box.send(piece)) for piece in pieces] == [[bytes(p)] for p in pieces]
        box.finish()
    assert seen == {(5000, True): b"dog" * 1000}
    assert [(e["packets"], e["bytes"]) for e in box.events] == [(4, sum(map(len, pieces)))]


def test_a_reader_does_not_see_what_a_firewall_before_it_dropped():
    probe, seen = recorder(context=UDP())
    through(Chain(Firewall(["drop port 6000"]), probe), in_pieces(b"dog" * 1000, False))
    assert seen == {}


def test_overlapping_fragments_cost_the_whole_datagram():
    good, evil = fragment(udp(b"dog" * 100), 80), fragment(udp(b"cat" * 100), 120)
    with Bench(TIGERS, live=True) as box:
        assert [out for p in (good[0], evil[0], *good[1:], *good) for out in box.send(p)] == []
        assert box.counters["dropped_fragments"] == 1 + 2 * len(good)


def test_a_segment_in_fragments_is_inspected():
    pieces = fragment(tcp("A", b"a cat and more", seq=1, ack=1), 8)
    out = [Ether(frame) for frame in through(Chain(Replace(b"cat", b"dog")), pieces)]
    assert bytes(defragment(out)[0]) == bytes(tcp("A", b"a dog and more", seq=1, ack=1))


def test_waiting_fragments_are_bounded_in_number_and_time():
    first = bytearray(bytes(fragment(udp(b"x" * 100), 80)[0]))
    with Bench(TIGERS) as box:
        for number in range(5000):
            first[18:20] = number.to_bytes(2)
            box.send(first)
        assert box.counters["dropped_fragments"] == 5000 - 4096
        box.wait(31)
        assert box.counters["dropped_fragments"] == 5000


def test_a_datagram_that_outgrows_the_mtu_leaves_in_fragments():
    packet = udp(b"cat" * 400)
    packet[1].flags = "DF"
    out = [Ether(frame) for frame in through(Chain(TIGERS), [packet])]
    assert ([len(p) for p in out], defragment(out)[0].load) == ([1514, 562], b"tiger" * 400)


def test_the_filter_tests_the_direction_that_opened_the_flow():
    probe, seen = recorder(context=UDP("dst port 6000"))
    other = udp(b"no", sport=6000, dport=1)
    through(Chain(probe), [udp(b"a"), answer(udp(b"b")), other, answer(other)])
    assert seen == {(5000, True): b"a", (5000, False): b"b"}
