"""The result never depends on how a stream was cut into segments, or on their order."""

import random

import pytest

from middleclick import Chain
from middleclick.testing import feed
from middleclick.testing._box import Box
from middleclick.testing._frames import ACK, FIN, SYN, Segment, build, read
from support.edits import KINDS, word
from support.script import CLIENT, SERVER
from support.vnfs import cut


def random_case(rng):
    vnfs = [kind(rng) for kind in [rng.choice(KINDS[:4]), *rng.choices(KINDS, k=rng.randint(0, 3))]]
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
