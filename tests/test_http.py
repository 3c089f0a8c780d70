"""The HTTP context's policies, message by message."""

import gzip
import zlib

import pytest

from middleclick import Access, AccessError, Chain, ExpiredError, Limits
from middleclick.contexts import HTTP
from middleclick.testing import client, converse, server
from middleclick.vnfs import Replace, URLFilter
from support import web
from support.script import Script
from support.vnfs import vnf

pytestmark = pytest.mark.usefixtures("also_in_a_tenant")

GET = b"GET / HTTP/1.1\r\nHost: a\r\n\r\n"
TIGERS = Replace(b"cat", b"tiger").on(HTTP())


def ok(body, *fields, status=b"200 OK"):
    return b"\r\n".join(
        [b"HTTP/1.1 " + status, *fields, b"Content-Length: %d\r\n" % len(body), body]
    )


def answer(response, request=GET, chain=TIGERS):
    return converse(chain, client(request), server(response))


def names(outcome):
    return [event["event"] for event in outcome.events]


def test_validators_go_only_when_the_body_changes():
    fields = b'ETag: "1"', b"Last-Modified: x", b"Content-MD5: x", b"Repr-Digest: x"
    assert answer(ok(b"cat", *fields)).to_client == ok(b"tiger")
    assert answer(ok(b"dog", *fields)).to_client == ok(b"dog", *fields)


def test_a_large_body_ends_by_close_for_an_old_client():
    outcome = answer(ok(b"cat" * 50000), b"GET / HTTP/1.0\r\n\r\n")
    assert outcome.to_client == b"HTTP/1.1 200 OK\r\nConnection: close\r\n\r\n" + b"tiger" * 50000
    assert not outcome.reset


@pytest.mark.parametrize(
    "field", [b"Content-Length: 1000000", b"Transfer-Encoding: chunked\r\n\r\nfffff"]
)
def test_a_body_that_is_cut_short_does_not_arrive_as_a_whole_one(field):
    end = b"\r\n" * (1 + field.startswith(b"C"))
    for size in 10, 50000:
        outcome = answer(b"HTTP/1.1 200 OK\r\n" + field + end + b"cat" * size)
        with pytest.raises(web.h11.RemoteProtocolError, match="without sending complete"):
            web.parse(GET, outcome.to_client)


def test_deflate_without_its_wrapper_and_gzip_in_several_members():
    raw = zlib.compress(b"a cat", wbits=-15)
    for coding, body in (b"deflate", raw), (b"gzip", gzip.compress(b"a c") + gzip.compress(b"at")):
        outcome = answer(ok(body, b"Content-Encoding: " + coding))
        assert web.parse(GET, outcome.to_client)[1][0].body == b"a tiger"


@pytest.mark.parametrize("size", [2, 100_000])
@pytest.mark.parametrize("coding", [b"gzip", b"unheard-of"])
def test_an_insertion_into_an_empty_coded_body_can_be_read(coding, size):
    async def process(self, stream):
        (await stream.read(0)).insert_after(b"x" * size)

    outcome = answer(ok(b"", b"Content-Encoding: " + coding), chain=vnf(process).on(HTTP()))
    assert web.parse(GET, outcome.to_client)[1][0].body == b"x" * size


@pytest.mark.parametrize(
    "response",
    [
        ok(b"cat", b"Content-Length: 4"),
        ok(b"cat", b"Transfer-Encoding: chunked"),
        ok(b"cat", b"X: a\r\n folded"),
        ok(b"cat", b"Content-Length : 3"),
        b"HTTP/1.1 200 OK\r\nContent-Length: +3\r\n\r\ncat",
        b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n3\ncat\r\n0\r\n\r\n",
        b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\ncat\r\n0\r\n\r\n",
        b"HTTP/1.1 101 \r\nUpgrade: x\r\n\r\ncat",
        ok(b"cat", b"X: " + b"x" * 300_000),
        ok(b"a cat, not coded", b"Content-Encoding: gzip"),
        ok(gzip.compress(b"cat")[:-5], b"Content-Encoding: gzip"),
        ok(b"cat", b"Content-Encoding: unheard-of"),
    ],
    ids=range(12),
)
def test_what_cannot_be_inspected_closes_an_edited_connection_and_is_reported_otherwise(response):
    edited, read = answer(response), answer(response, chain=web.Recorder())
    assert (names(edited), edited.reset, edited.to_client) == (["http_error"], True, b"")
    assert (names(read), read.reset, read.to_client) == (["http_error"], False, response)


