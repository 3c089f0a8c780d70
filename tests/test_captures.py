"""Real captures through READ and editing chains, with tshark as the judge."""

import functools

import pytest
from scapy.utils import RawPcapReader

from middleclick import Chain, Limits, replay
from middleclick.contexts import IP
from middleclick.vnfs import NAT, Firewall, RateLimiter, Replace, WordMatcher
from support import tshark
from support.tools import CAPTURES
from support.vnfs import recorder

each_capture = pytest.mark.parametrize("capture", CAPTURES, ids=lambda path: path.name)
# TCP inside a tunnel is not TCP to the chain.
PLAIN_TCP = "tcp && !icmp && !icmpv6 && !vxlan"


@functools.cache
def original(capture):
    return tshark.analyse(capture, PLAIN_TCP)


def records(path):
    with RawPcapReader(str(path)) as reader:
        return list(reader)


@each_capture
def test_a_read_chain_changes_no_frame_and_sees_what_tshark_follows(capture, tmp_path):
    (streams, seen), (packets, _) = recorder(), recorder(context=IP())
    summary = replay(Chain(streams, packets), capture, tmp_path / "out")
    assert records(tmp_path / "out") == records(capture)
    assert summary.counters["frames_out"] == len(records(capture))
    assert summary.counters["vnf_errors"] == 0
    assert set(original(capture).streams.values()) <= set(seen.values())


@each_capture
@pytest.mark.parametrize(("old", "new"), [(b"e", b"[e]"), (b"\r\n", b"")], ids=["grow", "shrink"])
def test_edited_streams_equal_bytes_replace(capture, old, new, tmp_path):
    replay(Chain(Replace(old, new)), capture, tmp_path / "out")
    before, after = original(capture), tshark.analyse(tmp_path / "out", PLAIN_TCP)
    for ends, data in before.streams.items():
        assert after.streams.get(ends, b"") == data.replace(old, new), ends
    assert after.counts["bad"] == 0
    assert after.counts["lost"] <= before.counts["lost"]
    assert after.counts["unseen"] <= before.counts["unseen"]


@each_capture
@pytest.mark.parametrize("flows", [2, 1000])
def test_every_frame_that_goes_in_comes_out_or_is_counted(capture, flows):
    chain = Chain(
        Firewall(["drop udp port 53", "drop len > 1400"], stateful=True),
        RateLimiter(packets_per_second=20),
        WordMatcher(b"HTTP", mode="close").on(IP()),
        NAT("198.51.100.2"),
    )
    counters = replay(chain, capture, limits=Limits(flows=flows)).counters
    dropped = sum(count for name, count in counters.items() if name.startswith("dropped_"))
    assert counters["frames_in"] == counters["frames_out"] + dropped
