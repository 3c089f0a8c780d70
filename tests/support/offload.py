"""Random chains and traffic, through a switch and its box and through the engine alone."""

import itertools
import random
from pathlib import Path

from scapy.contrib.mpls import MPLS
from scapy.layers.inet import ICMP, IP, TCP, UDP, fragment
from scapy.layers.inet6 import ICMPv6DestUnreach, IPv6ExtHdrHopByHop
from scapy.layers.l2 import Dot1AD, Dot1Q, Ether

from middleclick import ChainError, load_chain
from middleclick.testing._box import Box
from support import filters
from support.ovs import Taps
from support.tools import IMPORTS

SOURCES = [bytes.fromhex(mac.replace(":", "")) for mac in filters.MACS[:2]]
HEAD = f"""
def ours(packet):
    return bytes(packet)[6:12] in {SOURCES}

class Mark(PacketVNF):
    def __init__(self, name, context):
        self.name, self.context = name, context

    def count(self, batch):
        return 0

    def process(self, batch):
        for packet in filter(ours, batch):
            # Without the transport's checksum, which a live box can leave to the kernel.
            count, frame = self.count(batch), bytes(packet)[:40] + len(packet).to_bytes(2)
            client = bool(count and packet.from_client)
            self.emit("saw", by=self.name, frame=frame.hex(), count=count, client=client)

class Count(Mark):
    class State(Scratchpad):
        packets: u64

    def count(self, batch):
        batch.state.packets += 1
        return batch.state.packets

class Move(Mark):
    access = Access.WRITE

    def process(self, batch):
        for packet in batch:
            if packet.dport is not None:
                packet.dport = 53
"""


def _filter(rng):
    vlan = rng.choice(["vlan", "vlan 7", "not vlan", "vlan 0 or vlan 9", "vlan 9 and vlan 7"])
    usual = rng.choice(["port", "dst port", "src port"]) + f" {rng.choice(filters.PORTS)}"
    return rng.choice([vlan, usual, usual, *(filters.expression(rng, n) for n in (0, 0, 1, 1, 2))])


def _vnf(rng, names, depth):
    name, test, other = next(names), _filter(rng), _filter(rng)
    rules = [f"{rng.choice(['allow', 'drop'])} {_filter(rng)}" for _ in range(rng.randint(1, 8))]
    rules = [f"allow {Taps.BARRIER}", *rules]
    default = rng.choice(["allow", "allow", "drop"])
    context = f"{rng.choice(['IP', 'TCP', 'UDP'])}({test!r})"
    if depth and rng.random() < 0.25:
        first, second, rest = (_row(rng, names, depth - 1, 2) for _ in range(3))
        rest = rng.choice([rest, "", "Drop()"])
        branches = f"{Taps.BARRIER!r}: [], {test!r}: [{first}], {other!r}: [{second}]"
        return f"Switch({{{branches}}}, default=[{rest}])"
    return rng.choice(
        [
            *[f"Firewall({rules}, default={default!r})"] * 3,
            f"Firewall({rules}, default={default!r}, stateful=True)",
            f"Drop().on({context})",
            f"Mark({name}, {context})",
            f"Mark({name}, Ethernet({test!r}))",
            f"Mark({name}, IP({test!r}, side='server'))",
            *[f"Count({name}, {context})"] * 2,
            f"Move({name}, IP({f'udp and ({test})'!r}))",
            f"Replace(b'cat', b'tiger').on(TCP({test!r}))",
            f"Replace(b'cat', b'tiger').on(UDP({test!r}))",
        ]
    )


