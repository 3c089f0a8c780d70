"""Builds and reads the Ethernet frames of made-up TCP connections."""

import ipaddress
import struct
from collections.abc import Iterator
from dataclasses import dataclass

FIN, SYN, RST, PSH, ACK = 1, 2, 4, 8, 16


@dataclass(frozen=True)
class Endpoint:
    mac: bytes
    address: bytes
    port: int

    @classmethod
    def of(cls, number: int, address: str, port: int) -> "Endpoint":
        return cls(bytes([2, 0, 0, 0, 0, number]), ipaddress.ip_address(address).packed, port)


@dataclass(frozen=True)
class Segment:
    seq: int
    ack: int
    flags: int
    payload: bytes = b""
    window: int = 0xFFFF
    options: bytes = b""


def checksum(data: bytes) -> bytes:
    total = int.from_bytes(data + b"\0" * (len(data) % 2)) % 0xFFFF
    return (0xFFFF - (total or 0xFFFF)).to_bytes(2)


def build(source: Endpoint, target: Endpoint, s: Segment) -> bytes:
    fields = s.seq % 2**32, s.ack % 2**32, (20 + len(s.options)) << 2, s.flags, s.window
    tcp = struct.pack("!HHIIBBH4x", source.port, target.port, *fields) + s.options + s.payload
    addresses = source.address + target.address
    tcp = tcp[:16] + checksum(addresses + struct.pack("!HH", 6, len(tcp)) + tcp) + tcp[18:]
    if len(source.address) == 16:
        header = b"\x86\xdd" + struct.pack("!IHBB", 6 << 28, len(tcp), 6, 64)
    else:
        fixed = struct.pack("!BBHHHBB", 0x45, 0, 20 + len(tcp), 0, 0x4000, 64, 6)
        header = b"\x08\x00" + fixed + checksum(fixed + addresses)
    return target.mac + source.mac + header + addresses + tcp


def read(frame: bytes) -> Segment:
    """Reads a frame like those from `build`."""
    at = 54 if frame[12] == 0x86 else 34
    seq, ack, offset, flags, window = struct.unpack_from("!IIBBH", frame, at + 4)
    start = at + (offset >> 4) * 4
    return Segment(seq, ack, flags, frame[start:], window, frame[at + 20 : start])


def pcap(frames: list[tuple[int, bytes]]) -> bytes:
    """A capture file of frames with their times in nanoseconds."""
    parts = [struct.pack("<IHHiIII", 0xA1B23C4D, 2, 4, 0, 0, 262144, 1)]
    for time, frame in frames:
        parts += struct.pack("<IIII", *divmod(time, 10**9), len(frame), len(frame)), frame
    return b"".join(parts)


def frames_of(capture: bytes) -> Iterator[bytes]:
    """The frames of a capture like those from `pcap`."""
    at = 24
    while at < len(capture):
        (size,) = struct.unpack_from("<I", capture, at + 8)
        at += 16 + size
        yield capture[at - size : at]
