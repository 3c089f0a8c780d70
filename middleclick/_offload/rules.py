"""The rules for one chain. Those for a lone box use nothing beyond OpenFlow 1.3 but masks on ports,
and matches on TCP flags and fragments."""

from collections.abc import Sequence

from middleclick._chain import Chain
from middleclick._errors import ChainError, UsageError
from middleclick._filter import Filter, diagram
from middleclick._native import lib
from middleclick._offload.classes import Classes
from middleclick._offload.fate import Fate
from middleclick._offload.layout import EPOCHS, LEAVING, ODD, OUTSIDE, Book, Table, port, side_bit
from middleclick._offload.matches import (
    OTHER_PROTOCOL,
    OTHER_TYPE,
    Match,
    Speller,
    TooMany,
    mac,
    text,
)
from middleclick._offload.pool import Pool
from middleclick._offload.registers import BOX
from middleclick._offload.sight import IP, IP6, Sight
from middleclick._offload.wiring import Wiring
from middleclick._plan import compile_chain

_ANY_HELLO = [
    f"dl_type={lib.MC_HELLO_TYPE:#x}",
    f"dl_dst={mac(lib.MC_HELLO_PREFIX << 16)}/ff:ff:ff:ff:00:00",
]
# Levels in table 0.
_RETURN, _ALL_TRAFFIC, _SELECTED, _STRANGE_HELLO, _HELLO, _PULSE = range(6)

_ODD = [
    # 802.3, more tags, MPLS and PPPoE, which the box sees through.
    *(f"dl_type={n:#06x}" for n in (0x5FF, 0x8100, 0x88A8, 0x9100, 0x8847, 0x8848, 0x8864)),
    # The switch reads as 0 what is cut short or malformed.
    *(f"{family},{odd}" for family in ("ip", "ipv6") for odd in ("nw_frag=yes", "nw_proto=0")),
    *(f"{name}{six},tp_src=0,tp_dst=0" for name in ("tcp", "udp", "sctp") for six in ("", "6")),
    *(f"{name},arp_spa=0.0.0.0,arp_tpa=0.0.0.0" for name in ("arp", "rarp")),
]
_ODD_ICMP = [f"{name},icmp_type=0,icmp_code=0" for name in ("icmp", "icmp6")]
"""That is an echo reply too, so it counts only where a filter could tell."""


def export_openflow(chain: Chain, wiring: Wiring | None = None) -> str:
    """The chain's static classifier as rules for `ovs-ofctl -O OpenFlow13 add-flows`."""
    wiring = wiring or Wiring()
    classes = Classes(compile_chain(chain, live=True), wiring._tags)
    head = f"# MiddleClick {classes.fingerprint:012x}. Load with: ovs-ofctl -O OpenFlow13 add-flows"
    return "\n".join([head, *Rules(classes, wiring, classes.fingerprint % EPOCHS).book.lines, ""])


