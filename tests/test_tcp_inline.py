"""What the box sends on a live connection, segment by segment."""

import struct

import pytest
from scapy.layers.l2 import Ether

from middleclick import Access, Limits
from middleclick.contexts import TCP
from middleclick.vnfs import Replace
from support.packets import resealed
from support.script import SACK_OK, Script, mss, options_of, timestamp, to_client, to_server
from support.vnfs import recorder, vnf

pytestmark = pytest.mark.usefixtures("also_in_a_tenant")


def tigers(**options):
    return Script(Replace(b"cat", b"tiger"), live=True, **options)


@pytest.fixture
def tcp():
    with tigers() as script:
        yield script.handshake()


def test_a_whole_connection(tcp):
    assert tcp.client(1, 1, b"a cat.") == [to_server(1, 1, b"a tiger.")]
    assert tcp.server(1, 9, b"cat") == [to_client(1, 7, b"tiger")]
    assert tcp.client(7, 6, flags="F") == [to_server(9, 4, flags="F")]
    assert tcp.server(4, 10, flags="F") == [to_client(6, 8, flags="F")]
    assert tcp.client(8, 7) == [to_server(10, 5)]
    assert tcp.counters["bytes_buffered"] == 0
    # The last ACK was lost.
    assert tcp.server(4, 10, flags="F") == [to_client(6, 8, flags="F")]
    assert tcp.client(8, 7) == [to_server(10, 5)]


def test_the_sender_hears_of_a_byte_only_when_all_its_output_has_arrived(tcp):
    tcp.client(1, 1, b"cat")
    assert [s.ack for s in tcp.server(1, 5)] in ([], [1])
    assert tcp.server(1, 6) == [to_client(1, 4)]


def test_a_retransmission_is_answered_from_the_kept_output(tcp):
    tcp.client(1, 1, b"a cat.")
    assert tcp.client(1, 1, b"EVIL!!") == [to_server(1, 1, b"a tiger.")]
    assert tcp.client(1, 1, b"EVIL!! ok") == [to_server(1, 1, b"a tiger."), to_server(9, 1, b" ok")]


def test_held_bytes_are_acknowledged_by_the_box_and_delivered_by_it(tcp):
    assert tcp.client(1, 1, b"ca") == [to_client(1, 3)]
    assert tcp.wait(4.9) == []
    assert tcp.wait(0.2) == [to_server(1, 1, b"ca")]
    assert tcp.wait(1) == [to_server(1, 1, b"ca")]
    tcp.server(1, 3)
    assert tcp.wait(100) == []


def test_a_match_that_completes_after_the_hold_timeout_is_an_event(tcp):
    tcp.client(1, 1, b"ca")
    tcp.wait(5.1)
    assert tcp.client(3, 1, b"t cat") == [to_server(3, 1, b"t tiger")]
    assert tcp.events == ["hold_timeout", "late_match"]


def test_removed_bytes_are_acknowledged_by_the_box():
    with Script(Replace(b"cat", b""), live=True) as tcp:
        assert tcp.handshake().client(1, 1, b"catcat") == [to_client(1, 7)]


def test_data_behind_a_hole_earns_a_sack(tcp):
    tcp.client(1, 1, b"1234")
    assert tcp.client(8, 1, b"t.") == [to_client(1, 5, sack=((8, 10),))]
    assert tcp.client(5, 1, b" ca") == [to_server(5, 1, b" tiger."), to_client(1, 10)]


def test_the_receivers_sack_is_translated(tcp):
    for seq in 1, 5, 9:
        tcp.client(seq, 1, b"cat.")
    assert tcp.server(1, 1, sack=[(7, 19)]) == [to_client(1, 1, sack=((5, 13),))]


def test_output_respects_the_mss_and_the_window():
    with tigers() as tcp:
        tcp.handshake(window=1200)
        assert [len(s.data) for s in tcp.client(1, 1, b"cat" * 333)] == [1000]
        rest, *_ = tcp.server(1, 1001, window=1200)
        assert (rest.to, rest.seq, len(rest.data)) == ("server", 1001, 665)


def test_a_closed_window_is_probed_until_it_opens():
    with tigers() as tcp:
        tcp.handshake(window=4).client(1, 1, b"cat")
        tcp.server(1, 5, window=0)
        assert tcp.wait(0.3) == [to_server(4, 1)]
        assert to_server(5, 1, b"r") in tcp.server(1, 5, window=100)


