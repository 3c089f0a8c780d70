"""Lets each pair of hosts send 1,000 UDP packets, whatever the ports."""

from middleclick import Access, Chain, PacketVNF, Scratchpad, u64
from middleclick.contexts import IP


class PairQuota(PacketVNF):
    context = IP("udp")
    session = ("ip.src", "ip.dst")
    access = Access.FILTER

    class State(Scratchpad):
        packets: u64

    def process(self, batch):
        for packet in batch:
            batch.state.packets += 1
            if batch.state.packets > 1000:
                packet.drop()


chain = Chain(PairQuota())
