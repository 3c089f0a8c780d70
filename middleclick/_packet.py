"""Packets, as a packet VNF gets them. native/python/packet.c has the hot half."""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, NoReturn, SupportsBytes, TypeVar

from middleclick import _glue
from middleclick._errors import AccessError, ExpiredError
from middleclick._flow import Flow, address_text, protocol_name
from middleclick._patterns import BytesLike, as_bytes

T = TypeVar("T")
_ETHERNET, _TCP = 1, 6
_WITH_PORTS = (_TCP, 17, 132)


class _Facts(NamedTuple):
    link: int
    version: int
    protocol: int
    network: int
    transport: int
    """-1 without a transport header."""
    destination: int
    vlan: int
    whole: bool
    time: int
    outbound: bool
    from_client: bool


Place = tuple[int, int] | None
"""An offset in the frame and a length; None where the packet has no such field."""


def _mac(at: int) -> Callable[[_Facts], Place]:
    return lambda f: (at, 6) if f.link == _ETHERNET else None


def _ip(ipv4: tuple[int, int], ipv6: tuple[int, int]) -> Callable[[_Facts], Place]:
    places = {4: ipv4, 6: ipv6}
    return lambda f: (f.network + places[f.version][0], places[f.version][1]) if f.version else None


def _transport(at: int, size: int, *protocols: int) -> Callable[[_Facts], Place]:
    return lambda f: (
        (f.transport + at, size) if f.transport >= 0 and f.protocol in protocols else None
    )


def _pack_address(value: object, size: int) -> bytes:
    import ipaddress

    return ipaddress.ip_address(str(value)).packed


def _pack_mac(value: object, size: int) -> bytes:
    return bytes.fromhex(str(value).replace(":", "").replace("-", ""))


def _pack_number(value: Any, size: int) -> bytes:
    return int.to_bytes(value, size)


class _Field(Generic[T]):
    """A header field. It reads as None where the packet lacks it."""

    def __init__(
        self,
        place: Callable[[_Facts], Place],
        unpack: Callable[[bytes], T],
        pack: Callable[[Any, int], bytes] = _pack_number,
    ) -> None:
        self._place, self._unpack, self._pack = place, unpack, pack

    def __set_name__(self, _: type, name: str) -> None:
        self._name = name

    def __get__(self, packet: "Packet | None", _: type | None = None) -> T | None:
        place = None if packet is None else self._place(packet._about())
        raw = packet._read(*place) if packet is not None and place else None
        return None if raw is None else self._unpack(raw)

    def __set__(self, packet: "Packet", value: T) -> None:
        if not (place := self._place(packet._about())):
            raise AttributeError(f"this packet has no {self._name}")
        try:
            raw = self._pack(value, place[1])
        except (ValueError, TypeError, OverflowError):
            raw = b""
        old = self.__get__(packet) if packet._session.binding.host.edits else value
        if len(raw) != place[1] or not packet._write(place[0], raw):
            raise ValueError(f"{value!r:.80} does not fit this packet's {self._name}")
        if old != value:
            packet._note_edit(self._name, str(old).encode(), str(value).encode())


