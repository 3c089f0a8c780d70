"""Stream VNFs on single packets, and frames that are not what they claim."""

import random

import pytest
from scapy.layers.inet import ICMP, UDP
from scapy.layers.inet import IP as IPv4
from scapy.layers.inet import TCP as Tcp
from scapy.layers.inet6 import ICMPv6EchoRequest, IPv6, IPv6ExtHdrDestOpt
from scapy.layers.l2 import Dot1AD, Dot1Q

from middleclick import AccessError, Chain
from middleclick.contexts import IP
from middleclick.testing import feed
from middleclick.testing._box import Box
from middleclick.vnfs import Replace
from support.packets import ETHER, V4, V6, through
from support.vnfs import recorder

CARRIERS = [
    ETHER / V4 / UDP(sport=5, dport=6),
    ETHER / Dot1AD() / Dot1Q(vlan=7) / V4 / ICMP(id=1),
    ETHER / Dot1Q(vlan=7) / V6 / IPv6ExtHdrDestOpt() / UDP(sport=5, dport=6),
]


@pytest.mark.parametrize("headers", CARRIERS, ids=lambda p: p.summary())
def test_an_edit_repairs_lengths_and_checksums(headers):
    chain = Chain(Replace(b"cat", b"tiger").on(IP()))
    assert through(chain, [headers / b"a cat", headers / b"ca", headers / b"t"]) == [
        bytes(headers / text) for text in (b"a tiger", b"ca", b"t")
    ]


def test_the_filter_tests_each_packet():
    chain = Chain(Replace(b"cat", b"dog").on(IP("icmp6 and dst host 2001:db8::2")))
    back = IPv6(src=V6.dst, dst=V6.src)
    sent = [ETHER / ip / ICMPv6EchoRequest(data=b"cat") for ip in (V6, back)]
    assert through(chain, sent) == [
        bytes(ETHER / V6 / ICMPv6EchoRequest(data=b"dog")),
        bytes(sent[1]),
    ]


def test_resizing_tcp_needs_the_tcp_context():
    assert feed(Replace(b"cat", b"dog").on(IP()), b"cat") == b"dog"
    with pytest.raises(AccessError, match=r"use context = TCP\(\)"):
        feed(Replace(b"cat", b"tiger").on(IP()), b"cat")


@pytest.mark.parametrize(
    "frame",
    [
        b"",
        bytes(ETHER / V4)[:20],
        bytes(ETHER / IPv4(ihl=3)),
        bytes(ETHER / IPv4(len=10) / UDP()),
        bytes(ETHER / V4 / Tcp(dataofs=2)),
        bytes(ETHER / V4 / Tcp(dataofs=15)),
        bytes(ETHER / V6 / IPv6ExtHdrDestOpt(len=200)),
        bytes(ETHER / Dot1Q())[:16],
    ],
)
def test_a_malformed_frame_is_counted_and_passes(frame):
    with Box(Chain(Replace(b"cat", b"tiger")), live=True) as box:
        assert [sent.frame for sent in box.push(frame, 0, 0)] == [frame]
        assert box.engine.counters()["malformed"] == 1


@pytest.mark.parametrize("live", [False, True])
def test_mangled_frames_pass_a_read_chain_unchanged(live):
    rng = random.Random(1)
    seeds = [bytes(p / b"cat") for p in (*CARRIERS, ETHER / V4 / Tcp(options=[("MSS", 9)]))]
    with Box(Chain(recorder()[0], recorder(context=IP())[0]), live=live) as box:
        for time in range(5000):
            frame = bytearray(rng.choice(seeds)[: rng.choice([None, rng.randrange(90)])])
            for _ in range(rng.randrange(4) * bool(frame)):
                frame[rng.randrange(len(frame))] = rng.randrange(256)
            assert [sent.frame for sent in box.push(bytes(frame), 0, time)] == [frame]