def test_the_fin_follows_the_held_bytes(tcp):
    tcp.client(1, 1, b"ca")
    assert tcp.client(3, 1, flags="F") == [to_server(1, 1, b"ca", "F")]
    assert tcp.server(1, 4) == [to_client(1, 4)]


def test_a_keep_alive_is_passed_on_for_the_other_end_to_answer(tcp):
    tcp.client(1, 1, b"cat")
    tcp.server(1, 6)
    assert tcp.client(3, 1, b"?") == [to_server(5, 1)]
    assert tcp.server(1, 6) == [to_client(1, 4)]


def test_a_reset_is_mapped_and_later_segments_are_reset_in_their_own_numbers(tcp):
    tcp.client(1, 1, b"cat")
    tcp.server(1, 6)
    assert tcp.client(4, None, flags="R") == [to_server(6, 1, flags="R")]
    assert tcp.server(1, 6, b"late") == [to_server(6, None, flags="R")]


def test_an_inexact_reset_is_challenged_and_inspection_goes_on(tcp):
    assert tcp.client(100, None, flags="R") == [to_client(1, 1)]
    assert tcp.client(10**6, None, flags="R") == []
    assert tcp.client(1, 1, b"cat") == [to_server(1, 1, b"tiger")]


def test_made_up_segments_carry_the_newest_timestamps():
    with tigers() as tcp:
        tcp.handshake(mss(1000) + SACK_OK + timestamp(1, 0))
        tcp.server(1, 1, options=timestamp(50, 1))
        (ack,) = tcp.client(1, 1, b"ca", options=timestamp(20, 50))
        assert options_of(ack.segment.options)[8] == struct.pack("!II", 50, 20)
        (data,) = tcp.client(3, 1, b"r", options=timestamp(10, 1))
        assert options_of(data.segment.options)[8] == struct.pack("!II", 20, 50)


def test_a_bad_checksum_is_dropped_not_repaired(tcp):
    frame = tcp.frame(0, 1, 1, b"dog")
    assert tcp.push(frame[:-1] + b"t") == []
    assert tcp.counters["bad_checksums"] == 1


def test_data_beyond_the_window_and_acks_of_unsent_data_are_dropped(tcp):
    assert tcp.client(10**6, 1, b"far") == []
    assert tcp.client(1, 500, b"early") == []
    assert tcp.counters["dropped_unacceptable"] == 2


def test_data_in_a_syn_is_left_for_the_sender_to_repeat():
    with tigers() as tcp:
        assert tcp.client(0, None, b"cat", "S") == [to_server(0, None, flags="S")]


def test_multipath_is_turned_off():
    with tigers() as tcp:
        (syn,) = tcp.client(0, None, flags="S", options=mss(1000) + b"\x1e\x04\x01\x01")
        assert set(options_of(syn.segment.options)) == {1, 2}


def test_signed_segments_are_refused():
    with tigers() as tcp:
        assert tcp.client(0, None, flags="S", options=b"\x01\x01\x13\x12" + bytes(16)) == []
        assert tcp.counters["dropped_signed"] == 1


def test_a_stray_syn_does_not_end_the_connection(tcp):
    tcp.client(1, 1, b"cat")
    assert tcp.client(5000, None, flags="S") == [to_server(5000, None, flags="S")]
    assert tcp.client(4, 1, b"cat") == [to_server(6, 1, b"tiger")]


def test_an_accepted_syn_replaces_the_connection(tcp):
    tcp.client(1, 1, b"cat")
    tcp.isn = 5000, 9000
    assert tcp.handshake().client(1, 1, b"cat") == [to_server(1, 1, b"tiger")]


def test_a_connection_is_joined_midway_where_its_receiver_is():
    with tigers() as tcp:
        assert tcp.client(104, 1, b"cat") == [to_server(103, 1)]
        assert to_client(1, 101) in tcp.server(1, 101)
        assert tcp.client(101, 1, b"catcat") == [to_server(101, 1, b"tigertiger")]


def test_stopping_resets_a_shifted_connection_and_leaves_another_alone(tcp):
    tcp.client(1, 1, b"cat")
    tcp.server(1, 6)
    assert tcp.finish() == [to_server(6, 1, flags="R"), to_client(1, 4, flags="R")]
    with tigers() as other:
        other.handshake().client(1, 1, b"dog")
        other.server(1, 4)
        assert other.finish() == []