def test_a_smuggled_request_reaches_nobody():
    request = b"POST / HTTP/1.1\r\nContent-Length: 4\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n"
    outcome = converse(TIGERS, client(request + GET))
    assert (outcome.to_server, outcome.reset) == (b"", True)


def test_a_bomb_is_stopped():
    bomb = web.ENCODE["zstd"](bytes(100_000_000))
    outcome = answer(ok(bomb, b"Content-Encoding: zstd"))
    assert outcome.reset
    assert "expands more than the limit" in outcome.events[0]["reason"]


def test_a_range_keeps_its_length_or_the_connection_closes():
    def part(body):
        return ok(body, b"Content-Range: bytes 5-7/9", status=b"206 Partial")

    assert answer(part(b"cat"), chain=Replace(b"cat", b"dog").on(HTTP())).to_client == part(b"dog")
    outcome = answer(part(b"cat"))
    assert (outcome.reset, outcome.to_client) == (True, b"")


@pytest.mark.parametrize(
    ("request_", "response"),
    [
        (b"CONNECT a:1 HTTP/1.1\r\n\r\n", b"HTTP/1.1 200 OK\r\n\r\n"),
        (b"GET / HTTP/1.1\r\nUpgrade: x\r\n\r\n", b"HTTP/1.1 101 \r\nUpgrade: x\r\n\r\n"),
        (b"SSH-2.0-x\r\n", b"SSH-2.0-y\r\n"),
    ],
)
def test_other_protocols_reach_only_the_vnfs_on_tcp(request_, response):
    rest = ok(b"cat dog")
    chain = TIGERS, Replace(b"dog", b"fox")
    outcome = converse(Chain(*chain), client(request_), server(response + rest), client(rest))
    assert outcome.to_client == response + ok(b"cat fox")
    assert outcome.to_server == request_ + ok(b"cat fox")


def editing(change, access=Access.RESIZE):
    async def process(self, stream):
        change(stream)

    return vnf(process, access).on(HTTP(side="client"))


def test_a_head_is_edited_and_its_other_lines_stay():
    def change(stream):
        stream.request.target = "/new"
        stream.request.headers["host"] = "b"
        del stream.request.headers["cookie"]

    request = b"GET / HTTP/1.1\r\nCookie: 1\r\nHost: a\r\nx:  y \r\nCOOKIE: 2\r\n\r\n"
    assert answer(b"", request, editing(change)).to_server == (
        b"GET /new HTTP/1.1\r\nhost: b\r\nx:  y \r\n\r\n"
    )


@pytest.mark.parametrize(
    ("name", "value"), [("X", "a\r\nb: c"), ("X", "a\n"), ("X\r", "a"), ("Content-Length", "1")]
)
def test_a_header_that_would_break_the_framing_is_refused(name, value):
    with pytest.raises(ValueError, match=r"CR, LF|follows from the body"):
        answer(b"", chain=editing(lambda stream: stream.request.headers.add(name, value)))


def test_a_head_needs_access_and_has_to_be_edited_in_time():
    with pytest.raises(AccessError, match="RESIZE"):
        answer(b"", chain=editing(lambda s: s.request.headers.add("a", "b"), Access.FILTER))

    async def late(self, stream):
        await stream.read(1)
        stream.response.headers["a"] = "b"

    with pytest.raises(ExpiredError, match="first awaits"):
        answer(ok(b"cat"), chain=vnf(late).on(HTTP(side="server")))


