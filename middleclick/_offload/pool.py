"""The rules that give each flow to one box of a pool, and keep it there.

The switch learns two kinds of rule. A box's hello renews its *pulse*. A packet that leaves a box
leaves a *pin*, which brings the answers to it back to that box. A SYN's pin is short-lived and
counts first, as it is the newer. A packet without a pin goes where its hash says.
"""

import hashlib
import ipaddress
import itertools
from collections.abc import Iterator

from middleclick._errors import ChainError
from middleclick._native import lib
from middleclick._offload.fate import ICMP_ERRORS
from middleclick._offload.layout import LEAVING, Book, Life, Table, cookie, port, side_bit
from middleclick._offload.matches import mac
from middleclick._offload.registers import (
    ASKED,
    BOX,
    BUCKET,
    FAR,
    FAR_MAC,
    FAR_PORT,
    FRESH_PIN,
    IS_IPV6,
    IS_LASTING,
    IS_PINNED,
    IS_TAGGED,
    IS_TCP,
    LASTING_PIN,
    NEAR,
    NEAR_MAC,
    NEAR_PORT,
    ONWARD,
    RESET,
    SYN,
    TAG,
    UDP,
    VLAN,
    WHAT,
    is_alive,
    pulse_bits,
)
from middleclick._offload.wiring import MOST_BOXES
from middleclick._plan import Plan
from middleclick._plan.split import Split, Unsplittable, choose_split

PULSE_SECONDS = 3
PIN_LIMIT = 400_000
CLOSED_SECONDS = 120
_OPENING_SECONDS = 75
_BUCKETS = 256
_FAMILIES = (("", "ip_src", "ip_dst", 32), ("6", "ipv6_src", "ipv6_dst", 128))
_TCP_FLAGS = {SYN: "+syn", ONWARD: "-syn-rst", RESET: "-syn+rst"}


def _split(plan: Plan) -> Split:
    try:
        split = choose_split(plan, live=True)
    except Unsplittable as error:
        raise ChainError(f"this chain needs a lone box: {error.reason}") from None
    if split.listed_keys and not any(any(end.prefix) for end in split.ends):
        raise ChainError(
            "this chain needs a lone box: its session keys have no address in common, and the"
            " switch cannot hash on ports alone"
        )
    return split