def test_a_receiver_that_has_gone_is_given_up(tcp):
    tcp.client(1, 1, b"cat")
    assert {s.to for s in tcp.wait(600) if s.flags == "R"} == {"client", "server"}
    assert (tcp.counters["flows_lost"], tcp.counters["bytes_buffered"]) == (1, 0)


def test_growth_stops_at_the_buffer_limit():
    with Script(Replace(b"x", b"y" * 1000), live=True, limits=Limits(stream_buffer=65536)) as tcp:
        tcp.handshake()
        for n in range(60):
            tcp.client(1 + 1000 * n, 1, b"x" * 1000)
        assert tcp.counters["bytes_buffered"] < 4 * 65536


def test_under_read_nothing_is_held_changed_or_made_up():
    probe, seen = recorder()
    with Script(probe, live=True) as tcp:
        tcp.handshake()
        for frame in (
            tcp.frame(0, 3, 1, b"cd"),
            tcp.frame(0, 1, 1, b"ab"),
            tcp.frame(0, 1, 1, b"XY"),
        ):
            assert [s.frame for s in tcp.push(frame)] == [frame]
        assert tcp.wait(600) == []
    assert seen == {(49152, True): b"abcd"}


def test_close_resets_both_ends():
    async def process(self, stream):
        async for _ in stream.find(b"cat"):
            stream.close()

    with Script(vnf(process, Access.FILTER), live=True) as tcp:
        assert tcp.handshake().client(1, 1, b"cat") == [
            to_server(1, 1, flags="R"),
            to_client(1, 4, flags="R"),
        ]


def test_a_sender_that_missed_the_last_acks_gets_one_after_the_close(tcp):
    tcp.client(1, 1, b"cat", "F")
    tcp.server(1, 7, flags="F")
    tcp.client(5, 2)
    assert tcp.client(1, 2, b"cat") == [to_server(3, 2)]
    assert tcp.server(2, 7) == [to_client(2, 5)]


def test_a_probe_with_a_byte_is_passed_on_in_case_a_window_update_was_lost():
    with tigers() as tcp:
        tcp.handshake(window=3).client(1, 1, b"dog")
        tcp.server(1, 4, window=0)
        assert to_server(3, 1) in tcp.client(4, 1, b"x")


def test_a_probe_from_a_sender_that_missed_an_ack_is_answered(tcp):
    tcp.client(1, 1, b"cat")
    tcp.server(1, 6)
    assert to_client(1, 4) in tcp.client(0, 1)


def test_a_reset_does_not_deliver_a_cut_stream_as_a_finished_one():
    async def process(self, stream):
        (await stream.read(100)).insert_after(b"THE END")

    with Script(vnf(process), live=True) as tcp:
        tcp.handshake().client(1, 1, b"half")
        assert tcp.client(5, 1, flags="R") == [to_server(1, 1, flags="R")]


def test_a_needless_retransmission_is_reported_to_its_sender(tcp):
    tcp.client(1, 1, b"cat")
    tcp.client(1, 1, b"cat")
    tcp.server(1, 6)
    assert tcp.server(1, 6, sack=[(1, 6)]) == [to_client(1, 4, sack=((1, 4),))]
    assert tcp.client(1, 1, b"cat") == [to_client(1, 4, sack=((1, 4),))]


def test_a_congestion_mark_on_held_bytes_is_not_lost(tcp):
    def sent(seq, data, tos):
        packet = Ether(tcp.frame(0, seq, 1, data))
        packet.tos = tos
        return [s.frame[15] for s in tcp.push(bytes(resealed(packet))) if s.data]

    assert [sent(1, b"c", 3), sent(2, b"ow", 2), sent(4, b"s", 2), sent(4, b"s", 2)] == [
        [],
        [3],
        [2],
        [0],
    ]
    assert tcp.server(1, 5, flags="E") == [to_client(1, 5, flags="E")]


