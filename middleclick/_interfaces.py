"""What the kernel says of a network interface."""

import fcntl
import os
import socket
import struct
from contextlib import ExitStack
from typing import Any

from middleclick._errors import MiddleClickError
from middleclick._native import ffi
from middleclick._record import Value

_SIOCGIFFLAGS, _SIOCGIFMTU, _SIOCGIFHWADDR, _SIOCETHTOOL = 0x8913, 0x8921, 0x8927, 0x8946
_ETHTOOL_GDRVINFO, _ETHTOOL_GFLAGS, _ETHTOOL_GCHANNELS = 0x03, 0x25, 0x3C
_IFF_UP, _ARPHRD_ETHER, _ETH_FLAG_RXVLAN = 1, 1, 1 << 8
_SIOCGIFADDR, _IFF_RUNNING, _ETH_FLAG_LRO = 0x8915, 0x40, 1 << 15
_SOL_PACKET, _PACKET_VNET_HDR = 263, 15
_RTM_GETLINK, _NLM_F_REQUEST, _IFLA_MASTER = 18, 1, 10


class Interface(Value):
    name: str
    index: int
    mtu: int
    driver: str
    receive_queues: int
    send_queues: int
    strips_tags: bool
    merges_lossily: bool = False
    has_carrier: bool = True
    is_enslaved: bool = False


def _ask(name: str, request: int, argument: int = 0, family: int = socket.AF_UNIX) -> bytes:
    with socket.socket(family, socket.SOCK_DGRAM) as probe:
        return fcntl.ioctl(probe, request, struct.pack("16sP16x", os.fsencode(name), argument))[16:]


def _ethtool(name: str, command: int) -> bytes:
    """The answer after its command number: all zero if the driver has none."""
    answer = ffi.new("uint32_t[64]", [command])
    try:
        _ask(name, _SIOCETHTOOL, int(ffi.cast("uintptr_t", answer)))
    except OSError:
        return bytes(252)
    return bytes(ffi.buffer(answer)[4:])


def _has_master(index: int) -> bool:
    """No ioctl says, and /sys may be another network namespace's."""
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW) as kernel:
        kernel.send(struct.pack("IHH12xi8x", 32, _RTM_GETLINK, _NLM_F_REQUEST, index))
        answer, at = kernel.recv(1 << 16), 32
    while at + 4 <= len(answer):
        size, kind = struct.unpack_from("HH", answer, at)
        if kind == _IFLA_MASTER:
            return True
        at += max(size + -size % 4, 4)
    return False


def inspect(name: str) -> Interface:
    """Raises unless it is fit for use."""
    known = {interface: index for index, interface in socket.if_nameindex()}
    if name not in known:
        raise MiddleClickError(f"there is no interface {name!r}; there are: {', '.join(known)}")
    if struct.unpack_from("H", _ask(name, _SIOCGIFHWADDR))[0] != _ARPHRD_ETHER:
        raise MiddleClickError(f"{name} is not an Ethernet interface; use a NIC, a veth or a tap")
    if not (flags := struct.unpack_from("H", _ask(name, _SIOCGIFFLAGS))[0]) & _IFF_UP:
        raise MiddleClickError(f"the interface {name} is down; run: ip link set {name} up")
    receive, send, _, both = struct.unpack_from("4I", _ethtool(name, _ETHTOOL_GCHANNELS), 16)
    (offloads,) = struct.unpack_from("I", _ethtool(name, _ETHTOOL_GFLAGS))
    return Interface(
        name,
        known[name],
        mtu=struct.unpack_from("i", _ask(name, _SIOCGIFMTU))[0],
        driver=_ethtool(name, _ETHTOOL_GDRVINFO)[:32].partition(b"\0")[0].decode("latin-1"),
        receive_queues=receive + both or 1,
        send_queues=send + both or 1,
        strips_tags=bool(offloads & _ETH_FLAG_RXVLAN),
        merges_lossily=bool(offloads & _ETH_FLAG_LRO),
        has_carrier=bool(flags & _IFF_RUNNING),
        is_enslaved=_has_master(known[name]),
    )


def has_ipv4_address(name: str) -> bool:
    try:
        return bool(_ask(name, _SIOCGIFADDR, family=socket.AF_INET))
    except OSError:
        return False


def open_for_sending(stack: ExitStack, name: str) -> dict[str, Any]:
    """The `socket` and the `mtu` of an `mc_target`."""
    mtu = inspect(name).mtu
    try:
        port = stack.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_RAW))
        port.setsockopt(_SOL_PACKET, _PACKET_VNET_HDR, 1)
        port.bind((name, 0))
    except OSError as error:
        needs = (
            "raw frames need CAP_NET_RAW" if isinstance(error, PermissionError) else error.strerror
        )
        raise MiddleClickError(f"cannot send on {name}: {needs}") from None
    return {"socket": port.fileno(), "mtu": mtu}
