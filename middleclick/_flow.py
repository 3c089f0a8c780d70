"""Who a session is between."""

from dataclasses import dataclass, field
from typing import Any

from middleclick._native import ffi, lib

_PROTOCOLS = {1: "icmp", 6: "tcp", 17: "udp", 58: "icmp6", 132: "sctp"}


@dataclass(frozen=True, slots=True)
class Flow:
    """The two ends of a session. The client is the end that opened it."""

    protocol: str
    client_ip: str
    client_port: int
    server_ip: str
    server_port: int
    state: Any = field(default=None, compare=False, repr=False)
    """The VNF's scratchpad for this session."""

    def __str__(self) -> str:
        client = _endpoint(self.client_ip, self.client_port)
        return f"{self.protocol} {client} > {_endpoint(self.server_ip, self.server_port)}"


def _endpoint(address: str, port: int) -> str:
    if not port:
        return address
    return f"[{address}]:{port}" if ":" in address else f"{address}:{port}"


def address_text(packed: bytes) -> str:
    if len(packed) == 4:
        return f"{packed[0]}.{packed[1]}.{packed[2]}.{packed[3]}"
    import socket

    return socket.inet_ntop(socket.AF_INET6, packed)


def describe(address: int, state: object) -> Flow:
    """Reads the flow control block at `address`."""
    info = ffi.new("mc_flow_info *")
    lib.mc_flow_describe(ffi.cast("mc_flow *", address), info)
    size = 4 if info.version == 4 else 16
    return Flow(
        _PROTOCOLS.get(info.protocol) or str(info.protocol),
        address_text(ffi.buffer(info.client, size)[:]),
        info.client_port,
        address_text(ffi.buffer(info.server, size)[:]),
        info.server_port,
        state,
    )
