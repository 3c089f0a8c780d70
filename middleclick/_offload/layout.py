"""What all of a chain's rules have in common: their cookies, tables and metadata."""

import enum
from collections.abc import Sequence

from middleclick._native import lib
from middleclick._offload.matches import Part, mac, text
from middleclick._offload.wiring import Port, Wiring

# A cookie is OURS, the first tag, the life, and for a static rule some of the fingerprint and
# the epoch.
OURS, OURS_BITS = 0x4D43 << 48, 0xFFFF << 48
CHAIN_BITS = OURS_BITS | 0xFFF << 36
LIFE_BITS = CHAIN_BITS | 0xF << 32
EPOCHS = 4

# The metadata has the first tag above these, and below them the answers and `matches`' bits.
ODD, OUTSIDE, LEAVING = 1 << 51, 1 << 48, 1 << 47


class Life(enum.IntEnum):
    STATIC = 0
    """Replaced with each update. The others outlast it."""
    PULSE = 1
    PIN = 2


class Table(enum.IntEnum):
    """Counted from the wiring's. The questions have those between the first two."""

    GATE = 0
    VERDICT = 48
    HELD = 49
    LOOK_UP = 50
    CHOOSE = 51
    HASH = 52
    BUCKET = 53
    DELIVER = 54
    COPY = 55
    LEAVE = 56
    # Only by resubmitting:
    KEY = 57
    PULSES = 58
    PINS = 59
    LEARN = 60
    COPY_ONE = 61
    LABEL = 63


def cookie(first_tag: int, life: Life = Life.STATIC) -> int:
    return OURS | first_tag << 36 | life << 32


def mark(fingerprint: int) -> int:
    """What a cookie has of it."""
    return fingerprint >> 20


def version(static_cookie: int) -> tuple[int, int]:
    """Its `mark` and its epoch."""
    return divmod(static_cookie & 0xFFFFFFFF, 16)


def port(given: Port) -> str:
    return str(given) if isinstance(given, int) else f'"{given}"'


def side_bit(side: int) -> Part:
    return "metadata", OUTSIDE * side, OUTSIDE


class Book:
    """Collects one chain's rules, as lines for ovs-ofctl."""

    def __init__(self, wiring: Wiring, fingerprint: int, epoch: int) -> None:
        self.wiring, self.fingerprint = wiring, fingerprint
        self.first_tag = wiring._tags[0]
        self.identity: Part = "metadata", self.first_tag << 52, 0xFFF << 52
        self.lines: list[str] = []
        self._cookie = cookie(self.first_tag) | mark(fingerprint) << 4 | epoch
        self._priority_bits = epoch << 1 | wiring._is_pool

    def number(self, table: int) -> int:
        return self.wiring._table + table

    def go(self, table: int) -> str:
        return f"goto_table:{self.number(table)}"

    def call(self, table: int) -> str:
        return f"resubmit(,{self.number(table)})"

    def add(
        self,
        table: int,
        priority: int,
        match: Sequence[Part | str],
        *actions: str,
        life: Life = Life.STATIC,
    ) -> None:
        parts = [part for part in match if not isinstance(part, str)]
        words = [word for word in match if isinstance(word, str)]
        own = cookie(self.first_tag, life) if life else self._cookie
        self._write(
            own, self.number(table), priority, [*words, text(*parts, self.identity)], actions
        )

    def enter(self, level: int, came: Port, match: list[str], *actions: str) -> None:
        """A rule of table 0. Two chains never have the same priority there."""
        priority = 40_000 + (level + 1) * 4096 - self.first_tag
        self._write(self._cookie, 0, priority, [f"in_port={port(came)}", *match], actions)

    def _write(
        self, own: int, table: int, priority: int, match: list[str], actions: Sequence[str]
    ) -> None:
        head = f"cookie={own:#x}", f"table={table}", f"priority={priority}", *match
        doing = ",".join(filter(None, actions)) or "drop"
        self.lines.append(f"{','.join(filter(None, head))},actions={doing}")

    def vlan(self, kind: int) -> int:
        """The id of an `mc_tag`."""
        return int(self.first_tag + kind - lib.MC_TAG_UNKNOWN)

    def push(self, kind: int) -> str:
        return (
            f"push_vlan:0x8100,set_field:{0x1000 | self.vlan(kind):#x}->vlan_vid,"
            f"set_field:{self._priority_bits}->vlan_pcp"
        )

    def hello(self) -> list[str]:
        to = mac(lib.MC_HELLO_PREFIX << 16 | self.first_tag)
        return [f"dl_type={lib.MC_HELLO_TYPE:#x}", f"dl_dst={to}", "vlan_tci=0"]

    def answer(self, box: int) -> str:
        to = mac(lib.MC_HELLO_PREFIX << 16 | self.wiring._room << 8 | box)
        return (
            f"set_field:{mac(self.fingerprint)}->eth_src,set_field:{to}->eth_dst,"
            f"{self.push(lib.MC_TAG_ANSWER)},output:{port(self.wiring._boxes[box][1])}"
        )
