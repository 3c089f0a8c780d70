# The types of native/python/.
from collections.abc import AsyncIterator, Awaitable
from typing import Any

from middleclick import _host, _session, _span, _stream
from middleclick._literals import BytesLike

HOST_ADDRESS: int

class Host:
    session: _session.Session | None
    fatal: BaseException | None

class Binding:
    host: _host.Host
    vnf: Any
    access: int
    def __new__(
        cls,
        host: Host,
        vnf: object,
        process: object,
        session: type[Session],
        stream: type[Stream],
        span: type[Span],
        state: type[Scratchpad],
        state_size: int,
        access: int,
        wants_close: bool,
        /,
    ) -> Binding: ...

class Scratchpad:
    _objects: dict[str, Any]
    def __init__(self, size: int, /) -> None: ...

class Field:
    def __new__(cls, label: str, kind: str, offset: int, size: int, /) -> Field: ...

class Session:
    binding: Binding
    closing: bool
    address: int
    state: Any

class Waiter(AsyncIterator[_span.Span], Awaitable[_span.Span]):
    def __anext__(self) -> Any: ...
    def __await__(self) -> Any: ...

class Stream:
    _session: _session.Session
    _reader: int
    @property
    def from_client(self) -> bool: ...
    @property
    def state(self) -> Any: ...
    def __aiter__(self) -> AsyncIterator[_span.Span]: ...
    def find(self, *literals: BytesLike) -> AsyncIterator[_span.Span]: ...
    def _until(self, separators: tuple[object], iterating: bool, /) -> Waiter: ...
    def _count(self, n: int, /) -> Waiter: ...

class Span:
    _stream: _stream.Stream
    @property
    def offset(self) -> int: ...
    @property
    def late(self) -> bool: ...
    def __len__(self) -> int: ...
    def __bytes__(self) -> bytes: ...
    def replace(self, data: BytesLike, /) -> None: ...
    def remove(self) -> None: ...
    def insert_before(self, data: BytesLike, /) -> None: ...
    def insert_after(self, data: BytesLike, /) -> None: ...
