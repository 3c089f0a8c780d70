"""A piece of a stream, while a VNF looks at it. native/python/span.c has the hot half."""

from typing import NoReturn

from middleclick import _glue
from middleclick._errors import ExpiredError
from middleclick._native import ffi, lib
from middleclick._patterns import as_bytes
from middleclick._record import Value


class PacketHeader(Value):
    """The header of a packet as its sender wrote it. The TCP fields are 0 in other packets."""

    time: float
    src: str
    dst: str
    sport: int
    dport: int
    ttl: int
    length: int
    """Of its payload."""
    seq: int
    ack: int
    flags: int
    window: int


class Span(_glue.Span):
    """Bytes of a stream. They are held back, and can be edited, until the VNF next awaits.

    `len(span)` and `bytes(span)` are of the bytes as they came, also after `replace`, `remove`,
    `insert_before` or `insert_after`. `offset` is where they start in the stream as this VNF sees
    it. `late` is True if the first of them were released at the hold timeout; then only
    `insert_after` has any effect.
    """

    __slots__ = ()

    def __repr__(self) -> str:
        try:
            return f"<Span of {len(self)} bytes at offset {self.offset}>"
        except ExpiredError:
            return "<Span, expired>"

    @property
    def data(self) -> memoryview:
        """The bytes, read-only. The view is of a copy, so it can never reach freed memory."""
        return memoryview(bytes(self))

    @property
    def packets(self) -> tuple[PacketHeader, ...]:
        """The headers of the packets that brought these bytes."""
        if not len(self):
            return ()
        flow, reader = self._stream.flow, ffi.cast("mc_reader *", self._stream._reader)
        ends = [(flow.client_ip, flow.client_port), (flow.server_ip, flow.server_port)]
        (src, sport), (dst, dport) = ends if self._stream.from_client else ends[::-1]
        h = ffi.new("mc_header *")
        found: list[PacketHeader] = []
        while lib.mc_reader_header(reader, len(found), h):
            tcp = h.seq, h.ack, h.flags, h.window
            found.append(PacketHeader(h.time / 1e9, src, dst, sport, dport, h.ttl, h.length, *tcp))
        return tuple(found)

    # The native half calls these.

    _as_bytes = staticmethod(as_bytes)

    def _expire(self) -> NoReturn:
        raise ExpiredError("this span went on when the VNF awaited; keep bytes(span) for later")
