"""What the kernel says of a network interface."""

import fcntl
import os
import socket
import struct

from middleclick._errors import MiddleClickError
from middleclick._native import ffi
from middleclick._record import Value

_SIOCGIFFLAGS, _SIOCGIFMTU, _SIOCGIFHWADDR, _SIOCETHTOOL = 0x8913, 0x8921, 0x8927, 0x8946
_ETHTOOL_GDRVINFO, _ETHTOOL_GFLAGS, _ETHTOOL_GCHANNELS = 0x03, 0x25, 0x3C
_IFF_UP, _ARPHRD_ETHER, _ETH_FLAG_RXVLAN = 1, 1, 1 << 8


class Interface(Value):
    name: str
    index: int
    mtu: int
    driver: str
    receive_queues: int
    send_queues: int
    strips_tags: bool


def _ask(name: str, request: int, argument: int = 0) -> bytes:
    with socket.socket(socket.AF_UNIX) as probe:
        return fcntl.ioctl(probe, request, struct.pack("16sP16x", os.fsencode(name), argument))[16:]


def _ethtool(name: str, command: int) -> bytes:
    """The answer after its command number: all zero if the driver has none."""
    answer = ffi.new("uint32_t[64]", [command])
    try:
        _ask(name, _SIOCETHTOOL, int(ffi.cast("uintptr_t", answer)))
    except OSError:
        return bytes(252)
    return bytes(ffi.buffer(answer)[4:])


def inspect(name: str) -> Interface:
    """Raises unless it is fit for use."""
    known = {interface: index for index, interface in socket.if_nameindex()}
    if name not in known:
        raise MiddleClickError(f"there is no interface {name!r}; there are: {', '.join(known)}")
    if struct.unpack_from("H", _ask(name, _SIOCGIFHWADDR))[0] != _ARPHRD_ETHER:
        raise MiddleClickError(f"{name} is not an Ethernet interface; use a NIC, a veth or a tap")
    if not struct.unpack_from("H", _ask(name, _SIOCGIFFLAGS))[0] & _IFF_UP:
        raise MiddleClickError(f"the interface {name} is down; run: ip link set {name} up")
    receive, send, _, both = struct.unpack_from("4I", _ethtool(name, _ETHTOOL_GCHANNELS), 16)
    return Interface(
        name,
        known[name],
        mtu=struct.unpack_from("i", _ask(name, _SIOCGIFMTU))[0],
        driver=_ethtool(name, _ETHTOOL_GDRVINFO)[:32].partition(b"\0")[0].decode("latin-1"),
        receive_queues=receive + both or 1,
        send_queues=send + both or 1,
        strips_tags=bool(
            struct.unpack_from("I", _ethtool(name, _ETHTOOL_GFLAGS))[0] & _ETH_FLAG_RXVLAN
        ),
    )
