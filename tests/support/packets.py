"""Single packets, built with scapy."""

from scapy.layers.inet import IP, TCP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Ether

from middleclick import Chain
from middleclick.testing._box import Box

ETHER = Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02")
V4 = IP(src="192.0.2.1", dst="192.0.2.2")
V6 = IPv6(src="2001:db8::1", dst="2001:db8::2")


def ip(src, dst):
    return ETHER / (IPv6 if ":" in src else IP)(src=src, dst=dst)


def udp(data=b"", src=V4.src, dst=V4.dst, sport=5000, dport=6000):
    return ip(src, dst) / UDP(sport=sport, dport=dport) / data


def tcp(flags, data=b"", src=V4.src, dst=V4.dst, sport=5000, dport=80, **more):
    return ip(src, dst) / TCP(flags=flags, sport=sport, dport=dport, **more) / data


def answer(packet, **changes):
    """The same packet the other way."""
    back = Ether(bytes(packet))
    back.src, back.dst = back.dst, back.src
    network = back[IP if IP in back else IPv6]
    network.src, network.dst = network.dst, network.src
    network.sport, network.dport = network.dport, network.sport
    for name, value in changes.items():
        setattr(network.payload, name, value)
    return resealed(back)


def resealed(packet):
    """With the checksums that scapy computes."""
    packet = Ether(bytes(packet))
    for layer in packet.iterpayloads():
        for name in {"chksum", "cksum"} & set(layer.fields):
            delattr(layer, name)
    return Ether(bytes(packet))


class Bench(Box):
    """A box that takes and gives scapy packets, and keeps the time."""

    now = 10**18

    def __init__(self, *vnfs, live=False, **options):
        super().__init__(Chain(*vnfs), live=live, **options)

    def send(self, packet, side=0):
        self.now += 1000
        self.last = self.push(bytes(packet), side, self.now)
        return [Ether(sent.frame) for sent in self.last]

    def wait(self, seconds):
        self.now += int(seconds * 1e9)
        return [Ether(sent.frame) for sent in self.advance(self.now)]

    @property
    def counters(self):
        return self.engine.counters()


def frames(packets):
    return [bytes(packet) for packet in packets]


def through(chain, packets, live=False, side=0):
    """The frames that come out of a chain."""
    with Box(chain, live=live) as box:
        sent = [out for n, packet in enumerate(packets) for out in box.push(bytes(packet), side, n)]
        return [out.frame for out in sent + box.finish()]
