"""Regular expressions and large sets of patterns, with Python's `re` as the judge."""

import os
import random
import re
import subprocess
import sys

import pytest

from middleclick import Access
from middleclick.testing import feed
from support import tools, web
from support.script import Script, to_server
from support.vnfs import vnf

ATOMS = [b"a", b"b", b"c", b".", b"[ab]", b"[^a]", rb"\n", rb"\s", rb"\w", b"A"]
ANCHORS = [rb"\b", rb"\B", b"^", b"$", rb"\Z", b"(?<=a)", b"(?<!b)", b"(?=c)", b"(?!a)"]


BOUNDED = [b""] * 6 + [b"?", b"{2,3}"]
REPEATS = [*BOUNDED, b"+", b"*", b"+?"]


def expression(rng, repeats, depth=0):
    parts = []
    for _ in range(rng.randint(1, 4)):
        atom = rng.choice(ATOMS)
        if not depth and rng.random() < 0.2:
            atom = b"(%s|%s)" % (
                expression(rng, repeats if repeats is REPEATS else BOUNDED, 1),
                expression(rng, repeats if repeats is REPEATS else BOUNDED, 1),
            )
            parts.append(atom + rng.choice([b"", b"?", b"{1,2}"]))
        else:
            parts.append(atom + rng.choice(repeats))
        parts += [rng.choice(ANCHORS)] * (rng.random() < 0.15)
    return b"".join(parts)


def pattern(rng, repeats=REPEATS, tail=b""):
    flags = rng.choice([0, 0, re.I, re.M, re.S])
    return re.compile(rng.choice(ATOMS) + expression(rng, repeats) + tail, flags)


def marking(*patterns):
    async def process(self, stream):
        async for match in stream.find(*patterns):
            match.replace(b"<%s>" % bytes(match))

    return vnf(process)


def marked(patterns, data):
    """Leftmost; then the longest literal; then the first expression."""
    literals = sorted((p for p in patterns if isinstance(p, bytes)), key=len, reverse=True)
    patterns = [
        *(re.compile(re.escape(p)) for p in literals),
        *(p for p in patterns if p not in literals),
    ]
    out, at = b"", 0
    while found := [m for p in patterns if (m := p.search(data, at))]:
        match = min(found, key=lambda m: m.start())
        out, at = out + data[at : match.start()] + b"<%s>" % match[0], match.end()
    return out + data[at:]


def text(rng, size):
    return bytes(rng.choices(b"aaabbcc \nA", k=size))


def test_one_expression_under_any_segmentation():
    for seed in range(1500):
        rng = random.Random(seed)
        one, data = pattern(rng), text(rng, rng.choice([5, 60]))
        assert feed(marking(one), list(web.cut(rng, data))) == marked([one], data), (one, data)


def check_sets():
    # Vectorscan 5.4.9 misses some of these, by their alignment and distance to the end.
    literals = b"a\na\n,a,\naaa\n,bbbba,b\n\n\na\n,\nabaab,ab\naa,b\nba,baaba\n,\na\n,a,bba".split(
        b","
    )
    pieces = [b"z" * (200 + n) + b"a" + b"z" * (n % 7 * 5) for n in range(200)]
    assert feed(marking(*literals), pieces) == b"".join(pieces).replace(b"a", b"<a>")
    rng = random.Random(0)
    for count in 10, 40, 300, 2000:
        words = list({bytes(rng.choices(b"abcdef", k=rng.randint(1, 12))) for _ in range(count)})
        places = [
            (b"z" * rng.choice([130, 1300, 4000]), rng.choice(words), b"z" * (n % 140 + 1))
            for n in range(1500)
        ]
        places = [(head + b"z" * rng.randrange(64), word, tail) for head, word, tail in places]
        words.sort(key=len, reverse=True)
        marks = feed(marking(*words), [b"".join(place) for place in places])
        assert marks == b"".join(b"%s<%s>%s" % place for place in places)
    for seed in range(40):
        rng = random.Random(seed)
        repeats, count = rng.choice([BOUNDED, [*BOUNDED, b"+"]]), rng.choice([2, 30])
        patterns = [pattern(rng, repeats, re.escape(text(rng, 3))) for _ in range(count)]
        patterns += [text(rng, rng.randint(3, 8)) for _ in range(rng.choice([0, 3, 40]))]
        for data in text(rng, 100), text(rng, 1000):
            assert feed(marking(*patterns), list(web.cut(rng, data))) == marked(patterns, data), (
                seed
            )


@pytest.mark.parametrize("without", ["", "libhs.so.5"])
def test_sets_match_the_same_with_and_without_vectorscan(without):
    code = """
import test_patterns
test_patterns.check_sets()
print("libhs" in open("/proc/self/maps").read())"""
    environment = {**os.environ, "MIDDLECLICK_WITHOUT": without}
    used = subprocess.check_output(
        [sys.executable, "-c", code], cwd=tools.ROOT / "tests", env=environment
    )
    if not without and used == b"False\n":
        tools.missing("Vectorscan is not installed")
    assert used == (b"False\n" if without else b"True\n")


def test_thousands_of_patterns():
    rng = random.Random(1)
    words = [rng.randbytes(6).hex().encode() for _ in range(5000)]
    patterns = [*words[:4500], *(re.compile(word + rb"-\d+") for word in words[4500:])]
    data = b" ".join(
        word + b"-12" for word in [*words[-8:], *rng.sample(words[:4500], 8), b"other"]
    )
    expected = re.sub(rb"\S+", rb"<\g<0>>", data, count=8)
    for word in words[:4500]:
        expected = expected.replace(word, b"<%s>" % word)
    assert feed(marking(*patterns), list(web.cut(rng, data))) == expected


def test_only_what_could_still_match_is_held():
    with Script(marking(re.compile(rb"id=\d+;")), live=True) as tcp:
        tcp.handshake()
        assert to_server(1, 1, b"id=x ") in tcp.client(1, 1, b"id=x id=12")
        assert to_server(6, 1, b"<id=123;>") in tcp.client(11, 1, b"3;")


@pytest.mark.parametrize(
    ("wrong", "message"), [(rb"a*", "no bytes"), (rb"(?<=.{40})a", "behind"), ("a", "bytes")]
)
def test_what_cannot_be_searched_for_is_refused(wrong, message):
    with pytest.raises((ValueError, TypeError), match=message):
        feed(marking(re.compile(wrong)), b"a")


def test_a_search_that_explodes_closes_the_connection_instead_of_missing_a_match():
    async def process(self, stream):
        async for _ in stream.find(re.compile(rb"(a+)+\1[bc]")):
            pass

    with Script(vnf(process, Access.FILTER), live=True) as tcp:
        seen = tcp.handshake().client(1, 1, b"a" * 60 + b"! aab")
        assert {(segment.flags, segment.data) for segment in seen} == {("R", b"")}
        assert "backtracks too much" in str(tcp.box.engine.first_fault)
