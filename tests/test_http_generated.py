"""Generated and captured HTTP, with h11 and tshark as the judges."""

import random
from collections import Counter
from dataclasses import replace

import h11
import pytest

from middleclick import Chain, Limits, replay
from middleclick.contexts import HTTP
from middleclick.testing import Faults, client, converse, server, simulate
from middleclick.vnfs import Replace
from support import tshark, web
from support.tools import CAPTURES

CALM = Faults(loss=0.05, delay=0.02, oddities=False)


def talk(vnf, seed):
    rng = random.Random(seed)
    requests, responses = web.generate(rng)
    whole = b"".join(requests), b"".join(responses)
    pairs = [whole] if rng.random() < 0.5 else zip(requests, responses, strict=True)
    turns = [t for a, b in pairs for t in (client(*web.cut(rng, a)), server(*web.cut(rng, b)))]
    outcome = converse(vnf, *turns)
    assert (outcome.events, outcome.reset) == ([], False), seed
    return whole, (outcome.to_server, outcome.to_client)


def edited(sides, old, new):
    return tuple([replace(m, body=m.body.replace(old, new)) for m in side] for side in sides)


def test_the_parser_agrees_with_h11():
    for seed in range(200):
        sent, arrived = talk(seen := web.Recorder(), seed)
        assert arrived == sent
        expected = web.parse(*sent)
        assert (seen.requests, seen.responses) == expected, seed
        for ours, theirs in zip(seen.responses, expected[1], strict=True):
            assert repr(ours.headers).lower() == repr(theirs.headers).lower()


@pytest.mark.parametrize("new", [b"tiger", b"dog", b""])
def test_h11_reads_the_edited_bodies_and_the_trailers(new):
    for seed in range(150):
        sent, arrived = talk(Replace(b"cat", new).on(HTTP()), seed)
        before, after = web.parse(*sent), web.parse(*arrived)
        assert after == edited(before, b"cat", new), seed
        assert [m.trailers for m in after[1]] == [m.trailers for m in before[1]], seed


def test_a_message_that_is_held_and_not_edited_goes_on_byte_for_byte():
    small = 0
    for seed in range(150):
        sent, arrived = talk(Replace(b"absent", b"").on(HTTP()), seed)
        messages = web.parse(*sent)
        assert web.parse(*arrived) == messages
        if len(sent[1]) < 60000 and all(len(m.body) < 60000 for m in messages[1]):
            assert arrived == sent, seed
            small += 1
    assert small > 50


@pytest.mark.parametrize("new", [b"tiger", b""])
def test_uploads_in_the_simulator(new):
    """Uploads, because only they are held so long that the output has one right spelling."""

    def traffic(rng):
        bodies = [b"".join(rng.choices([b"cat", b"ca", b"-" * 99], k=60)) for _ in range(3)]
        chunked = b"PUT / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n%x\r\n%s\r\n0\r\n\r\n"
        return b"".join(chunked % (len(body), body) for body in bodies), b""

    tally = simulate(Replace(b"cat", new).on(HTTP()), traffic, seeds=range(300), faults=CALM)
    assert tally.connections - tally.late == 300


@pytest.mark.parametrize(
    ("field", "new"),
    [(b"Content-Length: %d", b"dog"), (b"X: %d\r\nContent-Type: text/event-stream", b"x" * 900)],
    ids=["held or streamed", "swelling"],
)
def test_responses_in_the_simulator(field, new):
    def traffic(rng):
        body = b"".join(rng.choices([b"cat", b"ca", b"-" * 500], k=rng.choice([5, 500])))
        return b"", b"HTTP/1.1 200 OK\r\n" + field % len(body) + b"\r\n\r\n" + body

    vnf = Replace(b"cat", new).on(HTTP())
    vnf.hold_timeout, limits = 1e6, Limits(stream_buffer=32 << 10)
    tally = simulate(vnf, traffic, expect=lambda d, _: d.replace(b"cat", new), limits=limits)
    assert tally.connections - tally.late == 200


def test_reading_in_the_simulator():
    seen = web.Recorder()
    for seed in range(60):
        sent = b"".join(web.generate(random.Random(seed))[0]), b""
        seen.requests.clear()
        if not simulate(seen, sent, seeds=[seed], expect=lambda d, _: d, faults=CALM).aborted:
            assert seen.requests == web.parse(*sent)[0], seed


HTTP_CAPTURES = [c for c in CAPTURES if c.name.startswith(("http", "wiki", "web"))]


def conversations(path):
    """Those that the capture has whole, and that h11 takes."""
    streams = tshark.analyse(path).streams
    for (a, b), data in streams.items():
        try:
            if data[:4] in (b"GET ", b"POST", b"HEAD") and (b, a) in streams:
                yield (a, b), web.parse(data, streams[b, a])
        except (h11.ProtocolError, StopIteration):
            continue


@pytest.mark.parametrize("capture", HTTP_CAPTURES, ids=lambda path: path.name)
def test_captured_messages_are_those_of_tshark(capture, tmp_path):
    replay(Chain(seen := web.Recorder()), capture, tmp_path / "out")
    names = "http.request.method", "http.request.uri", "http.response.code"
    rows = tshark.fields(capture, *names, where="http.request || http.response")
    assert Counter(m.start for m in seen.requests) == Counter((m, u) for m, u, _ in rows if m)
    ours = Counter(m.start[0] for m in seen.responses)
    theirs = Counter(int(code) for *_, codes in rows if codes for code in codes.split(","))
    assert theirs <= ours
    # tshark leaves out a response whose body has a gap.
    assert (ours - theirs).total() <= tshark.analyse(capture).counts["lost"]
    for _, (requests, responses) in conversations(capture):
        assert all(message in seen.requests + seen.responses for message in requests + responses)


@pytest.mark.parametrize("capture", HTTP_CAPTURES, ids=lambda path: path.name)
def test_edited_captures_parse_with_h11(capture, tmp_path):
    new = b"E" if "206" in capture.name else b"[e]"  # a range has to keep its length
    replay(Chain(Replace(b"e", new).on(HTTP())), capture, tmp_path / "out")
    assert tshark.analyse(tmp_path / "out").counts["bad"] == 0
    after = dict(conversations(tmp_path / "out"))
    for ends, messages in conversations(capture):
        assert after[ends] == edited(messages, b"e", new)