def test_a_vnf_can_close_at_the_hold_timeout_or_on_a_late_match():
    async def process(self, stream):
        async for match in stream.find(b"cat"):
            if match.late:
                stream.close()

    with Script(vnf(process, on_hold_limit="close"), live=True) as tcp:
        tcp.handshake().client(1, 1, b"ca")
        assert [(s.data, s.flags) for s in tcp.wait(6)] == [(b"", "R")] * 2
    with Script(vnf(process), live=True) as tcp:
        tcp.handshake().client(1, 1, b"ca")
        tcp.wait(5.1)
        assert {(s.data, s.flags) for s in tcp.client(3, 1, b"t")} == {(b"", "R")}


def test_of_conflicting_bytes_behind_a_hole_the_inspected_ones_go_out(tcp):
    tcp.client(2, 1, b"ow")
    tcp.client(2, 1, b"at!")
    assert b"".join(s.data for s in tcp.client(1, 1, b"c")) == b"cow!"


TRICKS = {
    "reset": lambda tcp: tcp.client(3, 1, flags="R"),
    "fin": lambda tcp: tcp.client(3, 1, flags="F"),
    "early fin": lambda tcp: tcp.client(4, 1, flags="F"),
    "syn": lambda tcp: tcp.client(9000, None, flags="S"),
    "beyond the window": lambda tcp: tcp.client(13, 1, b"junk"),
    "no ack flag": lambda tcp: tcp.client(3, None, b"junk"),
    "bad checksum": lambda tcp: tcp.push(tcp.frame(0, 3, 1, b"junk")[:-1] + b"!"),
}


@pytest.mark.parametrize("trick", TRICKS)
def test_what_a_receiver_ignores_does_not_blind_a_reader(trick):
    probe, seen = recorder()
    with Script(probe, live=True) as tcp:
        tcp.handshake(window=10).client(1, 1, b"ab")
        assert len(TRICKS[trick](tcp)) == 1
        tcp.client(3, 1, b"cdefghij")
        tcp.server(1, 11)
        tcp.wait(100)
        tcp.client(11, 1, b"kl")
        tcp.client(13, 1, b"mnop")
    assert seen == {(49152, True): b"abcdefghijklmnop"}


def test_damaged_flags_do_not_decide_who_the_client_is():
    with Script(Replace(b"cat", b"tiger").on(TCP(side="client")), live=True) as tcp:
        assert tcp.push(tcp.frame(0, 1, 1, b"cat", flags="S")[:-1] + b"r") == []
        tcp.client(1, 1)
        tcp.server(1, 1)
        assert tcp.client(1, 1, b"cat") == [to_server(1, 1, b"tiger")]


def test_the_loss_of_a_small_tail_is_repaired_without_the_sender():
    with tigers() as tcp:
        tcp.handshake()
        assert [len(s.data) for s in tcp.client(1, 1, b"cat".ljust(1000))] == [1000, 2]
        tcp.client(1001, 1, b"." * 1000)
        tcp.server(1, 1001)
        answers = tcp.server(1, 1001, sack=[(1003, 2003)])
        assert to_client(1, 2001) in answers
        assert to_server(1001, 1, b"  ") in answers + tcp.wait(1)


def test_a_late_copy_of_the_syn_does_not_undo_the_handshake():
    with Script(Replace(b"cat", b""), live=True) as tcp:
        tcp.client(0, None, flags="S")
        tcp.server(0, 1, flags="S")
        tcp.client(0, None, flags="S")
        tcp.client(1, 1)
        assert to_client(1, 4) in tcp.client(1, 1, b"cat")


def test_one_ack_answers_segments_that_queue_for_the_box(tcp):
    assert tcp.push(tcp.frame(0, 1, 1, b"one cat."), more=True) == [to_server(1, 1, b"one tiger.")]
    assert tcp.server(1, 11) == []
    assert tcp.client(9, 1, b"two") == [to_server(11, 1, b"two")]
    assert tcp.server(1, 14) == [to_client(1, 12)]


def test_the_ack_comes_anyway_if_the_next_segment_does_not(tcp):
    tcp.push(tcp.frame(0, 1, 1, b"one cat."), more=True)
    assert tcp.server(1, 11) + tcp.wait(0.039) == []
    assert tcp.wait(0.002) == [to_client(1, 9)]
    assert tcp.wait(100) == []


def test_news_of_a_loss_is_never_put_off(tcp):
    for seq in 1, 501:
        tcp.push(tcp.frame(0, seq, 1, b"x" * 500), more=True)
    (ack,) = tcp.server(1, 1, sack=[(501, 1001)])
    assert (ack.ack, bool(ack.sack)) == (1, True)
