"""What the words of a filter test. A function here raises ValueError for a value it cannot use."""

import functools
import re
from collections.abc import Callable

from middleclick._filter.diagram import NO, YES, Field, Node, both, either, within
from middleclick._native import lib

ETHERTYPE = Field(lib.MC_FIELD_ETHERTYPE, size=2)
PROTOCOL = Field(lib.MC_FIELD_PROTOCOL, size=1)
LATER_FRAGMENT = Field(lib.MC_FIELD_LATER_FRAGMENT, size=1, mask=1)
LENGTH = Field(lib.MC_FIELD_LENGTH)

ETHERTYPES = {"ip": 0x0800, "ip6": 0x86DD, "arp": 0x0806, "rarp": 0x8035}
PROTOCOLS = {
    "icmp": 1,
    "igmp": 2,
    "tcp": 6,
    "udp": 17,
    "esp": 50,
    "ah": 51,
    "icmp6": 58,
    "pim": 103,
    "vrrp": 112,
    "sctp": 132,
}
_FAMILIES = {"icmp": ("ip",), "igmp": ("ip",), "vrrp": ("ip",), "icmp6": ("ip6",)}
# Where the source and the destination address are, by network protocol.
_ADDRESSES = {"ip": (12, 16), "arp": (14, 24), "rarp": (14, 24), "ip6": (8, 24)}

_FLAGS = ("fin", "syn", "rst", "push", "ack", "urg", "ece", "cwr")
_ICMP = {"echoreply": 0, "unreach": 3, "sourcequench": 4, "redirect": 5, "echo": 8}
_ICMP |= {"routeradvert": 9, "routersolicit": 10, "timxceed": 11, "paramprob": 12}
_ICMP6 = {"destinationunreach": 1, "packettoobig": 2, "timeexceeded": 3, "parameterproblem": 4}
_ICMP6 |= {"echo": 128, "echoreply": 129, "routersolicit": 133, "routeradvert": 134}
_ICMP6 |= {"neighborsolicit": 135, "neighboradvert": 136, "redirect": 137}
CONSTANTS = (
    {"tcpflags": 13, "icmptype": 0, "icmpcode": 1, "icmp6type": 0, "icmp6code": 1}
    | {f"tcp-{name}": 1 << bit for bit, name in enumerate(_FLAGS)}
    | {f"icmp-{name}": number for name, number in _ICMP.items()}
    | {f"icmp6-{name}": number for name, number in _ICMP6.items()}
)


def number(text: str, most: int = 0xFFFFFFFF, what: str = "number") -> int:
    """As in C, and so in tcpdump, a leading 0 means octal."""
    if not re.fullmatch(r"0x[0-9a-f]+|0[0-7]*|[1-9][0-9]{0,20}", text):
        raise ValueError(f"expected a {what}")
    value = int(text, 16 if text.startswith("0x") else 8 if text.startswith("0") else 10)
    if value > most:
        raise ValueError(f"a {what} goes up to {most}")
    return value


def _always(field: Field, low: int, high: int | None = None) -> Node:
    """A test of a field that every packet has."""
    return within(field, low, high, absent=YES if (high or low) >= field.mask else NO)


def ethertype(value: int) -> Node:
    return _always(ETHERTYPE, value)


def length(low: int, high: int) -> Node:
    return _always(LENGTH, low, high)


def vlan(depth: int, tag: int | None) -> Node:
    field = Field(lib.MC_FIELD_VLAN, depth, size=2, mask=0x1FFF)
    return _always(field, 1, field.mask) if tag is None else _always(field, tag + 1)


def ip_protocol(value: int, families: tuple[str, ...] = ("ip", "ip6")) -> Node:
    return both(either(*map(protocol, families)), within(PROTOCOL, value))


@functools.cache
def protocol(name: str) -> Node:
    if name in ETHERTYPES:
        return ethertype(ETHERTYPES[name])
    return ip_protocol(PROTOCOLS[name], _FAMILIES.get(name, ("ip", "ip6")))


def _directed(direction: str, test: Callable[[int], Node]) -> Node:
    """`test` gets 0 for the source and 1 for the destination."""
    if direction in ("src", "dst"):
        return test(direction == "dst")
    return (both if direction == "src and dst" else either)(test(0), test(1))


def _masked(kind: int, offset: int, value: bytes, mask: bytes) -> Node:
    tests = []
    for at in range(0, len(value), 4):
        size = len(value[at : at + 4])
        word, bits = int.from_bytes(value[at : at + 4]), int.from_bytes(mask[at : at + 4])
        free = ~bits & ((1 << 8 * size) - 1)
        if free & (free + 1):
            tests.append(within(Field(kind, offset + at, size, bits), word))
        elif bits:  # a prefix is a range of the whole field, which other tests can share
            tests.append(within(Field(kind, offset + at, size), word, word | free))
    return both(*tests)


