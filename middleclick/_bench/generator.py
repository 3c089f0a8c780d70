"""Sends frames on eth0 as fast as a transmit ring takes them: `generator.py SECONDS < FRAMES`.

The frames are given in hexadecimal, one to a line. It is run as a script.
"""

import mmap
import socket
import struct
import sys
import time

_SOL_PACKET, _PACKET_VERSION, _PACKET_TX_RING, _PACKET_QDISC_BYPASS = 263, 10, 13, 20
_TPACKET_V2, _SEND_REQUEST, _DATA_AT = 1, 1, 32
_SLOT, _SLOTS = 128, 1024


def main(seconds: float, frames: list[bytes]) -> None:
    port = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
    port.setsockopt(_SOL_PACKET, _PACKET_VERSION, _TPACKET_V2)
    port.setsockopt(_SOL_PACKET, _PACKET_QDISC_BYPASS, 1)
    size = _SLOT * _SLOTS
    port.setsockopt(_SOL_PACKET, _PACKET_TX_RING, struct.pack("4I", size, 1, _SLOT, _SLOTS))
    port.bind(("eth0", 0))
    ring = mmap.mmap(port.fileno(), size)
    for slot in range(_SLOTS):
        frame = frames[slot % len(frames)]
        struct.pack_into(
            f"II{_DATA_AT - 8}x{len(frame)}s", ring, slot * _SLOT, 0, len(frame), frame
        )
    requests = bytes([_SEND_REQUEST]) * _SLOTS
    status = 0 if sys.byteorder == "little" else 3
    end = time.monotonic() + seconds
    while time.monotonic() < end:
        ring[status::_SLOT] = requests
        try:
            port.send(b"")
        except OSError:  # the link's queue is full, and the rest goes in the next round
            continue


if __name__ == "__main__":
    main(float(sys.argv[1]), [bytes.fromhex(line) for line in sys.stdin])
