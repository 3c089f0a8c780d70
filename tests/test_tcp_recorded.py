"""An edited recording reads as one coherent connection."""

import pytest

from middleclick import Access, Limits
from middleclick.vnfs import Replace
from support.script import Script, to_client, to_server
from support.vnfs import recorder, vnf


@pytest.fixture
def tcp():
    with Script(Replace(b"cat", b"tiger"), live=False) as script:
        yield script.handshake()


def test_numbers_follow_the_edit(tcp):
    assert tcp.client(1, 1, b"a cat.") == [to_server(1, 1, b"a tiger.")]
    assert tcp.server(1, 7, b"cat") == [to_client(1, 9, b"tiger")]
    assert tcp.client(7, 4, flags="F") == [to_server(9, 6, flags="F")]
    assert tcp.server(4, 8, flags="F") == [to_client(6, 10, flags="F")]
    assert tcp.client(8, 5) == [to_server(10, 7)]
    assert tcp.server(4, 8, flags="F") == [to_client(6, 10, flags="F")]


def test_held_bytes_are_not_acknowledged_before_they_are_shown(tcp):
    assert tcp.client(1, 1, b"a ca") == [to_server(1, 1, b"a ")]
    assert tcp.server(1, 5) == [to_client(1, 3)]
    assert tcp.client(5, 1, b"r") == [to_server(3, 1, b"car")]


def test_a_retransmission_shows_the_kept_output_not_its_own_payload(tcp):
    tcp.client(1, 1, b"a cat.")
    assert tcp.client(1, 1, b"EVIL!!") == [to_server(1, 1, b"a tiger.")]


def test_sack_blocks_are_translated(tcp):
    tcp.client(1, 1, b"cat.")
    tcp.client(5, 1, b"cat.")
    assert tcp.server(1, 1, sack=[(5, 9)]) == [to_client(1, 1, sack=((7, 13),))]


def test_data_behind_a_hole_waits_and_so_does_its_sack(tcp):
    assert tcp.client(3, 1, b"t.") == []
    assert tcp.server(1, 1, sack=[(3, 5)]) == [to_client(1, 1)]
    assert tcp.client(1, 1, b"ca") == [to_server(1, 1, b"tiger.")]


def test_an_ack_ahead_of_its_data_is_no_gap(tcp):
    assert tcp.server(1, 4) == [to_client(1, 1)]
    assert tcp.client(1, 1, b"cat") == [to_server(1, 1, b"tiger")]
    assert tcp.events == []


def test_no_match_crosses_a_gap(tcp):
    tcp.client(1, 1, b"cat c")
    assert tcp.client(16, 1, b"at cat") == []
    assert tcp.server(1, 22) == [
        to_server(7, 1, b"c"),
        to_server(18, 1, b"at tiger"),
        to_client(1, 26),
    ]
    assert tcp.events == ["gap"]


def test_the_vnf_is_told_of_a_gap():
    seen = []

    async def process(self, stream):
        async for line in stream.lines():
            seen.append((line.offset, bytes(line)))

    probe = vnf(process, Access.READ, on_gap=lambda self, stream, n: seen.append(n))
    with Script(probe, live=False) as tcp:
        tcp.handshake().client(1, 1, b"a\nb")
        tcp.client(14, 1, b"c\n")
        tcp.finish()
    assert seen == [(0, b"a\n"), (2, b"b"), 10, (13, b"c\n")]


def test_a_full_queue_becomes_a_gap():
    probe, seen = recorder()
    with Script(probe, live=False, limits=Limits(stream_buffer=32768)) as tcp:
        tcp.handshake()
        for n in range(1, 50):
            tcp.client(1 + 1000 * n, 1, b"x" * 1000)
        assert (seen[49152, True], tcp.counters["gaps"]) == (b"x" * 49000, 1)


def test_held_bytes_come_out_before_a_reset_and_at_the_end(tcp):
    tcp.client(1, 1, b"ca")
    tcp.server(1, 3, b"c")
    assert tcp.client(3, 2, flags="R") == [to_server(1, 1, b"ca"), to_server(3, 1, flags="R")]
    assert tcp.finish() == [to_client(1, 1, b"c")]


def test_growth_is_cut_to_the_mss(tcp):
    assert [len(s.data) for s in tcp.client(1, 1, b"cat" * 333)] == [1000, 665]


def test_a_keep_alive_stays_one(tcp):
    tcp.client(1, 1, b"cat")
    tcp.server(1, 4)
    assert tcp.client(3, 1) == [to_server(5, 1)]


def damaged(frame):
    return frame[:-1] + bytes([frame[-1] ^ 1])


def test_a_damaged_segment_gives_way_to_its_retransmission(tcp):
    assert tcp.push(damaged(tcp.frame(0, 1, 1, b"cat"))) == []
    assert tcp.client(1, 1, b"cat") == [to_server(1, 1, b"tiger")]


def test_a_bad_checksum_that_the_receiver_accepted_is_the_captures_fault(tcp):
    assert tcp.push(damaged(tcp.frame(0, 1, 1, b"cat 0"))) == []
    assert tcp.server(1, 6) == [to_server(1, 1, b"tiger 1"), to_client(1, 8)]


def test_data_in_the_syn_is_edited():
    with Script(Replace(b"cat", b"tiger"), live=False) as tcp:
        assert tcp.client(0, None, b"cat", "S") == [to_server(0, None, b"tiger", "S")]
        assert tcp.server(0, 4, flags="S") == [to_client(0, 6, flags="S")]


def test_the_same_ports_with_a_new_syn_are_a_new_connection(tcp):
    tcp.client(1, 1, b"cat")
    tcp.isn = 5000, 9000
    assert tcp.handshake().client(1, 1, b"cat") == [to_server(1, 1, b"tiger")]
    assert tcp.counters["tcp_connections"] == 2
