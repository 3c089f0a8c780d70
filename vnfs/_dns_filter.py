from typing import Any

from middleclick import Access, Batch, PacketVNF, Stream, StreamVNF
from middleclick.contexts import TCP, UDP
from middleclick.vnfs._block_list import BlockList, Listing


def _blocked(listed: BlockList, data: bytes) -> tuple[Any, str | None]:
    """The message, and a listed name that it asks for or leads to."""
    import dpkt  # type: ignore[import-untyped]

    # The questions are read on their own, so that a damaged record after them cannot hide them.
    message, names = None, []
    for attempt in data[:6] + bytes(6) + data[12:], data:
        try:
            message = dpkt.dns.DNS(attempt)
        except Exception:  # dpkt raises many kinds for damaged input
            break
        names = [q.name for q in message.qd] + [r.cname for r in message.an if hasattr(r, "cname")]
    return message, next(filter(listed.blocks, names), None)


class DNSFilter(Listing, PacketVNF):
    """Answers queries for listed names with "no such name", and so too answers that lead to one."""

    context = UDP("dst port 53")
    access = Access.RESIZE

    def process(self, batch: Batch) -> None:
        for packet in batch:
            message, name = _blocked(self.listed, packet.payload)
            if name is None:
                continue
            self.emit("blocked", host=name)
            message.an, message.ns, message.ar = [], [], []
            message.qr, message.ra, message.rcode = 1, 1, 3
            if packet.from_client:
                packet.reply(bytes(message))
                packet.drop()
            else:
                packet.payload = bytes(message)


class TCPDNSFilter(Listing, StreamVNF):
    """Resets a DNS connection that asks for a listed name, or is answered with one."""

    context = TCP("dst port 53")
    access = Access.FILTER

    async def process(self, stream: Stream) -> None:
        while length := bytes(await stream.read(2)):
            _, name = _blocked(self.listed, bytes(await stream.read(int.from_bytes(length))))
            if name is not None:
                self.emit("blocked", host=name)
                return stream.close()
