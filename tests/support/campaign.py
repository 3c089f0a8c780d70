"""Simulated connections through random chains: `python -m support.campaign FIRST COUNT [JOBS]`.

A seed decides its chain too, so `FIRST 1` runs one again.
"""

import multiprocessing
import random
import sys
from dataclasses import asdict

from middleclick import Access, Chain, Limits
from middleclick.contexts import IP, TCP
from middleclick.testing import simulate
from middleclick.vnfs import Replace
from support import edits
from support.vnfs import vnf

SEEDS_PER_CHAIN = 50


def swelling(rng):
    old, new = edits.word(rng, 6, 8), rng.randbytes(rng.choice([2000, 20000]))
    return Replace(old, new), lambda data: data.replace(old, new)


def removing_all(rng):
    async def process(self, stream):
        async for span in stream:
            span.remove()

    return vnf(process), lambda data: b""


def framing(rng):
    head, tail = (rng.randbytes(rng.choice([1, 3000, 40000])) for _ in range(2))

    async def process(self, stream):
        (await stream.read(0)).insert_after(head)
        while span := await stream.read(700):
            pass
        span.insert_after(tail)

    return vnf(process), lambda data: head + data + tail


def holding_briefly(rng):
    """Its holds time out often, which changes no byte."""

    async def process(self, stream):
        async for _ in stream.find(b"abab\nabab"):
            pass

    return vnf(process, Access.FILTER, hold_timeout=0.02), lambda data: data


def random_chain(rng):
    kinds = [*edits.KINDS, edits.replacing, swelling, removing_all, framing, holding_briefly]
    parts, models = [], []
    for kind in rng.choices(kinds, k=rng.choice([1, 1, 2, 3])):
        one, model = kind(rng)
        one.hold_timeout = one.hold_timeout or 1e6
        side = rng.choice([None, None, None, "client", "server"])
        parts.append(one.on(TCP(rng.choice(["", "", "", "ip6"]) if not parts else "", side)))
        models.append((side, model))
        if rng.random() < 0.1:  # splits the stack, so that two boxes are in a row
            parts.append(edits.only_reading(rng)[0].on(IP("udp")))

    def expect(data, from_client):
        for side, model in models if from_client else models[::-1]:
            data = data if side == ("server" if from_client else "client") else model(data)
        return data

    return Chain(*parts), expect


TEXT = edits.word(random.Random(0), 40000, 40000)


def traffic(rng):
    sizes = (rng.randrange(rng.choice([1, 30, 30, 600, 600, 3000, 20000])) for _ in range(2))
    return tuple(TEXT[(at := rng.randrange(20000)) : at + size] for size in sizes)


def run(seeds):
    """All of the seeds must belong to one chain."""
    rng = random.Random(seeds[0] // SEEDS_PER_CHAIN)
    chain, expect = random_chain(rng)
    limits = Limits(flows=10, stream_buffer=rng.choice([32 << 10, 4 << 20]))
    return simulate(chain, traffic, seeds=seeds, expect=expect, limits=limits)


def groups(first, count):
    borders = range(first - first % SEEDS_PER_CHAIN, first + count, SEEDS_PER_CHAIN)
    return [range(max(at, first), min(at + SEEDS_PER_CHAIN, first + count)) for at in borders]


def attempt(seeds):
    try:
        return asdict(run(seeds))
    except AssertionError as error:
        return str(error)


def main(first, count, jobs=None):
    total, failures = {"connections": 0, "aborted": 0, "late": 0, "frames": 0}, 0
    with multiprocessing.Pool(jobs) as pool:
        for result in pool.imap_unordered(attempt, groups(first, count)):
            if isinstance(result, str):
                print(result, flush=True)
                if (failures := failures + 1) == 10:
                    break
            else:
                total = {name: total[name] + result[name] for name in total}
    print(*(f"{value:,} {name}," for name, value in total.items()), failures, "failed")
    return 1 if failures or total["late"] else 0


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
