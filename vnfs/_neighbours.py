"""ARP and neighbour discovery for the VNFs that have addresses of their own."""

import enum
import zlib
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from middleclick import Access, ChainError
from middleclick._vnf import VNF
from middleclick.contexts import Ethernet
from middleclick.vnfs._builtin import Builtin

_ADDRESS_LIMIT = 255


class Role(enum.IntEnum):
    OWN = 0
    OWN_AND_PINGED = 1
    ROUTER = 2


class Address(NamedTuple):
    """An `mc_address` of native/vnfs/neighbour.h."""

    version: int
    prefix: int
    role: Role
    packed: bytes
    """16 bytes."""
    text: str

    @classmethod
    def parse(cls, text: str, role: Role = Role.OWN, like: "Address | None" = None) -> "Address":
        import ipaddress

        try:
            given = ipaddress.ip_interface(str(text))
        except ValueError:
            raise ChainError(
                f"{text!r} is not an address such as 192.0.2.1 or 192.0.2.1/24"
            ) from None
        if like and given.version != like.version:
            raise ChainError(
                f"{text} and {like.text} are not the same IP version; use a VNF for each"
            )
        packed = given.ip.packed.ljust(16, b"\0")
        return cls(given.version, given.network.prefixlen, role, packed, str(given.ip))


class Addressed(Builtin):
    """A VNF that ordinary hosts must be able to find."""

    _addresses: Sequence[Address] = ()

    def _claim(self, addresses: Iterable[Address]) -> None:
        """The box's Ethernet address follows from its IP addresses, and so survives a restart."""
        self._addresses = list(dict.fromkeys(addresses))
        if len(self._addresses) > _ADDRESS_LIMIT:
            raise ChainError(f"a chain can have {_ADDRESS_LIMIT} addresses of its own")
        own = [address.packed for address in self._addresses if address.role != Role.ROUTER]
        self._mac = b"\x02M" + zlib.crc32(min(own)).to_bytes(4) if own else b""

    @staticmethod
    def _escort(vnfs: Sequence[VNF]) -> list[VNF]:  # type: ignore[override]
        """At the chain's ends, no Switch or Firewall stands between these two and the hosts."""
        addresses = [a for vnf in vnfs if isinstance(vnf, Addressed) for a in vnf._addresses]
        escort: list[VNF] = []
        if any(isinstance(vnf, Addressed) and vnf.translates for vnf in vnfs):
            for helper in ARPResponder(), ARPQuerier():
                helper._claim(addresses)
                if isinstance(helper, ARPResponder) or ARPQuerier not in map(type, vnfs):
                    escort.append(helper)
        return escort


class _Neighbourly(Addressed):
    access = Access.RESIZE
    reassemble = False

    def options(self) -> bytes:
        entries = [bytes(address[:3]) + address.packed for address in self._addresses]
        return bytes([len(entries)]) + b"".join(entries)

    def _rewrites(self) -> bool:
        return False


def _words(addresses: Iterable[str]) -> list[str]:
    """Click gives an Ethernet address after each IP address. The box has one of its own."""
    words = [word for text in addresses for word in text.split()]
    return [word for word in words if not (word.count(":") == 5 and len(word) == 17)]


class ARPResponder(_Neighbourly):
    """Answers ARP requests and neighbour solicitations for these addresses, on both sides."""

    symbol = "mc_arp_responder"
    context = Ethernet("arp or icmp or icmp6")
    _click_inputs = ("arp[6:2] = 1 or icmp6[icmp6type] = icmp6-neighborsolicit",)

    def __init__(self, *addresses: str) -> None:
        self._claim(Address.parse(word) for word in _words(addresses))


class ARPQuerier(_Neighbourly):
    """Finds the next hop of translated packets that were sent to the box's Ethernet address.

    `addresses` are the box's own, each with its network's prefix. Outside of those, outbound
    packets go to `router` if there is one.
    """

    symbol = "mc_arp_querier"
    context = Ethernet()
    _acts_on, _asks = "arp or icmp6", True
    _click_inputs = ("ip or ip6", "arp[6:2] = 2 or icmp6[icmp6type] = icmp6-neighboradvert")

    def __init__(self, *addresses: str, router: str | None = None) -> None:
        routers = [Address.parse(router, Role.ROUTER)] if router else []
        self._claim([*(Address.parse(word) for word in _words(addresses)), *routers])
