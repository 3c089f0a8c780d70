"""Reads the pins that a pool's switch has learnt."""

import re
from typing import NamedTuple

from middleclick._offload import registers
from middleclick._offload.layout import OUTSIDE
from middleclick._offload.ofctl import Rule
from middleclick._offload.pool import CLOSED_SECONDS


class Pin(NamedTuple):
    rule: Rule
    box: int
    side: int
    is_tcp: bool
    is_lasting: bool

    @classmethod
    def of(cls, rule: Rule) -> "Pin | None":
        """None for the rule that stands for all of an inherited box's connections."""
        if "reg8" not in rule.fields:
            return None
        bits, loaded = rule.value("reg9"), _loaded(rule, "NXM_NX_REG11")
        is_lasting = bool(registers.IS_LASTING.read(bits))
        box = (registers.LASTING_PIN if is_lasting else registers.FRESH_PIN).read(loaded)
        side = bool(rule.value("metadata") & OUTSIDE)
        return cls(rule, box, side, bool(registers.IS_TCP.read(bits)), is_lasting)

    @property
    def is_open(self) -> bool:
        """Whether it is of a flow that is under way."""
        if self.is_tcp:
            return self.is_lasting and self.rule.value("idle_timeout") > CLOSED_SECONDS
        return True

    def probe(self) -> bytes:
        """An ACK for the near end. It is almost sure to lie outside the window, and so to draw an
        ACK that can be answered with a reset (RFC 9293, 3.10.7.4)."""
        import dpkt  # type: ignore[import-untyped]

        rule = self.rule
        bits, ports = rule.value("reg9"), rule.value("reg8")
        words = b"".join(rule.value(f"reg{n}").to_bytes(4) for n in range(8))
        segment = dpkt.tcp.TCP(
            sport=registers.FAR_PORT.read(ports),
            dport=registers.NEAR_PORT.read(ports),
            flags=dpkt.tcp.TH_ACK,
        )
        if registers.IS_IPV6.read(bits):
            packet = dpkt.ip6.IP6(src=words[16:], dst=words[:16], nxt=6, hlim=64, plen=len(segment))
            packet.p = 6
        else:
            packet = dpkt.ip.IP(src=words[28:], dst=words[12:16], p=6)
        packet.data = segment
        macs = (_loaded(rule, f"OXM_OF_PKT_REG{n}").to_bytes(6) for n in (6, 7))
        tag = (0x8100 << 16 | registers.VLAN.read(bits)).to_bytes(4) * registers.IS_TAGGED.read(
            bits
        )
        ethertype = b"\x86\xdd" if registers.IS_IPV6.read(bits) else b"\x08\x00"
        return b"".join([*macs, tag, ethertype, bytes(packet)])


def _loaded(rule: Rule, register: str) -> int:
    loads = re.findall(rf"load:(\w+)->{register}\[(\d*)", rule.actions)
    return sum(int(value, 0) << int(low or 0) for value, low in loads)


def pulse(rule: Rule) -> tuple[int, bool]:
    """A box that is alive, and whether it takes new flows."""
    bits = _loaded(rule, "NXM_NX_REG10")
    return ((bits & -bits).bit_length() + 1) // 2, bits.bit_count() == 2
