"""What a pool's rules keep in Open vSwitch's registers."""

from typing import NamedTuple

from middleclick._offload.matches import Part


class Bits(NamedTuple):
    """Part of a register."""

    register: str
    low: int
    width: int

    def __str__(self) -> str:
        return f"{self.register}[{self.low}..{self.low + self.width - 1}]"

    def load(self, value: int) -> str:
        return f"load:{value:#x}->{self}"

    def has(self, value: int) -> Part:
        return self.register, value << self.low, (1 << self.width) - 1 << self.low

    def read(self, register: int) -> int:
        return register >> self.low & (1 << self.width) - 1


# A flow as one side of the switch sees it. The near end is on that side's network.
NEAR, FAR = Bits("xxreg0", 0, 128), Bits("xxreg1", 0, 128)
NEAR_PORT, FAR_PORT = Bits("reg8", 16, 16), Bits("reg8", 0, 16)
VLAN, IS_TCP, IS_IPV6 = Bits("reg9", 0, 12), Bits("reg9", 12, 1), Bits("reg9", 13, 1)
IS_TAGGED, IS_LASTING = Bits("reg9", 14, 1), Bits("reg9", 15, 1)
NEAR_MAC, FAR_MAC = Bits("xreg6", 0, 48), Bits("xreg7", 0, 48)
# What the tables hand on. ASKED is the number of the box that a resubmit is about.
WHAT, ASKED, BUCKET = Bits("reg9", 16, 3), Bits("reg9", 19, 5), Bits("reg9", 24, 8)
BOX, FRESH_PIN, LASTING_PIN = Bits("reg11", 0, 5), Bits("reg11", 5, 5), Bits("reg11", 10, 5)
IS_PINNED, TAG = Bits("reg11", 15, 1), Bits("reg11", 16, 12)
UDP, SYN, ONWARD, RESET = range(1, 5)
"""What a packet is. ONWARD is any other TCP segment, and 0 is what has no ports."""


def pulse_bits(number: int) -> Bits:
    """The lower says that the box is alive, and the upper that it takes new flows."""
    return Bits("reg10", 2 * (number - 1), 2)


def is_alive(number: int) -> Part:
    return pulse_bits(number)._replace(width=1).has(1)