def _address(text: str, is_network: bool) -> tuple[bytes, int]:
    """The address, and how many of its bits were written."""
    if ":" in text:
        import ipaddress

        try:
            return ipaddress.IPv6Address(text).packed, 128
        except ValueError:
            raise ValueError("this is not an IPv6 address") from None
    parts = text.split(".")
    if not all(re.fullmatch(r"[0-9]{1,3}", part) and int(part) < 256 for part in parts):
        named = re.search("[a-z]", text)
        raise ValueError("names are not looked up; give an address" if named else "not an address")
    if len(parts) > 4 or (len(parts) < 4 and not is_network):
        raise ValueError("an IPv4 address has four parts")
    return bytes(map(int, parts)).ljust(4, b"\0"), 8 * len(parts)


def address(
    proto: str, direction: str, text: str, is_network: bool, prefix: int | None, mask: str | None
) -> Node:
    value, bits = _address(text, is_network)
    bits = bits if prefix is None else prefix
    if bits > 8 * len(value):
        raise ValueError(f"the prefix of this address goes up to /{8 * len(value)}")
    wanted = (-1 << 8 * len(value) - bits) % (1 << 8 * len(value))
    if mask is not None:
        wanted = int.from_bytes(_address(mask, is_network=False)[0])
    if int.from_bytes(value) & ~wanted or wanted >> 8 * len(value):
        raise ValueError("the address has bits set outside its network's mask")
    families = ("ip6",) if len(value) == 16 else ("ip", "arp", "rarp")
    if proto and proto not in families:
        mend = f"; write '{proto} and ...'" if proto in PROTOCOLS else ""
        raise ValueError(f"{proto} has no such address{mend}")
    netmask = wanted.to_bytes(len(value))

    def test(family: str) -> Node:
        at = _ADDRESSES[family]
        return both(
            protocol(family),
            _directed(
                direction, lambda end: _masked(lib.MC_FIELD_NETWORK, at[end], value, netmask)
            ),
        )

    return either(*map(test, (proto,) if proto else families))


def ether_address(direction: str, text: str) -> Node:
    if not re.fullmatch(r"[0-9a-f]{1,2}([:.-][0-9a-f]{1,2}){5}", text):
        raise ValueError("expected an Ethernet address such as 02:00:00:00:00:01")
    value = bytes(int(part, 16) for part in re.split("[:.-]", text))
    return _directed(
        direction, lambda end: _masked(lib.MC_FIELD_ETHERNET, 6 - 6 * end, value, b"\xff" * 6)
    )


def multicast(proto: str) -> Node:
    if proto == "ip":
        return both(protocol("ip"), within(Field(lib.MC_FIELD_NETWORK, 16), 224 << 24, 0xFFFFFFFF))
    if proto == "ip6":
        return both(protocol("ip6"), within(Field(lib.MC_FIELD_NETWORK, 24), 255 << 24, 0xFFFFFFFF))
    return within(Field(lib.MC_FIELD_ETHERNET, 0, 1, 1), 1)


def _service(name: str, protocols: tuple[str, ...]) -> tuple[int, tuple[str, ...]]:
    import socket

    found = {}
    for proto in ("tcp", "udp"):
        try:
            found[proto] = socket.getservbyname(name, proto)
        except (OSError, ValueError):
            continue
    usable = tuple(proto for proto in protocols if proto in found)
    if not usable:
        raise ValueError("expected a port number or a service name")
    return found[usable[0]], protocols if len(found) == 2 else usable


@functools.cache
def _with_ports(protocols: tuple[str, ...]) -> Node:
    return both(either(*map(protocol, protocols)), _always(LATER_FRAGMENT, 0))


def port(proto: str, direction: str, text: str, is_range: bool) -> Node:
    if proto not in ("", "tcp", "udp", "sctp"):
        raise ValueError(f"{proto} has no ports; write '{proto} and port ...'")
    protocols: tuple[str, ...] = (proto,) if proto else ("tcp", "udp", "sctp")
    if is_range:
        first, dash, second = text.partition("-")
        low, high = sorted(number(end, 65535, "port") for end in (first, second if dash else first))
    elif re.fullmatch(r"[0-9]+-[0-9]+", text):
        raise ValueError(f"for a range, write portrange {text}")
    elif text[0].isdigit():
        low = high = number(text, 65535, "port")
    else:
        low, protocols = _service(text, protocols)
        high = low
    return both(
        _with_ports(protocols),
        _directed(
            direction, lambda end: within(Field(lib.MC_FIELD_TRANSPORT, 2 * end, 2), low, high)
        ),
    )


HEADERS = {"ether", "link", *ETHERTYPES, "tcp", "udp", "sctp", "icmp", "igmp", "icmp6"}
HEADERS |= {"tcp6", "udp6"}


def header_bytes(header: str, offset: int, size: int) -> tuple[Node, Field]:
    """For `header[offset:size]`: the test that the packet has that header, and the field."""
    if header in ("ether", "link"):
        return YES, Field(lib.MC_FIELD_ETHERNET, offset, size)
    if header in ETHERTYPES:
        return protocol(header), Field(lib.MC_FIELD_NETWORK, offset, size)
    family = "ip6" if header.endswith("6") else "ip"
    value = PROTOCOLS.get(header) or PROTOCOLS[header[:-1]]
    present = both(ip_protocol(value, (family,)), _always(LATER_FRAGMENT, 0))
    return present, Field(lib.MC_FIELD_TRANSPORT, offset, size)
