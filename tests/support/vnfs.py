"""VNFs made on the spot."""

from middleclick import Access, PacketVNF, StreamVNF
from middleclick.contexts import IP, TCP


def vnf(process, access=Access.RESIZE, **declarations):
    """A VNF whose `process` is the given coroutine function of (self, stream)."""
    body = {"context": TCP(), "access": access, "process": process, **declarations}
    return type("Probe", (StreamVNF,), body)()


def packet_vnf(each, access=Access.RESIZE, **declarations):
    """A VNF that calls `each(packet, batch)`."""

    def process(self, batch):
        for packet in batch:
            each(packet, batch)

    body = {"context": IP(), "access": access, "process": process, **declarations}
    return type("Probe", (PacketVNF,), body)()


def recorder(**declarations):
    """A READ VNF, and the bytes that it saw by (client port, from client)."""
    seen = {}

    async def process(self, stream):
        async for span in stream:
            key = stream.flow.client_port, stream.from_client
            seen[key] = seen.get(key, b"") + bytes(span)

    return vnf(process, Access.READ, **declarations), seen


def cut(rng, data, most=None):
    """The data in random pieces."""
    most = most or rng.choice([1, 2, 5, 40, 1500])
    pieces = []
    while data:
        size = rng.randint(1, most)
        pieces.append(data[:size])
        data = data[size:]
    return pieces