class Rules:
    def __init__(
        self, classes: Classes, wiring: Wiring, epoch: int, held: Sequence[Match] = ()
    ) -> None:
        """The packets in `held` never go round the box."""
        self._classes, self._wiring, self._held = classes, wiring, held
        self.book = Book(wiring, classes.fingerprint, epoch)
        self.pool = Pool(self.book, classes.plan) if wiring._is_pool else None
        self._entrances()
        self._gate()
        self._questions()
        self._verdicts()
        if self.pool:
            self.pool.write()

    def _entrances(self) -> None:
        book, wiring = self.book, self._wiring
        level, selected = _ALL_TRAFFIC, [""]
        if wiring._traffic is not None:
            level, selected = _SELECTED, _selection(wiring._traffic)

        def start(bits: int, table: Table) -> str:
            return f"write_metadata:{book.identity[1] | bits:#x},{book.go(table)}"

        for side, network in enumerate(wiring._networks):
            book.enter(_STRANGE_HELLO, network, _ANY_HELLO)
            for match in selected:
                book.enter(level, network, [match], start(OUTSIDE * side, Table.GATE))
            for number, ports in wiring._boxes.items():
                book.enter(_RETURN, ports[side], [], f"output:{port(network)}")
                for match in selected if self.pool else ():
                    leave = start(OUTSIDE * side | LEAVING, Table.LEAVE)
                    book.enter(level, ports[side], [match], BOX.load(number), leave)
        for number, (inside, _) in wiring._boxes.items():
            book.enter(_STRANGE_HELLO, inside, _ANY_HELLO)
            book.enter(_HELLO, inside, book.hello(), book.answer(number))
            for source, learn in self.pool.pulses(number) if self.pool else ():
                book.enter(_PULSE, inside, [*book.hello(), source], learn, book.answer(number))

    def _gate(self) -> None:
        book, classes = self.book, self._classes
        onward = book.go(Table.GATE + 1 if classes.questions else Table.VERDICT)

        def mark(bit: int) -> str:
            return f"write_metadata:{bit:#x}/{bit:#x}"

        icmp = Filter.parse("icmp or icmp6")
        has_icmp = any(
            (test.filter & icmp).reads(lib.MC_FIELD_TRANSPORT)
            for group in classes.plan.groups
            for test in group
        )
        for match in _ODD + _ODD_ICMP * has_icmp if classes.questions or self._held else ():
            book.add(Table.GATE, 4, [match], mark(ODD), book.go(Table.VERDICT))
        for ethertype in classes.ethertypes:
            named = f"dl_type={ethertype:#06x}"
            is_ip = ethertype in (IP, IP6)
            book.add(Table.GATE, 1, [named], mark(OTHER_PROTOCOL) * is_ip, onward)
            for protocol in classes.protocols * is_ip:
                book.add(Table.GATE, 2, [named, f"nw_proto={protocol}"], onward)
        book.add(Table.GATE, 0, [], mark(OTHER_TYPE), onward)

    def _questions(self) -> None:
        questions = self._classes.questions
        for table, question in enumerate(questions, Table.GATE + 1):
            onward = self.book.go(Table.VERDICT if question is questions[-1] else table + 1)
            for priority, match, answer in question.rules:
                write = f"write_metadata:{answer << question.shift:#x}/{question.mask:#x}"
                self.book.add(table, priority, match, write * bool(answer), onward)

    def _verdicts(self) -> None:
        book, classes = self.book, self._classes
        for side in 0, 1:
            passing = f"output:{port(self._wiring._networks[not side])}"
            unknown = self._to_box(side, lib.MC_TAG_UNKNOWN)
            if self._held:
                for match in self._held:
                    book.add(Table.HELD, 1, [side_bit(side), *match], unknown)
                book.add(Table.HELD, 0, [side_bit(side)], passing)
                passing = book.go(Table.HELD)
            for case in classes.cases:
                fate = case.fates[side]
                if fate is Fate.BOX and case.number is None:
                    continue
                action = {
                    Fate.DROP: "drop",
                    Fate.PASS: passing,
                    Fate.BOX: self._to_box(side, classes.kind(case.number)),
                }[fate]
                answers = "metadata", case.value, case.mask | ODD
                book.add(Table.VERDICT, 1, [side_bit(side), answers], action)
            book.add(Table.VERDICT, 0, [side_bit(side)], unknown)

    def _to_box(self, side: int, kind: int) -> str:
        if self.pool:
            return self.pool.take(kind)
        return f"{self.book.push(kind)},output:{port(self._wiring._boxes[0][side])}"


def _selection(traffic: str) -> list[str]:
    """Matches for the packets that a filter takes, and for their replies, fragments and errors."""
    try:
        test = Filter.parse(traffic)
    except ChainError as error:
        raise UsageError(f"the chain's traffic: {error}") from None
    own, mirrored = (
        Sight(per_flow=False, mirrored=mirrored).of(test.node) for mirrored in (False, True)
    )
    either = diagram.either(own.must, mirrored.must)
    try:
        matches = Speller([either]).spell(either)
    except TooMany:
        matches = []
    allowed = {"dl_type", "vlan_vid", "nw_src", "nw_dst", "ipv6_src", "ipv6_dst"}
    names = {name for match in matches for name, _, _ in match if not name.startswith("arp_")}
    if not matches or own.must is not own.may or not names <= allowed:
        raise UsageError(
            "a chain's traffic is chosen by VLAN and by IP address, as in 'vlan 7' or"
            f" 'net 10.1.0.0/16'; not by {traffic!r:.80}"
        )
    return [text(*match) for match in matches]
