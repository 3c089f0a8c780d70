"""Contexts that are written in Python, on top of another context."""

from collections.abc import Awaitable, Callable, Coroutine
from typing import TYPE_CHECKING, Any, ClassVar

from middleclick import _glue
from middleclick._context import Context, Side
from middleclick._errors import ChainError
from middleclick._native import ffi, lib
from middleclick._patterns import BytesLike, Pattern, as_bytes
from middleclick._span import Span
from middleclick._stream import Stream
from middleclick._vnf import Access, is_async

if TYPE_CHECKING:
    from middleclick._flow import Flow

Process = Callable[[Any], Coroutine[Any, Any, None]]
Bind = Callable[[Process, type[_glue.Stream]], Any]
"""Makes the native binding that runs a coroutine function as the VNF at hand."""


class Layer(Context):
    """Subclass it to write a context: set `below`, and write `frame`.

    `Mine(filter, side)` passes both to the context below. `Mine(over=context)` names that outright.
    """

    below: ClassVar[type[Context]]

    def __init__(
        self, filter: str | None = None, side: Side | None = None, *, over: Context | None = None
    ) -> None:
        name = type(self).__name__
        if not is_async(self.frame) or type(self).frame is Layer.frame:
            raise ChainError(f"{name} needs async def frame(self, carrier)")
        if over is None and not hasattr(self, "below"):
            raise ChainError(f"{name} needs the context that it sits on, such as below = TCP")
        if side not in (None, "client", "server"):
            raise ChainError(f'side must be "client" or "server", not {side!r}')
        self._over = over or self.below(filter)
        if self._over._layer is None:
            raise ChainError(f"{self._over!r} has no streams for {name} to sit on")
        self.filter, self.side, self._test = self._over.filter, side, self._over._test
        self._layer, self._per_packet = self._over._layer, self._over._per_packet

    async def frame(self, carrier: "Carrier") -> None:
        """Runs for each stream of the context below. It reads that, hands each message's content to
        the VNF, and writes the result with its framing repaired. After it, the rest passes."""

    @property
    def _base(self) -> Context:
        return self._over._base

    def _carry(
        self, process: Process, bind: Bind, access: Access
    ) -> tuple[Process, type[_glue.Stream]]:
        starting: list[dict[str, Any]] = []

        def start(stream: LayerStream) -> Coroutine[Any, Any, None]:
            stream.message = starting.pop()
            return process(stream)

        inner = bind(start, LayerStream)

        async def run(stream: Stream) -> None:
            wanted = self.side != ("server" if stream.from_client else "client")
            carrier = Carrier(stream, self, inner if wanted else None, starting, access)
            try:
                carrier._span = await stream.read(0)
                await self.frame(carrier)
            finally:
                for message in list(carrier._open):
                    message._free()

        return self._over._carry(run, bind, Access.RESIZE if access else Access.READ)


class LayerStream(Stream):
    """One message of a `Layer`. `message` is what the layer says about it."""

    __slots__ = ("message",)
    message: dict[str, Any]


class Carrier:
    """One stream of the context below, as a layer's `frame` has it.

    What is read is taken out of the stream, and only what is written goes on. Where the VNF only
    reads, `edits` is False: the stream goes on as it is, and writing does nothing.
    """

    def __init__(
        self,
        stream: Stream,
        layer: Layer,
        binding: Any,
        starting: list[dict[str, Any]],
        access: Access,
    ) -> None:
        self.edits = access > Access.READ
        self.from_client = stream.from_client
        self.shared = stream._session.notes(layer)
        """A dict that both directions of the connection have."""
        self._stream, self._binding, self._starting, self._access = (
            stream,
            binding,
            starting,
            access,
        )
        self._span: Span
        self._open: dict[Message, None] = {}

    @property
    def flow(self) -> "Flow":
        return self._stream.flow

    async def _take(self, coming: Awaitable[Span]) -> bytes:
        self._span = span = await coming
        if self.edits:
            span._reframe(b"", False)
        return bytes(span)

    async def read(self, n: int) -> bytes:
        """The next `n` bytes, or fewer at the end of the stream."""
        return await self._take(self._stream.read(n))

    async def read_until(self, separator: Pattern) -> bytes:
        return await self._take(self._stream.read_until(separator))

    def write(self, data: BytesLike) -> None:
        if self.edits:
            self._span._reframe(as_bytes(data, "write()"), True)

    def open(self, **about: object) -> "Message":
        """Starts the VNF on a message. It gets `about` as `stream.message`."""
        return Message(self, about)

    def whole(self, content: BytesLike, **about: object) -> bytes:
        """Runs the VNF on a complete message, and returns what it has made of it."""
        return self.open(**about).end(content)

    def close(self, reason: str) -> None:
        """For bytes that cannot be framed. It writes a `layer_error` event, and resets the
        connection unless the VNF only reads. Return from `frame` afterwards."""
        session = self._stream._session
        session.binding.vnf.emit("layer_error", reason=reason, closed=self.edits)
        session.closing |= self.edits


class Message:
    """A message that the VNF is working on."""

    def __init__(self, carrier: Carrier, about: dict[str, Any]) -> None:
        self._carrier = carrier
        self._reader = ffi.cast("mc_reader *", carrier._stream._reader)
        self._nest: Any = None
        self._ended = False
        if carrier._binding is not None:
            carrier._starting.append(about)
            if not (nest := lib.mc_nest_new(self._reader, carrier._binding, carrier._access)):
                raise MemoryError
            self._nest = nest
            carrier._open[self] = None

    def push(self, content: BytesLike) -> bytes:
        """Gives the VNF more of the content. Returns what is ready to go on."""
        return self._feed(content, False)

    def end(self, content: BytesLike = b"") -> bytes:
        """Gives it the last of the content. Returns all that is left."""
        try:
            return self._feed(content, True)
        finally:
            self._free()

    def _feed(self, content: BytesLike, end: bool) -> bytes:
        data, out = as_bytes(content, "a message"), ffi.new("mc_slice *")
        if self._ended:
            raise ValueError("this message has ended")
        if self._nest is None:
            return data
        session = self._carrier._stream._session
        if session.binding.host.session is not session:
            raise ValueError("a message can be fed only while its own connection is handled")
        session.closing |= not lib.mc_nest_push(self._nest, self._reader, data, len(data), end, out)
        return ffi.buffer(out.data, out.len)[:] if out.len else b""

    def _free(self) -> None:
        nest, self._nest, self._ended = self._nest, None, True
        if nest is not None:
            del self._carrier._open[self]
            lib.mc_nest_free(nest)
