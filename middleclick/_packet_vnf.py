"""The VNFs that work on packets: in Python, or in C."""

import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

from middleclick._errors import ChainError
from middleclick._filter import Filter
from middleclick._keys import KeyPart, parse_key
from middleclick._native import lib
from middleclick._vnf import VNF, Access, is_async

if TYPE_CHECKING:
    from middleclick._library import LoadedClass
    from middleclick._packet import Batch


class PacketLevelVNF(VNF):
    """What the two kinds share."""

    session: Sequence[str] | None = None
    """The fields that make a session, exactly as listed. None is the two-way 5-tuple."""
    reassemble: bool | None = None
    """Whether it gets whole datagrams in place of IP fragments. None: if it needs them, because it
    edits, or because its filter or its session key looks past the IP header."""

    @classmethod
    def _check(cls, vnf: Any) -> None:
        super()._check(vnf)
        if vnf.session is not None and not isinstance(vnf.session, property):
            parse_key(vnf.session)

    def _check_complete(self) -> None:
        super()._check_complete()
        if self.context._base is not self.context or self.context._inner_layer:
            raise ChainError(f"{self.context!r} has messages, not packets; use a StreamVNF")

    def _key(self) -> tuple[KeyPart, ...] | None:
        return None if self.session is None else parse_key(self.session)

    def _needs_datagrams(self) -> bool:
        if self.reassemble is not None:
            return self.reassemble
        key = self._key()
        return (
            self.access >= Access.WRITE
            or not self.context._per_packet
            or self.context._test.reads(lib.MC_FIELD_TRANSPORT)
            or (self._has_sessions() and (key is None or any(part.protocol for part in key)))
        )

    def _rewrites(self) -> bool:
        return self.access >= Access.WRITE


class PacketVNF(PacketLevelVNF):
    """A VNF that works on packets."""

    def process(self, batch: "Batch") -> None:
        """Gets one or more packets of one session, in order. They go on when it returns."""

    @classmethod
    def _check(cls, vnf: Any) -> None:
        super()._check(vnf)
        if (
            is_async(vnf.process)
            or getattr(getattr(vnf.process, "__code__", 0), "co_flags", 0) & 0x220
        ):
            raise ChainError(
                f"{cls.__name__}.process gets packets, and cannot wait: write def process(self,"
                " batch), with no async and no yield"
            )

    def _check_complete(self) -> None:
        super()._check_complete()
        if type(self).process is PacketVNF.process and type(self).on_close is VNF.on_close:
            raise ChainError(
                f"{type(self).__name__} does nothing; give it def process(self, batch)"
            )


class NativeVNF(PacketLevelVNF):
    """A VNF written in C against `middleclick_vnf.h`, and declared here."""

    library: ClassVar[str | os.PathLike[str]]
    """A shared library, or a `.c` file to compile. A relative path is beside the class's file."""
    symbol: str
    """The name of its `mc_vnf_class`."""
    translates: bool = False
    """Whether it calls `translate`."""

    # The library's own VNFs tell the compiler more.
    _rules: Sequence[tuple[Filter, bool]] | None = None
    """The first that holds says whether a packet is `matched`."""
    _rule_labels: Sequence[str] = ()
    _drops: int = lib.MC_DROPS_UNKNOWN
    _two_way: bool = False
    """Whether it needs both directions of a connection, whatever its context."""
    _sideless: bool = False
    """Whether it treats both sides alike."""
    _mac: bytes = b""
    """The Ethernet address that it would have the box use."""
    _translation: str = "unknown"
    """What lets its two flows be on one worker: it chooses the "inside" port, or a port on "any"
    side, or it changes only the "service" end, among the addresses in `_service`."""
    _service: Sequence[bytes] = ()
    _outside: str | None = None
    """The address whose ports it hands out."""
    _acts_on: str | None = None
    """A filter: of the frames that no earlier VNF has changed, it lets all others pass."""
    _asks: bool = False
    """Whether it waits for ARP answers, which can come to another box of a pool."""
    _escort: ClassVar[Callable[[Sequence[VNF]], Sequence[VNF]] | None] = None
    """Given all VNFs of a live chain, more of them to put at both of its ends."""

    def options(self) -> bytes:
        """What the C code is configured with."""
        return b""

    def _class(self) -> "LoadedClass":
        from middleclick._library import load_class

        owner = next(cls for cls in type(self).__mro__ if "library" in vars(cls))
        return load_class(os.fspath(self.library), self.symbol, vars(owner).get("_folder", ""))

    def __init_subclass__(cls) -> None:
        import sys

        super().__init_subclass__()
        file = getattr(sys.modules.get(cls.__module__), "__file__", None) or ""
        cls._folder = os.path.dirname(os.path.abspath(file))  # type: ignore[attr-defined]

    def _state_size(self) -> int:
        return self._class().state_size + (lib.MC_LINK_SLOT if self.translates else 0)

    def _has_sessions(self) -> bool:
        return self._state_size() > 0

    def _follows_connections(self) -> bool:
        return self._two_way or self.translates or super()._follows_connections()

    def _check_complete(self) -> None:
        super()._check_complete()
        name = type(self).__name__
        if not hasattr(self, "library") or not hasattr(self, "symbol"):
            raise ChainError(f'{name} needs library = "file.c" and symbol = "its mc_vnf_class"')
        if self.translates and (self.session is not None or self.access < Access.WRITE):
            raise ChainError(f"{name} translates, which needs Access.WRITE and the default session")
        self._class()
