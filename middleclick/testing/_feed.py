"""Sends a scripted conversation through a chain."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from middleclick._chain import Chain, vnfs_in
from middleclick._events import Event
from middleclick._patterns import BytesLike, as_bytes
from middleclick._plan import compile_chain
from middleclick._vnf import VNF
from middleclick.testing._box import Box, Sent
from middleclick.testing._frames import ACK, FIN, PSH, RST, SYN, Endpoint, Segment, build, read
from middleclick.testing._route import endpoints_for

_LARGEST_SEGMENT = 60000
_ISN = 1_000, 2_000_000
_START = 1_700_000_000 * 10**9


@dataclass(frozen=True)
class Turn:
    from_client: bool
    chunks: tuple[bytes, ...]


def client(*chunks: BytesLike) -> Turn:
    """The client sends these chunks, each in a segment of its own."""
    return Turn(True, tuple(as_bytes(chunk, "a chunk") for chunk in chunks))


def server(*chunks: BytesLike) -> Turn:
    """The server sends these chunks, each in a segment of its own."""
    return Turn(False, client(*chunks).chunks)


@dataclass(frozen=True)
class Outcome:
    """What came of a conversation."""

    to_server: bytes
    to_client: bytes
    events: list[Event]
    reset: bool
    """True if the chain closed the connection."""


def record(turns: Iterable[Turn], ends: tuple[Endpoint, Endpoint]) -> Iterator[tuple[int, bytes]]:
    """The times and frames of a whole connection, as a capture would show them."""
    seq = list(_ISN)

    def send(side: int, flags: int, payload: bytes = b"") -> bytes:
        segment = Segment(seq[side], seq[1 - side] if flags & ACK else 0, flags, payload)
        seq[side] += len(payload) + bool(flags & (SYN | FIN))
        return build(ends[side], ends[1 - side], segment)

    def frames() -> Iterator[bytes]:
        yield from (send(0, SYN), send(1, SYN | ACK), send(0, ACK))
        for turn in turns:
            side = 0 if turn.from_client else 1
            for chunk in turn.chunks:
                for at in range(0, len(chunk), _LARGEST_SEGMENT):
                    yield send(side, PSH | ACK, chunk[at : at + _LARGEST_SEGMENT])
                    yield send(1 - side, ACK)
        yield from (send(0, FIN | ACK), send(1, FIN | ACK), send(0, ACK))

    return ((_START + 1000 * tick, frame) for tick, frame in enumerate(frames()))


def converse(chain: Chain | VNF, *turns: Turn, port: int | None = None) -> Outcome:
    """Plays one TCP connection through a chain or a VNF, with the client on the inside.

    The addresses and ports are chosen to match the VNFs' filters, unless `port` gives the server's.
    An exception in a VNF is raised here.
    """
    chain = Chain(chain)
    ends = endpoints_for(compile_chain(chain, live=False), port)
    sent: list[Sent] = []
    with Box(chain, live=False) as box:
        for time, frame in record(turns, ends):
            sent += box.push(frame, 0, time)
        sent += box.finish()
        if error := box.engine.first_fault:
            raise error
    segments = [(side, read(frame)) for side, _, frame in sent]
    to_server, to_client = (b"".join(s.payload for by, s in segments if by == n) for n in (0, 1))
    return Outcome(to_server, to_client, box.events, any(s.flags & RST for _, s in segments))


def feed(
    chain: Chain | VNF,
    chunks: BytesLike | Iterable[BytesLike],
    *,
    from_client: bool | None = None,
    port: int | None = None,
) -> bytes:
    """Sends `chunks` one way through a chain or a VNF, and returns what the other end gets.

    The client sends them, unless `from_client` is False or every VNF wants only the server's side.
    """
    if from_client is None:
        from_client = any(vnf.context.side != "server" for vnf in vnfs_in(Chain(chain)._items))
    pieces = [chunks] if isinstance(chunks, BytesLike | str) else chunks
    outcome = converse(chain, (client if from_client else server)(*pieces), port=port)
    return outcome.to_server if from_client else outcome.to_client
