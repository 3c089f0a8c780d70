"""TCP tests as short scripts: send this, expect that.

Sequence and ACK numbers are relative: a SYN is 0, and the first byte is 1.
"""

import struct
from dataclasses import dataclass, field

from middleclick import Chain
from middleclick.testing._box import Box
from middleclick.testing._frames import Endpoint, Segment, build, read

CLIENT = Endpoint.of(1, "192.0.2.1", 49152)
SERVER = Endpoint.of(2, "192.0.2.2", 80)
FLAGS = "FSRP.UEW"
SACK_OK = b"\x01\x01\x04\x02"


def mss(size):
    return struct.pack("!BBH", 2, 4, size)


def timestamp(value, echo):
    return struct.pack("!4BII", 1, 1, 8, 10, value, echo)


def options_of(raw):
    found = {}
    while raw and raw[0]:
        size = 1 if raw[0] == 1 else raw[1]
        found[raw[0]], raw = raw[2:size], raw[size:]
    return found


@dataclass
class Seen:
    """A segment that left the box. PSH is ignored."""

    to: str
    seq: int
    ack: int | None
    data: bytes = b""
    flags: str = ""
    sack: tuple = ()
    segment: Segment = field(default=None, compare=False, repr=False)
    frame: bytes = field(default=b"", compare=False, repr=False)


def to_server(*fields, **more):
    return Seen("server", *fields, **more)


def to_client(*fields, **more):
    return Seen("client", *fields, **more)


class Script:
    def __init__(self, *vnfs, live, limits=None, ends=(CLIENT, SERVER), isn=(2**32 - 5, 70_000)):
        self.box = Box(Chain(*vnfs), live=live, limits=limits)
        self.ends, self.isn = ends, isn
        self.now = 10**18

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.box.__exit__()

    @property
    def counters(self):
        return self.box.engine.counters()

    @property
    def events(self):
        return [event["event"] for event in self.box.events]

    def frame(self, side, seq, ack, data=b"", flags="", window=65535, options=b"", sack=()):
        bits = sum(1 << FLAGS.index(flag) for flag in flags) | (0 if ack is None else 16)
        if sack:
            edges = [(self.isn[1 - side] + edge) % 2**32 for block in sack for edge in block]
            options += struct.pack(f"!4B{len(edges)}I", 1, 1, 5, 2 + 4 * len(edges), *edges)
        ack = 0 if ack is None else self.isn[1 - side] + ack
        segment = Segment(self.isn[side] + seq, ack, bits, data, window, options)
        return build(self.ends[side], self.ends[1 - side], segment)

    def push(self, frame, side=0, more=False):
        self.now += 1000
        return self._seen(self.box.push(frame, side, self.now, more))

    def client(self, *fields, **more):
        return self.push(self.frame(0, *fields, **more), 0)

    def server(self, *fields, **more):
        return self.push(self.frame(1, *fields, **more), 1)

    def wait(self, seconds):
        self.now += int(seconds * 1e9)
        return self._seen(self.box.advance(self.now))

    def finish(self):
        return self._seen(self.box.finish())

    def handshake(self, options=mss(1000) + SACK_OK, window=65535):  # noqa: B008
        assert self.client(0, None, flags="S", options=options) == [to_server(0, None, flags="S")]
        answer = self.server(0, 1, flags="S", options=options, window=window)
        assert answer == [to_client(0, 1, flags="S")]
        assert self.client(1, 1, options=timestamp(1, 1) * (8 in options_of(options))) == [
            to_server(1, 1)
        ]
        return self

    def _seen(self, sent):
        return [self._one(frame) for _, _, frame in sent]

    def _one(self, frame):
        side = int(frame[6:12] == self.ends[1].mac)
        if 6 not in (frame[23], frame[20]):
            return frame
        s = read(frame)

        def relative(number, of):
            return (number - self.isn[of] + 2**31) % 2**32 - 2**31

        blocks = struct.iter_unpack("!II", options_of(s.options).get(5, b""))
        return Seen(
            "client" if side else "server",
            relative(s.seq, side),
            relative(s.ack, 1 - side) if s.flags & 16 else None,
            s.payload,
            "".join(c for bit, c in enumerate(FLAGS) if s.flags >> bit & 1 and c not in "P."),
            tuple((relative(a, 1 - side), relative(b, 1 - side)) for a, b in blocks),
            s,
            frame,
        )
