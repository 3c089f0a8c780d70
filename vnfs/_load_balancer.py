import re
import struct
from collections.abc import Sequence
from typing import Literal

from middleclick import Access, ChainError
from middleclick.contexts import IP
from middleclick.vnfs._neighbours import Address, Addressed

_ECHO = {4: "icmp[icmptype] = icmp-echo", 6: "icmp6[icmp6type] = icmp6-echo"}


class LoadBalancer(Addressed):
    """Spreads the flows to `address` over `backends`, which are on the other side of the box.

    A back end is "192.0.2.7", or with another port "192.0.2.7:8080" or "[2001:db8::7]:8080". `port`
    limits it to one port, and to ping. "hash" keeps each client address on one back end. With
    `source`, back ends see that address in place of the client's.
    """

    symbol = "mc_load_balancer"
    access = Access.WRITE
    translates = True
    exposes = ("backends",)

    def __init__(
        self,
        address: str,
        backends: Sequence[str],
        *,
        port: int | None = None,
        method: Literal["round_robin", "hash"] = "round_robin",
        source: str | None = None,
    ) -> None:
        own = Address.parse(address)
        if method not in ("round_robin", "hash"):
            raise ChainError(f'method must be "round_robin" or "hash", not {method!r}')
        hidden = Address.parse(source, like=own) if source else None
        self._claim([own, hidden] if hidden else [own])
        service = "tcp or udp" if port is None else f"tcp dst port {port} or udp dst port {port}"
        self.context = IP(f"dst host {own.text} and ({service} or {_ECHO[own.version]})")
        self._translation = "any" if hidden else "service"
        self._settings = hidden.packed if hidden else b"", hidden is not None, method == "hash"
        self.backends = backends

    @property
    def backends(self) -> Sequence[str]:
        return list(self._backends)

    @backends.setter
    def backends(self, backends: Sequence[str]) -> None:
        if isinstance(backends, str) or not backends:
            raise ChainError('backends is a list of one or more addresses, such as ["192.0.2.7"]')
        own = self._addresses[0]
        packed = [_backend(text, own) for text in backends]
        counts = len(backends), len(backends) - 1, 0
        self._options = struct.pack("3I16s2?", *counts, *self._settings) + b"".join(packed)
        self._service = [own.packed, *(backend[:16] for backend in packed)]
        self._backends = list(backends)

    def options(self) -> bytes:
        return self._options


def _backend(text: str, own: Address) -> bytes:
    with_port = re.fullmatch(r"\[(.*)\](?::([0-9]+))?|([^:]*):([0-9]+)", text)
    host, port = (
        (with_port[1] or with_port[3], with_port[2] or with_port[4]) if with_port else (text, None)
    )
    if port is not None and not 0 < int(port) < 65536:
        raise ChainError(f"the port of the back end {text} must be from 1 to 65535")
    return struct.pack("16sH", Address.parse(host, like=own).packed, int(port or 0))
