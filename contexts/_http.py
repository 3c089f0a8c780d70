from typing import Any

from middleclick import Access, ExpiredError, Stream
from middleclick._context import Context, Side
from middleclick._native import ffi, lib
from middleclick._patterns import BytesLike, as_bytes
from middleclick.contexts._messages import HeaderValues, Request, Response, response_head


class HTTPStream(Stream):
    """The body of one HTTP message, without chunk framing or content coding."""

    __slots__ = ("_request", "_response")
    _request: Request | None
    _response: Response | None

    @property
    def request(self) -> Request | None:
        """In a response, the request that it answers; None only if that was not seen."""
        if not hasattr(self, "_request"):
            head = self._head(request=True)
            self._request = (
                Request(head, self._set_head if self.from_client else None) if head else None
            )
        return self._request

    @property
    def response(self) -> Response | None:
        """None in a request."""
        if not hasattr(self, "_response"):
            self._response = (
                None if self.from_client else Response(self._head(False), self._set_head)
            )
        return self._response

    def respond(self, status: int, body: BytesLike = b"", headers: HeaderValues = ()) -> None:
        """Answers in the server's place. This message goes no further, and `process` is ended.

        If its head has already gone on, the connection is reset instead.
        """
        self._session.require(Access.FILTER, "respond()")
        if self._session.binding.host.session is not self._session:
            raise ExpiredError("a message can be answered only while its own connection is handled")
        body = as_bytes(body, "respond()")
        head = response_head(status, body, headers)
        lib.mc_http_respond(self._native(), head, len(head), body, len(body))

    def _native(self) -> Any:
        if not self._reader:
            raise ExpiredError("this message has gone; keep stream.request rather than the stream")
        return ffi.cast("mc_reader *", self._reader)

    def _head(self, request: bool) -> bytes:
        head = ffi.new("mc_slice *")
        return (
            ffi.buffer(head.data, head.len)[:]
            if lib.mc_http_head(self._native(), request, head)
            else b""
        )

    def _set_head(self, head: bytes, old: bytes) -> None:
        needed = Access.WRITE if len(head) == len(old) else Access.RESIZE
        self._session.require(needed, "change to the head")
        if not lib.mc_http_set_head(self._native(), head, len(head)):
            raise ExpiredError("a head can be edited only until the VNF first awaits")


class HTTP(Context):
    """Each HTTP/1 message on the TCP connections whose client-to-server direction matches `filter`.

    `side="client"` takes only requests, and `"server"` only responses. With `body=False` the VNF
    gets heads alone, so nothing has to be held or decoded for it.
    """

    _layer = "tcp"
    _carrier = "tcp"
    _stream_type = HTTPStream
    _inner_layer = lib.mc_http_layer()

    def __init__(
        self, filter: str | None = None, side: Side | None = None, *, body: bool = True
    ) -> None:
        super().__init__(filter, side)
        self._heads_only = not body
