"""Who a session is between."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from middleclick._native import ffi, lib
from middleclick._record import Value

if TYPE_CHECKING:
    from middleclick._keys import Level

_PROTOCOLS = {1: "icmp", 6: "tcp", 17: "udp", 58: "icmp6", 132: "sctp"}


class Flow(Value):
    """The two ends of a session. The client is the end that opened it.

    Where a VNF lists its own session key, `key` has the values of those fields. The client is then
    the source and the server the destination, and what the key lacks is "" or 0.
    """

    protocol: str
    client_ip: str
    client_port: int
    server_ip: str
    server_port: int
    state: Any = None
    """The VNF's scratchpad for this session."""
    key: Mapping[str, int | str | None] | None = None

    def _compared(self) -> tuple[Any, ...]:
        ends = self.client_ip, self.client_port, self.server_ip, self.server_port
        return self.protocol, *ends, None if self.key is None else frozenset(self.key.items())

    def __repr__(self) -> str:
        return f"<Flow {self}>"

    def __str__(self) -> str:
        if self.key is not None:
            return (
                ", ".join(f"{name} = {value}" for name, value in self.key.items()) or "all traffic"
            )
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


def protocol_name(number: int) -> str:
    return _PROTOCOLS.get(number) or str(number)


def _listed(key: dict[str, Any], state: object) -> Flow:
    def value(*endings: str) -> Any:
        return next(
            (v for name, v in key.items() if name.partition("/")[0].endswith(endings)), None
        )

    protocol = value("ip.proto")
    return Flow(
        "" if protocol is None else protocol_name(protocol),
        value("ip.src") or "",
        value("sport", "srcport") or 0,
        value("ip.dst") or "",
        value("dport", "dstport") or 0,
        state,
        key,
    )


def describe(address: int, level: "Level | None", state: object = None) -> Flow:
    """Reads the flow control block at `address`."""
    flow = ffi.cast("mc_flow *", address)
    if level:
        return _listed(level.decode(ffi.buffer(lib.mc_flow_key(flow), lib.MC_KEY_SIZE)[:]), state)
    info = ffi.new("mc_flow_info *")
    lib.mc_flow_describe(flow, info)
    client, server = ffi.buffer(info.client)[:], ffi.buffer(info.server)[:]
    if not info.version:  # the "ports" are its Ethernet type
        return Flow(
            f"{info.client_port:#06x}", client[:6].hex(":"), 0, server[:6].hex(":"), 0, state
        )
    size = 4 if info.version == 4 else 16
    ends = (
        address_text(client[:size]),
        info.client_port,
        address_text(server[:size]),
        info.server_port,
    )
    return Flow(protocol_name(info.protocol), *ends, state)
