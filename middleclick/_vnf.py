"""What users subclass to write a network function."""

import copy
import enum
import threading
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, Self

from middleclick._context import Context
from middleclick._errors import ChainError, MiddleClickError
from middleclick._flow import Flow
from middleclick._keys import KeyPart
from middleclick._native import lib
from middleclick._scratchpad import Scratchpad

if TYPE_CHECKING:
    from middleclick._forwarder import Forwarder
    from middleclick._host import Host
    from middleclick._stream import Stream
    from middleclick._tenants.tenant import Tenant

_CO_COROUTINE = 0x80
_LONGEST_TIME = 365 * 86400


class Access(enum.IntEnum):
    """What a VNF may do. Each level includes the ones before it."""

    READ = 0
    """Look at the traffic."""
    FILTER = 1
    """Also hold, drop and close."""
    WRITE = 2
    """Also change bytes, keeping their number."""
    RESIZE = 3
    """Also add and remove bytes."""


class Timeouts(NamedTuple):
    """Seconds without a packet: on a TCP connection by its phase, and on any other session."""

    opening: float = 75
    established: float = 7440  # RFC 5382, REQ-5
    closed: float = 60
    other: float = 300  # RFC 4787, REQ-5


class _Running(threading.local):
    host: "Host | Forwarder | None" = None


running = _Running()
"""The engine that this thread is inside of."""


class VNF:
    """What all kinds of VNF share."""

    context: Context
    access: Access = Access.READ
    State: ClassVar[type[Scratchpad]] = Scratchpad
    timeout: float | None = None
    """Seconds without a packet after which a session ends. None is as in `Timeouts`."""
    exposes: tuple[str, ...] = ()
    """The attributes that `ctl get` and `ctl set` can reach."""
    _is_tenant: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        cls._check(cls)

    def emit(self, event: str, /, **fields: object) -> None:
        """Writes an event, with the time, this VNF's name and the session's flow."""
        if running.host is None:
            raise MiddleClickError("emit() works only while the chain is handling traffic")
        running.host.emit(type(self).__name__, event, fields)

    def on_close(self, flow: Flow) -> None:
        """Runs exactly once per session, when it ends. `flow.state` is its scratchpad."""

    def on(self, context: Context) -> Self:
        """The same VNF in another context."""
        other = copy.copy(self)
        other.context = context
        self._check(other)
        return other

    # What the compiler asks.

    def _timeouts(self) -> Timeouts:
        if (given := self.timeout) is None:
            return Timeouts()
        return Timeouts(given, given, min(given, Timeouts().closed), given)

    def _key(self) -> tuple[KeyPart, ...] | None:
        """None for the connection."""
        return None

    def _state_size(self) -> int:
        return int(lib.MC_SESSION_SLOT) + self.State._size

    def _has_sessions(self) -> bool:
        return True

    def _follows_connections(self) -> bool:
        return not self.context._per_packet

    def _needs_datagrams(self) -> bool:
        return True

    def _rewrites(self) -> bool:
        """Whether it can move a packet to another flow."""
        return False

    def _roster(self) -> "dict[str, Tenant] | None":
        """The tenants that it stands for, if it is their stage."""
        return None

    @classmethod
    def _check(cls, vnf: Any) -> None:
        """Checks the declarations of a subclass, or of an instance."""
        name = cls.__name__
        context = getattr(vnf, "context", None)
        if isinstance(context, type) and issubclass(context, Context):
            raise ChainError(f"{name}.context is a class; call it: {context.__name__}()")
        if context is not None and not isinstance(context, Context | property):
            raise ChainError(
                f'{name}.context must be a context such as TCP("port 80"), not {context!r}'
            )
        if not isinstance(vnf.access, Access | property):
            raise ChainError(
                f"{name}.access must be Access.READ, FILTER, WRITE or RESIZE, not {vnf.access!r}"
            )
        if not (isinstance(vnf.State, type) and issubclass(vnf.State, Scratchpad)):
            raise ChainError(f"{name}.State must be a scratchpad: write class State(Scratchpad)")
        if not isinstance(vnf.exposes, tuple | list) or not all(
            isinstance(a, str) and a.isidentifier() for a in vnf.exposes
        ):
            raise ChainError(f'{name}.exposes is a tuple of attribute names, such as ("words",)')
        cls._check_number(vnf, "timeout", _LONGEST_TIME)
        cls._check_plain(vnf, "on_close")

    @classmethod
    def _check_number(cls, vnf: Any, attribute: str, most: int) -> None:
        value = getattr(vnf, attribute)
        if value is None and attribute.endswith("timeout"):
            return
        if not isinstance(value, int | float) or not 0 < value <= most:
            raise ChainError(
                f"{cls.__name__}.{attribute} must be a number above 0 and up to {most},"
                f" not {value!r}"
            )

    @classmethod
    def _check_plain(cls, vnf: Any, method: str) -> None:
        if is_async(getattr(vnf, method)):
            raise ChainError(f"{cls.__name__}.{method} cannot await; write def, not async def")

    def _check_complete(self) -> None:
        """Checks what a class may leave to its subclasses or instances."""
        self._check(self)
        if getattr(self, "context", None) is None:
            raise ChainError(
                f"{type(self).__name__} has no context; give the class one, such as"
                ' context = TCP("port 80"), from middleclick.contexts'
            )


def is_async(function: Any) -> bool:
    while not (code := getattr(function, "__code__", None)) or not code.co_flags & _CO_COROUTINE:
        if (function := getattr(function, "__wrapped__", None)) is None:
            return False
    return True


class StreamVNF(VNF):
    """A VNF that works on bytes in order, whatever packets they came in."""

    hold_limit: int = 1 << 20
    """The most bytes that one span can wait for."""
    hold_timeout: float | None = None
    """Seconds that bytes are held back while their sender is silent. None: 5, or 1 under UDP."""
    on_hold_limit: Literal["release", "close"] = "release"

    async def process(self, stream: Any) -> None:
        """Runs once per direction. When it returns, the rest of the stream passes natively."""

    def on_gap(self, stream: "Stream", length: int) -> None:
        """Runs when the next `length` bytes of the stream are missing, as in a lossy capture."""

    @classmethod
    def _check(cls, vnf: Any) -> None:
        super()._check(vnf)
        if not is_async(vnf.process):
            raise ChainError(
                f"{cls.__name__}.process must be a coroutine: write async def process(self,"
                " stream), with no yield in it"
            )
        code = getattr(vnf.process, "__code__", None)
        if code and code.co_argcount < 2 and not hasattr(vnf.process, "__wrapped__"):
            raise ChainError(f"{cls.__name__}.process must take (self, stream)")
        cls._check_plain(vnf, "on_gap")
        cls._check_number(vnf, "hold_limit", 1 << 30)
        cls._check_number(vnf, "hold_timeout", _LONGEST_TIME)
        if vnf.on_hold_limit not in ("release", "close"):
            raise ChainError(f'{cls.__name__}.on_hold_limit must be "release" or "close"')

    def _check_complete(self) -> None:
        super()._check_complete()
        if self.context._layer is None:
            raise ChainError(f"{self.context!r} has no streams; use TCP, UDP or IP, or a PacketVNF")
        if type(self).process is StreamVNF.process and type(self).on_close is VNF.on_close:
            raise ChainError(
                f"{type(self).__name__} does nothing; give it async def process(self, stream)"
            )
