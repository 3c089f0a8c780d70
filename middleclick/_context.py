"""What the compiler needs to know of a context. The contexts are in `middleclick.contexts`."""

from typing import Any, ClassVar, Literal

from middleclick._errors import ChainError
from middleclick._filter import Filter

Side = Literal["client", "server"]


class Context:
    """Which traffic a VNF gets, and which native layer turns it into streams."""

    _layer: str | None
    _carrier: ClassVar[str]
    """A filter for the traffic that the layer can handle."""
    _per_packet: bool = False
    """Whether the filter tests each packet, or a flow's client-to-server direction."""
    _hold_timeout: ClassVar[float] = 5.0
    _stream_type: ClassVar[Any] = None
    """A subclass of Stream, if it has more to offer."""
    _inner_layer: ClassVar[Any] = None
    """The `mc_layer` that it adds within that layer."""
    _heads_only = False

    def __init__(self, filter: str | None = None, side: Side | None = None) -> None:
        name = type(self).__name__
        if filter is not None and not isinstance(filter, str):
            raise ChainError(f'{name} takes a filter as text, such as "port 80", not {filter!r}')
        if side not in (None, "client", "server"):
            raise ChainError(f'side must be "client" or "server", not {side!r}')
        self.filter = filter
        self.side = side
        self._test = Filter.parse(self._carrier) & Filter.parse(filter or "")
        if self._test.never:
            raise ChainError(f"no {name} traffic can match {filter!r}; change the filter")

    @property
    def _base(self) -> "Context":
        """The native context that it rests on."""
        return self

    def _carry(self, process: Any, bind: Any, access: Any) -> tuple[Any, Any]:
        """The coroutine function for the native context to run, and the type of its streams."""
        return process, self._stream_type

    def __repr__(self) -> str:
        arguments = [repr(self.filter)] if self.filter else []
        if self.side:
            arguments.append(f"side={self.side!r}")
        return f"{type(self).__name__}({', '.join(arguments)})"
