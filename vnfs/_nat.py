import struct
from collections.abc import Sequence
from typing import Literal

from middleclick import Access, ChainError
from middleclick._vnf import Timeouts
from middleclick.contexts import IP
from middleclick.vnfs._neighbours import Address, Addressed, Role

# What belongs to the link itself is left alone.
_TRAFFIC = {
    4: "ip and not (ip multicast or src host 0.0.0.0 or net 169.254.0.0/16)",
    6: "ip6 and not (ip6 multicast or src host :: or net fe80::/10"
    " or (icmp6[icmp6type] >= 130 and icmp6[icmp6type] <= 137))",
}


class NAT(Addressed):
    """Hides the inside behind `address`, for TCP, UDP and ICMP of that address's IP version.

    `gateway` is an address that inside hosts can use as their router, and `router` is where the box
    then sends what is not on the network of `address`. `filtering` says who outside can reach a
    mapped port: only the peers of its connections, or anyone.
    """

    symbol = "mc_nat"
    access = Access.WRITE
    translates = True
    _translation = "inside"

    def __init__(
        self,
        address: str,
        *,
        gateway: str | None = None,
        router: str | None = None,
        ports: Sequence[int] = (1024, 65535),
        filtering: Literal["peers", "anyone"] = "peers",
    ) -> None:
        own = Address.parse(address)
        if len(ports) != 2 or not 1 <= ports[0] <= ports[1] <= 65535:
            raise ChainError(f"ports is the first and the last, as in (1024, 65535), not {ports!r}")
        if filtering not in ("peers", "anyone"):
            raise ChainError(f'filtering must be "peers" or "anyone", not {filtering!r}')
        others = (gateway, Role.OWN_AND_PINGED), (router, Role.ROUTER)
        self._claim([own, *(Address.parse(text, role, own) for text, role in others if text)])
        self.context, self._outside = IP(_TRAFFIC[own.version]), own.text
        self._options = struct.pack("16sHH?", own.packed, *ports, filtering == "anyone")

    def options(self) -> bytes:
        return self._options

    def _timeouts(self) -> Timeouts:
        """RFC 5382, REQ-5, asks for four minutes before and after a connection."""
        return super()._timeouts() if self.timeout else Timeouts(opening=240, closed=240)
