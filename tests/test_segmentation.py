"""The result never depends on how a stream was cut into segments, or on their order."""

import random
import re

import pytest

from middleclick import Access, Chain
from middleclick.testing import feed
from middleclick.testing._box import Box
from middleclick.testing._frames import ACK, FIN, SYN, Segment, build, read
from middleclick.vnfs import Replace
from support.script import CLIENT, SERVER
from support.vnfs import cut, vnf


def word(rng, least, most):
    return bytes(rng.choices(b"ab\n", k=rng.randint(least, most)))


def replacing(rng):
    old, new = word(rng, 1, 5), word(rng, 0, 6)
    return Replace(old, new), lambda data: data.replace(old, new)


def marking(rng):
    literals = [word(rng, 1, 6) for _ in range(rng.randint(2, 12))]

    async def process(self, stream):
        async for match in stream.find(*literals):
            match.insert_before(b"<%d" % match.offset)
            match.insert_after(b">")

    pattern = re.compile(b"|".join(sorted(literals, key=len, reverse=True)))
    return vnf(process), lambda data: pattern.sub(lambda m: b"<%d%s>" % (m.start(), m[0]), data)


def reversing_lines(rng):
    async def process(self, stream):
        async for line in stream.lines():
            line.replace(bytes(line)[::-1])

    return vnf(process, Access.WRITE), lambda d: b"".join(x[::-1] for x in d.splitlines(True))


def reading_records(rng):
    separator, size = word(rng, 1, 3), rng.randint(1, 9)

    async def process(self, stream):
        while head := await stream.read(size):
            head.replace(bytes(head).upper())
            (await stream.read_until(separator)).insert_after(b"|")

    def model(data):
        out = b""
        while data:
            body, found, rest = data[size:].partition(separator)
            out, data = out + data[:size].upper() + body + found + b"|", rest
        return out

    return vnf(process), model


def only_reading(rng):
    async def process(self, stream):
        async for _ in stream.lines():
            pass

    return vnf(process, Access.READ), lambda data: data


def random_case(rng):
    kinds = [replacing, marking, reversing_lines, reading_records, only_reading]
    vnfs = [kind(rng) for kind in [rng.choice(kinds[:4]), *rng.choices(kinds, k=rng.randint(0, 3))]]
    data = expected = word(rng, 0, rng.choice([10, 100, 3000]))
    for _, model in vnfs:
        expected = model(expected)
    return Chain(*(one for one, _ in vnfs)), data, expected


@pytest.mark.parametrize("seed", range(10))
def test_any_cut_gives_the_models_result(seed):
    rng = random.Random(seed)
    for _ in range(25):
        chain, data, expected = random_case(rng)
        for chunks in [data], cut(rng, data), cut(rng, data):
            assert feed(chain, chunks) == expected, chunks


@pytest.mark.parametrize("seed", range(10))
def test_reordered_and_overlapping_segments_give_the_models_result(seed):
    rng = random.Random(seed)
    for _ in range(25):
        chain, data, expected = random_case(rng)
        isn = rng.choice([5, 2**32 - 20])
        segments = [Segment(isn + 1 + len(data), 1, FIN | ACK)]
        for _ in range(rng.randint(1, 3)):
            at = isn + 1
            for piece in cut(rng, data, rng.choice([3, 50, 1000])):
                segments.append(Segment(at, 1, ACK, piece))
                at += len(piece)
        rng.shuffle(segments)

        received = {}
        with Box(chain, live=False) as box:
            for segment in [Segment(isn, 0, SYN), *segments]:
                for sent in box.push(build(CLIENT, SERVER, segment), 0, 0):
                    out = read(sent.frame)
                    for offset, byte in enumerate(out.payload, (out.seq - isn - 1) % 2**32):
                        assert received.setdefault(offset, byte) == byte
        assert bytes(received[offset] for offset in range(len(received))) == expected
