"""Real captures through READ and editing chains, with tshark as the judge."""

import functools

import pytest
from scapy.utils import RawPcapReader

from middleclick import Chain, replay
from middleclick.contexts import IP
from middleclick.vnfs import Replace
from support import tshark
from support.tools import CAPTURES
from support.vnfs import recorder

each_capture = pytest.mark.parametrize("capture", CAPTURES, ids=lambda path: path.name)
# TCP inside MPLS or a tunnel is not TCP to the chain.
PLAIN_TCP = "tcp && !icmp && !icmpv6 && !mpls && !vxlan"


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