class Pool:
    def __init__(self, book: Book, plan: Plan) -> None:
        self._book, self._plan, self._split = book, plan, _split(plan)
        self._boxes = book.wiring._boxes
        timeouts = [place.vnf._timeouts() for place in plan.placements if place.size]
        # A pin outlasts the session that it leads to, within the 16 bits that OpenFlow has for it.
        self._tcp_seconds, self._udp_seconds = (
            min(int(max((getattr(t, name) for t in timeouts), default=0)) + CLOSED_SECONDS, 65535)
            for name in ("established", "other")
        )

    def take(self, kind: int) -> str:
        """Actions for a packet that a box is to get with this `mc_tag`."""
        return f"{self._tag(kind)},{self._book.go(Table.LOOK_UP)}"

    def _tag(self, kind: int) -> str:
        return TAG.load(self._book.vlan(kind))

    def _learn(self, table: Table, life: Life, *fields: str) -> str:
        book = self._book
        head = f"table={book.number(table)},cookie={cookie(book.first_tag, life):#x},priority=1"
        return f"learn({head},{','.join(fields)})"

    def pulses(self, number: int) -> Iterator[tuple[str, str]]:
        """What a hello must say to count, and the action that takes note of it."""
        book = self._book
        for state, bits in (lib.MC_HELLO_DRAINING, 1), (lib.MC_HELLO_READY, 3):
            source = mac(2 << 40 | book.wiring._room << 16 | number << 8 | state)
            learn = self._learn(
                Table.PULSES,
                Life.PULSE,
                f"hard_timeout={PULSE_SECONDS}",
                f"metadata[52..63]={book.first_tag}",
                f"{ASKED}={number}",
                pulse_bits(number).load(bits),
            )
            # Reading the time keeps the switch's cache from taking the hello for over a second. A
            # busy switch is slow to renew what its cache has hidden from it.
            yield f"dl_src={source}/ff:00:00:ff:ff:ff", f"move:eth_src[24..39]->{NEAR_PORT},{learn}"

    def inherit(self, number: int) -> None:
        """For a box that was alone until now: its connections have no pins, and it has no pulse."""
        book, load = self._book, LASTING_PIN.load(number)
        book.add(
            Table.PULSES,
            1,
            [f"hard_timeout={PULSE_SECONDS}", ASKED.has(number)],
            pulse_bits(number).load(3),
            life=Life.PULSE,
        )
        for what in ONWARD, RESET:
            match = f"hard_timeout={self._tcp_seconds}", IS_LASTING.has(1), WHAT.has(what)
            book.add(Table.PINS, 0, match, load, IS_PINNED.load(1), life=Life.PIN)

    def write(self) -> None:
        book = self._book
        pulses = [f"{ASKED.load(number)},{book.call(Table.PULSES)}" for number in self._boxes]
        key, pins = book.call(Table.KEY), book.call(Table.PINS)
        book.add(
            Table.LOOK_UP,
            0,
            [],
            *pulses,
            key,
            pins,
            IS_LASTING.load(1),
            pins,
            book.go(Table.CHOOSE),
        )
        for side, network in enumerate(book.wiring._networks):
            learn = book.call(Table.LEARN)
            book.add(Table.LEAVE, 0, [side_bit(side)], key, learn, f"output:{port(network)}")
        self._keys()
        if self._plan.connection_test or any(place.size for place in self._plan.placements):
            self._pins()
        self._choices()
        self._hashes()
        self._buckets()
        self._deliveries()

    def _keys(self) -> None:
        """In a match, a first fragment's ports are 0. An action still gets the real ones."""
        kinds = [("udp", "", UDP), *(("tcp", f"tcp_flags={f}", w) for w, f in _TCP_FLAGS.items())]
        for family, leaving, (name, flags, what) in itertools.product(_FAMILIES, (0, 1), kinds):
            six, *addresses, width = family
            ends = (NEAR, NEAR_PORT, NEAR_MAC), (FAR, FAR_PORT, FAR_MAC)
            moves = [
                f"move:{field}[]->{to}"
                for address, end, (place, *rest) in zip(
                    addresses, ("src", "dst"), ends[::-1] if leaving else ends, strict=True
                )
                for field, to in zip(
                    (address, f"{name}_{end}", f"eth_{end}"),
                    (place._replace(width=width), *rest),
                    strict=True,
                )
            ]
            self._book.add(
                Table.KEY,
                0,
                [name + six, "nw_frag=not_later", flags, ("metadata", LEAVING * leaving, LEAVING)],
                *moves,
                f"move:vlan_tci[0..11]->{VLAN},move:vlan_tci[12]->{IS_TAGGED}",
                IS_TCP.load(name == "tcp"),
                IS_IPV6.load(bool(six)),
                WHAT.load(what),
            )

    def _pins(self) -> None:
        key = "metadata[52..63]", "metadata[48]", str(NEAR), str(FAR), "reg8[]", "reg9[0..14]"
        fresh = f"{IS_LASTING}=0", f"load:{BOX}->{FRESH_PIN}"
        lasting = (
            f"{IS_LASTING}=1",
            f"load:{BOX}->{LASTING_PIN}",
            IS_PINNED.load(1),
            *(f"load:{field}->{field}" for field in (NEAR_MAC, FAR_MAC)),
        )
        for what, time, effect in (
            (UDP, f"idle_timeout={self._udp_seconds}", fresh),
            (SYN, f"hard_timeout={_OPENING_SECONDS}", fresh),
            (
                ONWARD,
                f"idle_timeout={self._tcp_seconds},fin_idle_timeout={CLOSED_SECONDS}",
                lasting,
            ),
        ):
            learn = self._learn(Table.PINS, Life.PIN, time, f"limit={PIN_LIMIT}", *key, *effect)
            self._book.add(Table.LEARN, 0, [WHAT.has(what)], learn)
        # An end that is reset sends no FIN, so the reset itself has to shorten that end's pin.
        self._book.add(
            Table.LEARN, 0, [WHAT.has(RESET)], IS_LASTING.load(1), self._book.call(Table.PINS)
        )

    def _choices(self) -> None:
        book = self._book
        deliver, hashed = book.go(Table.DELIVER), book.go(Table.HASH)
        for family in "ip", "ipv6":
            book.add(Table.CHOOSE, 7, [family, "nw_frag=later"], self._tag(lib.MC_TAG_COPY), hashed)
        for number in self._boxes:
            alive, chosen = is_alive(number), BOX.load(number)
            # The answer to a SYN may have been the last that the box sent this way.
            match = [alive, FRESH_PIN.has(number), WHAT.has(ONWARD)]
            book.add(Table.CHOOSE, 6, match, chosen, book.call(Table.LEARN), deliver)
            book.add(Table.CHOOSE, 5, [alive, FRESH_PIN.has(number)], chosen, deliver)
            book.add(Table.CHOOSE, 4, [alive, LASTING_PIN.has(number)], chosen, deliver)
            ports = FAR_PORT._replace(low=1, width=book.wiring._room.bit_length() - 1)
            for address in self._outside_addresses():
                for what in UDP, *_TCP_FLAGS:
                    share = address, alive, side_bit(1), WHAT.has(what), ports.has(number - 1)
                    book.add(Table.CHOOSE, 2, share, chosen, deliver)
        for what in ONWARD, RESET:
            orphan = self._tag(lib.MC_TAG_ORPHAN)
            book.add(Table.CHOOSE, 3, [IS_PINNED.has(1), WHAT.has(what)], orphan, hashed)
        book.add(Table.CHOOSE, 0, [], hashed)

    def _outside_addresses(self) -> list[str]:
        found = (getattr(place.vnf, "_outside", None) for place in self._plan.placements)
        return [
            f"ipv6,ipv6_dst={text}"
            if ipaddress.ip_address(text).version == 6
            else f"ip,nw_dst={text}"
            for text in dict.fromkeys(filter(None, found))
        ]

    def _hashes(self) -> None:
        """What must not count is zeroed for the hash, and put back."""
        book, split = self._book, self._split
        by_ports = not split.listed_keys and split.ends[0].port
        fields = "symmetric_l3l4+udp" if by_ports else "symmetric_l3"
        hashing = f"multipath({fields},0,modulo_n,{_BUCKETS},0,{BUCKET})"
        onward = book.go(Table.BUCKET)
        book.add(Table.HASH, 0, [], hashing, onward)
        for family, side, name in itertools.product(_FAMILIES, (0, 1), ("ip", "tcp", "udp")):
            six, *addresses, width = family
            ends = split.ends[::-1] if split.by_side and side else split.ends
            blanks = []
            for end, address, which in zip(ends, addresses, ("src", "dst"), strict=True):
                if free := width - end.prefix[bool(six)]:
                    blanks.append(f"{address}[0..{free - 1}]")
                if by_ports and not end.port and name != "ip":
                    blanks.append(f"{name}_{which}[]")
            if blanks:
                book.add(
                    Table.HASH,
                    1 if name == "ip" else 2,
                    [
                        (name + six).replace("ip6", "ipv6"),
                        "nw_frag=no" * (name != "ip"),
                        side_bit(side),
                    ],
                    *(f"push:{blank},load:0->{blank}" for blank in blanks),
                    hashing,
                    *(f"pop:{blank}" for blank in reversed(blanks)),
                    onward,
                )

    def _buckets(self) -> None:
        """Each bucket ranks the boxes, so a box that comes or goes moves no other's buckets."""
        book = self._book
        deliver = book.go(Table.DELIVER)
        for number in self._boxes:
            book.add(
                Table.BUCKET, MOST_BOXES - number, [is_alive(number)], BOX.load(number), deliver
            )
        taking = [number for number in self._boxes if number not in book.wiring._draining]
        for bucket in range(_BUCKETS):
            ranked = sorted(
                range(1, MOST_BOXES + 1), key=lambda n: hashlib.sha256(bytes([bucket, n])).digest()
            )
            for number in taking:
                match = [BUCKET.has(bucket), pulse_bits(number).has(3)]
                priority = MOST_BOXES + ranked.index(number)
                book.add(Table.BUCKET, priority, match, BOX.load(number), deliver)

    def _deliveries(self) -> None:
        book = self._book
        tagging = f"{book.push(lib.MC_TAG_UNKNOWN)},move:{TAG}->vlan_tci[0..11]"
        for (number, ports), side in itertools.product(self._boxes.items(), (0, 1)):
            output = f"output:{port(ports[side])}"
            match = [BOX.has(number), side_bit(side)]
            book.add(Table.DELIVER, 0, match, tagging, output, book.go(Table.COPY))
            match = [ASKED.has(number), is_alive(number), side_bit(side)]
            book.add(Table.COPY_ONE, 0, match, output)
        for number in self._boxes:
            book.add(Table.COPY_ONE, 1, [ASKED.has(number), BOX.has(number)])
        retag = f"load:{book.vlan(lib.MC_TAG_COPY)}->vlan_tci[0..11]"
        copies = [f"{ASKED.load(number)},{book.call(Table.COPY_ONE)}" for number in self._boxes]
        for copied in self._copied():
            book.add(Table.COPY, 1, [copied], retag, *copies)
        book.add(Table.COPY, 0, [])

    def _copied(self) -> Iterator[str]:
        """What says too little for the switch to find its box."""
        yield from ("ip,nw_frag=later", "ipv6,nw_frag=later")
        for name, answers in ("icmp", (0,)), ("icmp6", (129, 136)):
            errors = ICMP_ERRORS[name] if self._plan.connection_test else ()
            types = errors + (answers if self._split.translated else ())
            yield from (f"{name},nw_frag=no,icmp_type={n}" for n in types)
        if self._split.translated:
            yield from ("arp,arp_op=2", "icmp,nw_frag=first", "icmp6,nw_frag=first")
