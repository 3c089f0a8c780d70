"""Session keys that a VNF lists field by field."""

import re
from typing import Any

from middleclick._errors import ChainError
from middleclick._filter import Field, Filter, parse_field
from middleclick._filter.primitives import ETHERTYPE, ETHERTYPES, PROTOCOL, PROTOCOLS
from middleclick._native import lib
from middleclick._record import Value

_ADDRESS = re.compile(r"ip\.(src|dst)(?:/(\d+))?(?:/(\d+))?")
_PORT = re.compile(r"(?:(tcp|udp|sctp)\.)?(sport|dport|srcport|dstport)")
_NAMED = {
    "ip.proto": (PROTOCOL,),
    "eth.type": (ETHERTYPE,),
    "eth.dst": (Field(lib.MC_FIELD_ETHERNET, 0, 4), Field(lib.MC_FIELD_ETHERNET, 4, 2)),
    "eth.src": (Field(lib.MC_FIELD_ETHERNET, 6, 4), Field(lib.MC_FIELD_ETHERNET, 10, 2)),
    "vlan": (Field(lib.MC_FIELD_VLAN, 0, 2, 0x1FFF),),
}
_HELP = "ip.src, ip.dst, ip.src/24, ip.proto, sport, dport, eth.src, eth.dst, eth.type, vlan"
_IPV4_AT = {lib.MC_KEY_SOURCE: 12, lib.MC_KEY_DESTINATION: 16}


class KeyPart(Value):
    """One name in a VNF's `session`: an address, or one or two header fields."""

    name: str
    fields: tuple[Field, ...] = ()
    address: int = lib.MC_KEY_FIELD
    prefix: tuple[int, int] = (32, 128)
    ethertype: int = 0
    protocol: int = 0

    @property
    def size(self) -> int:
        return 16 if self.address else sum(field.size for field in self.fields)

    def native(self) -> list[dict[str, Any]]:
        """Its `mc_key_part`s."""
        if self.address:
            return [{"address": self.address, "prefix": self.prefix}]
        guard = {"ethertype": self.ethertype, "protocol": self.protocol}
        return [{"field": field, **guard} for field in self.fields]

    def fixed_by(self, traffic: Filter) -> bytes | None:
        """Its bytes, if they are the same in all of `traffic`."""
        if self.address:
            if traffic.fixed(ETHERTYPE) != ETHERTYPES["ip"]:
                return None
            value = traffic.fixed(
                Field(lib.MC_FIELD_NETWORK, _IPV4_AT[self.address]), self.prefix[0]
            )
            return None if value is None else value.to_bytes(4)
        if self.ethertype and traffic.fixed(ETHERTYPE) != self.ethertype:
            return None
        if self.protocol not in (0, lib.MC_ANY_PORTS) and traffic.fixed(PROTOCOL) != self.protocol:
            return None
        values = [(traffic.fixed(field), field.size) for field in self.fields]
        if any(value is None for value, _ in values):
            return None
        return b"".join((value or 0).to_bytes(size) for value, size in values)

    def value(self, raw: bytes) -> int | str | None:
        from middleclick._flow import address_text

        if self.address:
            return address_text(raw)
        if self.name == "vlan":
            return int.from_bytes(raw) - 1 if any(raw) else None
        return raw.hex(":") if len(raw) == 6 else int.from_bytes(raw)


def _part(given: object) -> KeyPart:
    name = given.strip().lower() if isinstance(given, str) else ""
    if match := _ADDRESS.fullmatch(name):
        prefix = int(match[2] or 32), int(match[3] or 128)
        if prefix[0] > 32 or prefix[1] > 128:
            raise ChainError(f"in {name!r}, the IPv4 prefix comes first, then IPv6: ip.src/24/64")
        end = lib.MC_KEY_SOURCE if match[1] == "src" else lib.MC_KEY_DESTINATION
        return KeyPart(name, address=end, prefix=prefix)
    if match := _PORT.fullmatch(name):
        port = Field(lib.MC_FIELD_TRANSPORT, 0 if match[2].startswith("s") else 2, 2)
        return KeyPart(
            name, (port,), protocol=PROTOCOLS[match[1]] if match[1] else lib.MC_ANY_PORTS
        )
    if name in _NAMED:
        return KeyPart(name, _NAMED[name])
    if "[" in name:
        present, field = parse_field(name)
        ethertype, protocol = present.fixed(ETHERTYPE), present.fixed(PROTOCOL)
        return KeyPart(name, (field,), ethertype=ethertype or 0, protocol=protocol or 0)
    raise ChainError(f"{given!r} is not a session field; use {_HELP}, or bytes: ip[1] & 0xfc")


def parse_key(names: object) -> tuple[KeyPart, ...]:
    if not isinstance(names, tuple | list):
        raise ChainError(f'session is a tuple of field names, such as ("ip.src",), not {names!r}')
    parts = tuple(dict.fromkeys(map(_part, names)))
    if (
        sum(part.size for part in parts) > lib.MC_KEY_ROOM
        or sum(len(part.native()) for part in parts) > lib.MC_KEY_PARTS
    ):
        raise ChainError(
            f"a session key holds {lib.MC_KEY_PARTS} fields and {lib.MC_KEY_ROOM} bytes, of which"
            " an address takes 16; list fewer"
        )
    return parts


class Level(Value):
    """A listed key, less the parts that its VNFs' traffic fixes."""

    parts: tuple[KeyPart, ...]
    fixed: dict[KeyPart, bytes]

    @property
    def stored(self) -> list[KeyPart]:
        return [part for part in self.parts if part not in self.fixed]

    def decode(self, key: bytes) -> dict[str, int | str | None]:
        """Reads a native key. A field that the packets did not have is None."""
        values = {part.name: part.value(raw) for part, raw in self.fixed.items()}
        present = int.from_bytes(key[-2:])
        at = 0
        for part in self.stored:
            size = 4 if part.address and key[lib.MC_KEY_ROOM] == 4 else part.size
            values[part.name] = part.value(key[at : at + size]) if present & 1 else None
            present >>= len(part.native())
            at += part.size
        return {part.name: values[part.name] for part in self.parts}
