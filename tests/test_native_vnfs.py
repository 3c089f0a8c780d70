"""The stateful firewall, the counters, the rate limiter, and a full flow table."""

import zlib
from collections import Counter

import pytest
from scapy.layers.inet import ICMP

from middleclick import Chain, ChainError, Limits, replay
from middleclick.vnfs import NAT, Firewall, FlowCounter, PayloadChecksum, RateLimiter, Replace
from support import tshark
from support.packets import V4, Bench, answer, ip, tcp, udp
from support.tools import ROOT


def test_a_stateful_firewall_lets_in_only_what_belongs_to_an_allowed_flow():
    with Bench(
        Firewall(["allow dst port 80 or 6000"], default="drop", stateful=True), live=True
    ) as box:
        error = ip("203.0.113.1", V4.src) / ICMP(type=11) / bytes(udp()[1])
        inbound = answer(tcp("SA")), answer(tcp("A")), answer(udp()), error
        assert [len(box.send(packet, 1)) for packet in inbound] == [0] * 4
        assert box.counters["flows_open"] == 0
        assert len(box.send(tcp("S")) + box.send(udp())) == 2
        assert [len(box.send(packet, 1)) for packet in inbound] == [1] * 4
        box.send(tcp("R"))
        assert box.send(answer(tcp("S")), 1) == []
        box.wait(301)
        assert box.send(answer(udp()), 1) == []


@pytest.mark.parametrize("name", ["web.pcap", "web-ipv6-lossy.pcap"])
def test_flow_records_and_checksums_agree_with_tshark(name):
    capture, events = ROOT / "traces" / name, []
    replay(Chain(FlowCounter(), PayloadChecksum()), capture, events=events.append)
    record, sums = (event for event in events if event["flow"]["protocol"] == "tcp")
    frames = tshark.fields(capture, "tcp.dstport", "frame.len", "frame.time_epoch", where="tcp")
    to_server = [int(size) for port, size, _ in frames if port == "80"]
    assert (record["client_packets"], record["client_bytes"]) == (len(to_server), sum(to_server))
    assert (record["packets"], record["bytes"]) == (len(frames), sum(int(f[1]) for f in frames))
    assert record["end"] - record["start"] == pytest.approx(
        float(frames[-1][2]) - float(frames[0][2]), abs=1e-5
    )
    request, reply = sorted(tshark.analyse(capture).streams.values(), key=len)
    assert (sums["client_crc32"], sums["server_crc32"]) == (zlib.crc32(request), zlib.crc32(reply))
    assert sums["complete"]


def test_a_reused_port_is_a_new_record():
    with Bench(FlowCounter()) as box:
        for packet in [tcp("S"), answer(tcp("RA"))] * 2:
            box.send(packet)
        box.finish()
        assert [event["packets"] for event in box.events] == [2, 2]


@pytest.mark.parametrize("rate", [{"packets_per_second": 10}, {"bits_per_second": 10 * 42 * 8}])
def test_the_rate_limiter_passes_its_burst_and_then_its_rate(rate):
    senders = [bytes(udp(src=f"192.0.2.{n}")) for n in (7, 8)]
    passed = Counter()
    with Bench(RateLimiter(**rate, burst=2, session=("ip.src",))) as box:
        for _ in range(1000):
            passed.update(p[1].src for frame in senders for p in box.send(frame))
            box.wait(0.01)
    assert passed == {"192.0.2.7": 120, "192.0.2.8": 120}


def test_a_rate_is_needed():
    with pytest.raises(ChainError, match="needs packets_per_second"):
        RateLimiter()


@pytest.mark.parametrize("extra", [[], [NAT("198.51.100.1")]], ids=["plain", "nat"])
def test_under_a_syn_flood_established_flows_are_unharmed_and_new_ones_get_in(extra):
    with Bench(Replace(b"cat", b"tiger"), *extra, live=True, limits=Limits(flows=100)) as box:

        def connect(port):
            (syn,) = box.send(tcp("S", sport=port, seq=0))
            box.send(answer(syn, flags="SA", seq=0, ack=1), 1)
            box.send(tcp("A", sport=port, seq=1, ack=1))

        connect(1)
        flood = [bytes(tcp("S", sport=port)) for port in range(1000, 1500)]
        for frame in flood:
            assert len(box.send(frame)) == 1
        connect(2)
        for port in 1, 2:
            assert box.send(tcp("A", b"cat", sport=port, seq=1, ack=1))[0].load == b"tiger"
        assert box.counters["flows_open"] <= 100
        assert box.counters["flows_evicted"] >= 400
