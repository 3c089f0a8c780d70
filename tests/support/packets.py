"""Single packets, built with scapy."""

from scapy.layers.inet import IP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Ether

from middleclick.testing._box import Box

ETHER = Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02")
V4 = IP(src="192.0.2.1", dst="192.0.2.2")
V6 = IPv6(src="2001:db8::1", dst="2001:db8::2")


def through(chain, packets, live=False, side=0):
    """The frames that come out of a chain."""
    with Box(chain, live=live) as box:
        sent = [out for n, packet in enumerate(packets) for out in box.push(bytes(packet), side, n)]
        return [out.frame for out in sent + box.finish()]
