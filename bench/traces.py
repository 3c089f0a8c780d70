"""Writes the benchmark traces. The same arguments give the same bytes."""

import random
import struct
from collections.abc import Iterable, Iterator
from pathlib import Path

from middleclick.testing._frames import ACK, FIN, SYN, Endpoint, Segment, build, checksum, pcap

SERVER = Endpoint.of(2, "198.19.0.1", 80)


def _fetch(number: int, page: bytes, rng: random.Random) -> Iterator[bytes]:
    client = Endpoint.of(
        1, f"198.18.{number // 250 % 250}.{number % 250 + 1}", 2000 + number % 60001
    )
    seq = {client: rng.getrandbits(32), SERVER: rng.getrandbits(32)}

    def send(source: Endpoint, flags: int, data: bytes = b"") -> bytes:
        target = client if source is SERVER else SERVER
        segment = Segment(seq[source], seq[target] if flags & ACK else 0, flags, data)
        seq[source] += len(data) + bool(flags & (SYN | FIN))
        return build(source, target, segment)

    reply = bytearray(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%s" % (len(page), page))
    at = len(reply) - rng.randrange(6, len(page))
    reply[at : at + 6] = b"ATTACK"
    yield from (send(client, SYN), send(SERVER, SYN | ACK), send(client, ACK))
    yield send(client, ACK, b"GET / HTTP/1.1\r\nHost: example.org\r\n\r\n")
    for at in range(0, len(reply), 1448):
        yield send(SERVER, ACK, bytes(reply[at : at + 1448]))
        if at // 1448 % 2:
            yield send(client, ACK)
    yield from (send(client, FIN | ACK), send(SERVER, FIN | ACK), send(client, ACK))


def web(connections: int = 20_000) -> Iterator[bytes]:
    """HTTP connections, 128 at a time. Each fetches 16 KiB of text with ATTACK once in it."""
    rng = random.Random(0)
    page = bytes(rng.choices(b"etaoinshrdlu  ", k=16384))
    waiting = (_fetch(number, page, rng) for number in range(connections))
    active = [fetch for _, fetch in zip(range(128), waiting, strict=False)]
    while active:
        slot = rng.randrange(len(active))
        if frame := next(active[slot], None):
            yield frame
        elif fetch := next(waiting, None):
            active[slot] = fetch
        else:
            del active[slot]


def _datagram(source: bytes, sport: int, dport: int) -> bytes:
    """A 60-byte frame, without a UDP checksum."""
    ip = struct.pack("!BBHIBB", 0x45, 0, 46, 0, 64, 17), source + SERVER.address
    link = SERVER.mac + bytes.fromhex("020000000001 0800")
    return link + checksum(b"".join(ip)).join(ip) + struct.pack("!HHH20x", sport, dport, 26)


def small(flows: int = 100_000, frames: int = 4_000_000) -> Iterator[bytes]:
    """Short UDP frames from 198.18.0.0/16 to ports below 2000, each of a random flow."""
    rng = random.Random(0)
    kinds = [
        _datagram(
            bytes([198, 18]) + rng.randbytes(2), rng.randrange(1024, 65536), rng.randrange(2000)
        )
        for _ in range(flows)
    ]
    return iter(rng.choices(kinds, k=frames))


def distinct(flows: int) -> Iterator[bytes]:
    """One frame for each of so many flows."""
    frame = _datagram(bytes([198, 18, 0, 1]), 0, 0)
    return (frame[:34] + number.to_bytes(4) + frame[38:] for number in range(flows))


def write(path: Path, frames: Iterable[bytes]) -> Path:
    """One frame per microsecond."""
    with path.open("wb") as file:
        file.write(pcap([]))
        for tick, frame in enumerate(frames):
            seconds, nanoseconds = divmod(1000 * tick, 10**9)
            file.write(struct.pack("<4I", 1_700_000_000 + seconds, nanoseconds, *[len(frame)] * 2))
            file.write(frame)
    return path