class Live(Script):
    """Keeps the numbers, and acknowledges at once."""

    def __init__(self, *vnfs, **options):
        super().__init__(*vnfs, live=True, **options)
        self.sent, self.got, self.was_reset = [1, 1], [b"", b""], False
        self.handshake()

    def say(self, side, data):
        """Returns what is new for the client and for the server."""
        self.sent[side] += len(data)
        frame = self.frame(side, self.sent[side] - len(data), 1 + len(self.got[side]), data)
        return self._take(self.push(frame, side))

    def pause(self, seconds):
        return self._take(self.wait(seconds))

    def _take(self, seen):
        before = list(map(len, self.got))
        for segment in seen:  # which grows
            to = int(segment.to == "server")
            self.was_reset |= "R" in segment.flags
            if segment.data and segment.seq == 1 + len(self.got[to]):
                self.got[to] += segment.data
                seen += self.push(self.frame(to, self.sent[to], 1 + len(self.got[to])), to)
        return tuple(got[at:] for got, at in zip(self.got, before, strict=True))


def test_an_event_stream_is_not_delayed():
    head = b"HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\n\r\n"
    with Live(TIGERS) as http:
        http.say(0, GET)
        assert http.say(1, head)[0] == head
        assert http.say(1, b"data: cat\n\n")[0] == b"data: tiger\n\n"


def test_a_slow_body_streams_as_chunks():
    with Live(TIGERS) as http:
        http.say(0, GET)
        assert http.say(1, ok(b"cat cat")[:-2])[0] == b""
        assert http.pause(0.3)[0].endswith(b"chunked\r\n\r\n6\r\ntiger \r\n")
        assert http.say(1, b"at")[0] == b"5\r\ntiger\r\n0\r\n\r\n"


def test_the_server_is_asked_only_for_what_can_be_inspected():
    request = b"GET / HTTP/1.1\r\nRange: bytes=1-\r\nAccept-Encoding: lzma, gzip\r\n\r\n"
    with Live(TIGERS) as http:
        assert http.say(0, request)[1] == (
            b"GET / HTTP/1.1\r\nAccept-Encoding: identity;q=0.001, gzip\r\n\r\n"
        )
    with Live(URLFilter(["b"])) as http:
        assert http.say(0, request)[1] == request


def test_an_answer_waits_its_turn_in_a_pipeline():
    with Live(URLFilter(["b"], page="no")) as http:
        assert http.say(0, GET + GET.replace(b"a\r", b"b\r") + GET) == (b"", GET * 2)
        responses = web.parse(GET * 3, http.say(1, ok(b"1") + ok(b"3"))[0])[1]
        assert [response.body for response in responses] == [b"1", b"no", b"3"]


def test_a_protocol_that_starts_like_a_request_is_not_held_for_ever():
    with Live(TIGERS) as http:
        assert http.say(0, b"PING")[1] + http.pause(0.6)[1] == b"PING"


def test_a_request_whose_start_was_released_is_still_judged():
    with Live(URLFilter(["b"])) as http:
        assert http.say(0, GET[:2])[1] + http.pause(0.6)[1] == b"GE"
        assert http.say(0, GET[2:].replace(b"a\r", b"b\r"))[1] == b""
        assert http.say(0, GET)[1] == GET[2:]
    with Live(editing(lambda stream: setattr(stream.request, "method", "PUT"))) as http:
        assert http.say(0, GET[:2])[1] + http.pause(0.6)[1] + http.say(0, GET[2:])[1] == b"GE"
        assert (http.events, http.was_reset) == (["http_error"], True)


def test_the_decoded_size_has_a_limit():
    with Live(TIGERS, limits=Limits(decoded_size=100_000)) as http:
        http.say(0, GET)
        http.say(1, ok(gzip.compress(bytes(100_001)), b"Content-Encoding: gzip"))
        assert (http.events, http.was_reset) == (["http_error"], True)