class Packet(_glue.Packet):
    """One packet, usable until `process` returns. `len(packet)` is its length on the wire, and
    `bytes(packet)` its frame. Setting a field keeps the checksums right."""

    __slots__ = ()

    eth_dst = _Field(_mac(0), lambda raw: raw.hex(":"), _pack_mac)
    eth_src = _Field(_mac(6), lambda raw: raw.hex(":"), _pack_mac)
    src = _Field(_ip((12, 4), (8, 16)), address_text, _pack_address)
    dst = _Field(
        lambda f: (f.destination, 4 if f.version == 4 else 16) if f.version else None,
        address_text,
        _pack_address,
    )
    ttl = _Field(_ip((8, 1), (7, 1)), int.from_bytes)
    sport = _Field(_transport(0, 2, *_WITH_PORTS), int.from_bytes)
    dport = _Field(_transport(2, 2, *_WITH_PORTS), int.from_bytes)
    seq = _Field(_transport(4, 4, _TCP), int.from_bytes)
    ack = _Field(_transport(8, 4, _TCP), int.from_bytes)
    flags = _Field(_transport(13, 1, _TCP), int.from_bytes)
    window = _Field(_transport(14, 2, _TCP), int.from_bytes)
    icmp_type = _Field(_transport(0, 1, 1, 58), int.from_bytes)
    icmp_code = _Field(_transport(1, 1, 1, 58), int.from_bytes)
    _first_word = _Field(_ip((0, 2), (0, 2)), int.from_bytes)

    def _note_edit(self, place: str, old: bytes, new: bytes) -> None:
        session = self._session
        session.binding.host.note_edit(session, self.from_client, place, b"", old, new, b"")

    def _about(self) -> _Facts:
        return _Facts._make(self._facts())

    @property
    def tos(self) -> int | None:
        """The type of service, or IPv6's traffic class: DSCP and ECN."""
        word = self._first_word
        return None if word is None else word >> (4 if self.version == 6 else 0) & 0xFF

    @tos.setter
    def tos(self, value: int) -> None:
        if (word := self._first_word) is None or not 0 <= value <= 0xFF:
            raise ValueError(f"{value!r} does not fit this packet's tos")
        shift = 4 if self.version == 6 else 0
        self._first_word = word & ~(0xFF << shift) | value << shift

    @property
    def version(self) -> int | None:
        """4 or 6."""
        return self._about().version or None

    @property
    def protocol(self) -> str | None:
        """As in `Flow`: "tcp", "udp", "icmp", "icmp6", "sctp", or a number."""
        facts = self._about()
        return protocol_name(facts.protocol) if facts.version else None

    @property
    def vlan(self) -> int | None:
        """The id in the outer tag."""
        return tag - 1 if (tag := self._about().vlan) else None

    @property
    def time(self) -> float:
        return self._about().time / 1e9

    @property
    def outbound(self) -> bool:
        """True on the way from the inside to the outside."""
        return self._about().outbound

    @property
    def from_client(self) -> bool:
        return self._about().from_client

    @property
    def payload(self) -> bytes:
        """What follows the transport header."""
        return self._payload()

    @payload.setter
    def payload(self, data: BytesLike) -> None:
        data, facts = as_bytes(data, "payload"), self._about()
        if not facts.whole:
            raise ValueError("only a whole IP datagram can be given another payload")
        if facts.protocol == _TCP and len(data) != len(self._payload()):
            raise AccessError("only a StreamVNF in the TCP context can resize a TCP payload")
        old = self._payload() if self._session.binding.host.edits else data
        if not self._set_payload(data):
            raise ValueError(f"{len(data)} bytes do not fit in an IP datagram")
        if old != data:
            self._note_edit("payload", old, data)

    def send(self, frame: BytesLike | SupportsBytes, *, back: bool = False) -> None:
        """Sends a new frame, such as a scapy packet, after this one: onward, or `back`."""
        if not self._send(as_bytes(frame, "send()"), back):
            raise ValueError("a frame must have from 1 byte to 64 KiB")

    def reply(self, payload: BytesLike | SupportsBytes) -> None:
        """Answers a UDP datagram, or an echo request, in place of its receiver."""
        if not self._reply(as_bytes(payload, "reply()")):
            raise ValueError("reply() needs a whole packet, not TCP, and under 64 KiB of payload")

    def dpkt(self) -> Any:
        """A copy, parsed by dpkt: from the Ethernet header on, or without one from IP."""
        import dpkt  # type: ignore[import-untyped]

        return self._parsed(dpkt.ethernet.Ethernet, dpkt.ip.IP, dpkt.ip6.IP6)

    def scapy(self) -> Any:
        """The same for scapy, which is imported only now."""
        from scapy.layers import inet, inet6, l2

        return self._parsed(l2.Ether, inet.IP, inet6.IPv6)

    def _parsed(self, ethernet: Any, ipv4: Any, ipv6: Any) -> Any:
        facts = self._about()
        if facts.link == _ETHERNET:
            return ethernet(bytes(self))
        return (ipv6 if facts.version == 6 else ipv4)(bytes(self)[facts.network :])

    def _expire(self) -> NoReturn:
        raise ExpiredError(
            "this packet went on when process returned; keep bytes(packet) for later"
        )


class Batch(_glue.Batch):
    """A sequence of packets of one session, in order. `state` is the VNF's scratchpad for it."""

    __slots__ = ()

    @property
    def flow(self) -> Flow:
        return self._session.flow()