def _row(rng, names, depth, most):
    return ", ".join(_vnf(rng, names, depth) for _ in range(rng.randint(depth // 2, most)))


def write(path, row):
    path.write_text(
        f"{IMPORTS}{HEAD}\nchain = Chain(Mark(-1, Ethernet({Taps.BARRIER!r})), {row})\n"
    )
    return path


def write_chain(rng, path):
    while True:
        try:
            with Box(load_chain(write(path, _row(rng, itertools.count(), 2, 4))), live=True):
                return path
        except ChainError:  # a filter that no traffic of its context can match, or the like
            continue


def _conversation(rng):
    """Packets, each with whether it is an answer."""
    first = filters.generated(rng)
    if TCP not in first and UDP not in first:
        return [(first, False)]
    tags = rng.choice([[]] * 8 + [[Dot1Q(vlan=7, prio=5)], [Dot1Q(vlan=0)], [Dot1AD(vlan=9)]])
    tags = rng.choice([tags] * 20 + [[Dot1Q(vlan=9), Dot1Q(vlan=7)], [MPLS()]])
    network, transport = first[1], first[TCP if TCP in first else UDP]

    def packet(back, data=b"", **fields):
        macs, ends = filters.MACS[:2], (network.src, network.dst)
        ports = transport.sport, transport.dport
        frame = Ether(src=macs[back], dst=macs[not back])
        for tag in tags:
            frame /= tag
        frame /= type(network)(src=ends[back], dst=ends[not back])
        if IP in frame:
            frame[IP].ttl, frame[IP].id = rng.choice([1, 64]), rng.randrange(65536)
        elif rng.random() < 0.1:
            frame /= IPv6ExtHdrHopByHop()
        return frame / type(transport)(
            sport=ports[back], dport=ports[not back], **fields
        ) / data, back

    data = b"a cat" + b"." * rng.randrange(80)
    if TCP in first:
        packets = [
            packet(False, flags="S", seq=0),
            packet(True, flags="SA", seq=0, ack=1),
            packet(False, flags="A", seq=1, ack=1),
            packet(False, data, flags="PA", seq=1, ack=1),
            packet(True, data, flags="PA", seq=1, ack=1),
        ][rng.choice([0, 0, 0, 3, 4]) :]
    else:
        packets = [packet(back, data) for back in (False, True, False)]
    last, back = packets[-1]
    if (luck := rng.random()) < 0.15:
        quoted, error = bytes(last[type(network)])[:60], packet(not back)[0]
        error[type(network)].remove_payload()
        packets.append(
            (error / (ICMP(type=3) if IP in last else ICMPv6DestUnreach()) / quoted, not back)
        )
    elif luck < 0.3 and IP in last:
        packets[-1:] = [(piece, back) for piece in fragment(last, 24)]
    elif luck < 0.35:
        packets.append((bytes(last)[: rng.randrange(22, len(last))], back))
    return [(first, False)] * (rng.random() < 0.2) + packets


def traffic(rng, count):
    """Bursts of frames, each with its side. The switch can change the order within a burst, so
    their frames are of different conversations."""
    script = []
    for _ in range(0, count, 10):
        talks = [(_conversation(rng), rng.randrange(2)) for _ in range(10)]
        for turn in range(max(len(packets) for packets, _ in talks)):
            now = [(p[turn][0], side ^ p[turn][1]) for p, side in talks if turn < len(p)]
            script += [([bytes(f) for f, own in now if own == side], side) for side in (0, 1)]
    return script


def _seen(events):
    return sorted((e["by"], e["frame"], e["count"], e["client"]) for e in events if "by" in e)


def alone(chain_file, script):
    arrived = [[], []]
    with Box(load_chain(chain_file), live=True) as box:
        for number, (frame, side) in enumerate((f, s) for burst, s in script for f in burst):
            for sent in box.push(frame, side, 10**18 + number):
                arrived[not sent.side] += [sent.frame] * (sent.frame[6:12] in SOURCES)
        box.finish()  # VNFs see the resets with which a box stops
        return arrived, _seen(box.events)


def compare_random(switch, taps, seed):
    rng = random.Random(seed)
    chain_file = write_chain(rng, Path(switch.lab.folder, f"chain{seed}.py"))
    return compare(switch, taps, chain_file, traffic(rng, 120))


def compare(switch, taps, chain_file, script):
    """Returns the box's counters."""
    switch.apply(chain_file, forget=True)
    switch.settle()
    box = switch.run(chain_file)
    expected, seen = alone(chain_file, script)
    box.agreed()
    taps.take()  # the resets of the box before
    for burst, side in script:
        taps.send(burst, side)
    arrived = taps.take()
    box.control.flows()  # after which its counters are up to date
    counters = box.counters
    box.stop()
    # Frames that go round the box overtake the others.
    for side in 0, 1:
        assert sorted(arrived[side]) == sorted(expected[side]), chain_file.name
    assert _seen(box.events) == seen, chain_file.name
    assert not counters["vnf_errors"], box.log
    return counters
