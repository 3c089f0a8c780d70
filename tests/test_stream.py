"""The stream API, one promise at a time."""

import asyncio
import re

import pytest

from middleclick import Access, AccessError, Chain, ExpiredError, MiddleClickError
from middleclick.contexts import TCP
from middleclick.testing import client, converse, feed, server
from middleclick.vnfs import Replace
from support.vnfs import vnf

pytestmark = pytest.mark.usefixtures("also_in_a_tenant")


def spans_of(read, chunks, access=Access.READ, **declarations):
    seen = []

    async def process(self, stream):
        async for span in read(stream):
            seen.append((span.offset, bytes(span)))

    assert feed(vnf(process, access, **declarations), chunks) == b"".join(chunks)
    return seen


@pytest.mark.parametrize("access", list(Access))
def test_the_iterators(access):
    chunks = [b"one\ntw", b"o\n\nthr", b"ee"]
    assert spans_of(lambda s: s, chunks, access) == [(0, chunks[0]), (6, chunks[1]), (12, b"ee")]
    assert spans_of(lambda s: s.find(b"two", b"e"), chunks, access) == [
        (2, b"e"),
        (4, b"two"),
        (12, b"e"),
        (13, b"e"),
    ]
    assert spans_of(lambda s: s.lines(), chunks, access) == [
        (0, b"one\n"),
        (4, b"two\n"),
        (8, b"\n"),
        (9, b"three"),
    ]


def test_find_takes_the_leftmost_match_and_then_the_longest():
    found = spans_of(lambda s: s.find(b"bc", b"abcd", b"ab"), [b"abc", b"d abc", b"x abc"])
    assert found == [(0, b"abcd"), (5, b"ab"), (10, b"ab")]


def test_the_ways_of_reading_share_one_position():
    seen = []

    async def process(self, stream):
        seen.append(bytes(await stream.read_until(b": ")))
        seen.append(bytes(await stream.read(3)))
        async for _ in stream.find(b"--"):
            break
        seen.append(bytes(await stream.read(100)))
        seen.append(bytes(await stream.read(1)))

    feed(vnf(process, context=TCP(side="client")), [b"key:", b" ab", b"cdef-", b"-rest"])
    assert seen == [b"key: ", b"abc", b"rest", b""]


def test_edits_combine():
    async def process(self, stream):
        async for span in stream.find(b"b", b"d"):
            span.insert_after(b"3")
            span.insert_before(bytearray(b"1"))
            span.insert_before(memoryview(b"2"))
            span.insert_after(span)
            if bytes(span) == b"d":
                span.replace(b"never")
                span.remove()

    assert feed(vnf(process), b"abcde") == b"a12b3bc123de"


def test_an_empty_span_takes_insertions_at_the_start_and_the_end():
    async def process(self, stream):
        (await stream.read(0)).insert_after(b"<")
        while end := await stream.read(2):
            pass
        end.insert_after(b">")

    outcome = converse(vnf(process), client(b"abc"))
    assert (outcome.to_server, outcome.to_client) == (b"<abc>", b"<>")


def test_after_process_returns_the_rest_passes_without_python():
    calls = []

    async def process(self, stream):
        async for match in stream.find(b"a"):
            calls.append(match.offset)
            match.replace(b"A!")
            return

    assert feed(vnf(process), [b"xaa", b"aaa"]) == b"xA!aaaa"
    assert calls == [1]


def test_a_loop_that_ignores_the_end_stops_there():
    async def process(self, stream):
        while True:
            (await stream.read(2)).replace(b"")

    assert feed(vnf(process), b"abcde") == b""


def test_a_loop_that_never_moves_is_an_error():
    async def process(self, stream):
        while True:
            await stream.read(0)

    with pytest.raises(RuntimeError, match=r"read\(0\)"):
        feed(vnf(process), b"abc")


@pytest.mark.parametrize(
    "use",
    [
        len,
        bytes,
        lambda span: span.data,
        lambda span: span.offset,
        lambda span: span.packets,
        lambda span: span.replace(b"x"),
        lambda span: span.remove(),
        lambda span: span.insert_before(b"x"),
        lambda span: span.insert_after(b"x"),
    ],
)
def test_a_span_raises_after_the_next_await(use):
    async def process(self, stream):
        first = await stream.read(1)
        await stream.read(1)
        use(first)

    with pytest.raises(ExpiredError):
        feed(vnf(process), b"abc")


def test_a_view_is_read_only_and_outlives_the_engine():
    views = []

    async def process(self, stream):
        async for span in stream:
            views.append(span.data[1:])

    feed(vnf(process), [b"first", b"other"])
    assert [(view.readonly, bytes(view)) for view in views] == [(True, b"irst"), (True, b"ther")]


def test_packets_are_the_headers_under_a_span():
    seen = []

    async def process(self, stream):
        async for match in stream.find(b"ATTACK"):
            seen.append([(p.src, p.dport, p.seq, p.length) for p in match.packets])

    feed(vnf(process), [b"no", b"an AT", b"T", b"ACK ATTACK"])
    first, second, third = [("192.0.2.1", 80, *p) for p in ((1003, 5), (1008, 1), (1009, 10))]
    assert seen == [[first, second, third], [third]]


@pytest.mark.parametrize(
    ("access", "act", "needed"),
    [
        (Access.READ, lambda stream, span: stream.close(), "FILTER"),
        (Access.READ, lambda stream, span: span.replace(b"xy"), "WRITE"),
        (Access.FILTER, lambda stream, span: span.replace(b"xy"), "WRITE"),
        (Access.FILTER, lambda stream, span: span.remove(), "RESIZE"),
        (Access.WRITE, lambda stream, span: span.replace(b"xyz"), "RESIZE"),
        (Access.WRITE, lambda stream, span: span.insert_before(b"x"), "RESIZE"),
        (Access.WRITE, lambda stream, span: span.insert_after(b"x"), "RESIZE"),
    ],
)
def test_going_past_the_access_names_the_level_needed(access, act, needed):
    async def process(self, stream):
        act(stream, await stream.read(2))

    with pytest.raises(AccessError, match=f"set access = Access.{needed}"):
        feed(vnf(process, access), b"abc")


def test_close_delivers_what_came_before_and_nothing_of_the_match():
    async def process(self, stream):
        async for _ in stream.find(b"ATTACK"):
            stream.close()

    ips = vnf(process, Access.FILTER)
    harmless = converse(ips, client(b"AT", b"HENS"), server(b"ok"))
    assert (harmless.to_server, harmless.to_client, harmless.reset) == (b"ATHENS", b"ok", False)
    stopped = converse(ips, client(b"an AT", b"TACK now", b"more"), server(b"ok"))
    assert (stopped.to_server, stopped.to_client, stopped.reset) == (b"an ", b"", True)


def test_close_unwinds_the_other_direction():
    order = []

    async def process(self, stream):
        try:
            async for _ in stream:
                if not stream.from_client:
                    stream.close()
        finally:
            order.append(stream.from_client)

    converse(vnf(process, on_close=lambda *_: order.append("closed")), client(b"a"), server(b"b"))
    assert sorted(order[:2]) == [False, True]
    assert order[2:] == ["closed"]


def test_stacked_vnfs_see_each_others_edits_in_the_order_of_travel():
    chain = Chain(Replace(b"a", b"bb"), Replace(b"bb", b"c"))
    outcome = converse(chain, client(b"a b", b"b"), server(b"a b", b"b"))
    assert (outcome.to_server, outcome.to_client) == (b"c c", b"bb c")


@pytest.mark.parametrize(("side", "expected"), [("client", (b"x", b"a")), ("server", (b"a", b"x"))])
def test_side_takes_one_direction(side, expected):
    outcome = converse(Replace(b"a", b"x").on(TCP(side=side)), client(b"a"), server(b"a"))
    assert (outcome.to_server, outcome.to_client) == expected


def test_on_leaves_the_original_alone():
    original = Replace(b"a", b"x")
    assert original.on(TCP("port 25")).context.filter == "port 25"
    assert original.context.filter is None


def test_a_line_is_cut_at_the_hold_limit_with_an_event():
    found = spans_of(lambda s: s.lines(), [b"0123456789\nab\n"], hold_limit=4)
    assert [line for _, line in found] == [b"0123", b"4567", b"89\n", b"ab\n"]

    async def process(self, stream):
        await stream.read_until(b"\n")

    outcome = converse(vnf(process, hold_limit=4, on_hold_limit="close"), client(b"0123456789\n"))
    assert (outcome.to_server, outcome.reset) == (b"", True)
    assert [(e["event"], e["action"]) for e in outcome.events] == [("hold_limit", "close")]


def test_events_hold_plain_values():
    async def process(self, stream):
        async for match in stream.find(b"\x1b\xff"):
            self.emit("alert", match=match, more=[b"x", {1: float("inf")}])

    (event,) = converse(vnf(process), client(b"\x1b\xff")).events
    assert event.pop("time") == pytest.approx(1_700_000_000)
    assert event == {
        "event": "alert",
        "vnf": "Probe",
        "flow": {
            "protocol": "tcp",
            "client_ip": "192.0.2.1",
            "client_port": 49152,
            "server_ip": "192.0.2.2",
            "server_port": 80,
        },
        "match": "\x1b\xff",
        "more": ["x", {"1": "inf"}],
    }


@pytest.mark.parametrize(
    ("read", "error", "message"),
    [
        (lambda s: s.find("text"), TypeError, "write b'text'"),
        (lambda s: s.find(re.compile("a")), TypeError, "compile the pattern from rb"),
        (lambda s: s.find(), ValueError, "nothing to search for"),
        (lambda s: s.read_until(b""), ValueError, "nothing to search for"),
        (lambda s: s.read(-1), ValueError, "between 0 and"),
        (lambda s: s.read(2**21), ValueError, "hold_limit"),
        (lambda s: list(s.find(b"a")), TypeError, "use async for"),
        (lambda s: asyncio.sleep(0), RuntimeError, "only its own stream"),
    ],
)
def test_misuse_says_what_to_do(read, error, message):
    async def process(self, stream):
        await read(stream)

    with pytest.raises(error, match=message):
        feed(vnf(process), b"abc")


def test_the_other_directions_stream_cannot_be_awaited():
    streams = []

    async def process(self, stream):
        streams.append(stream)
        await streams[0].read(1)

    with pytest.raises(RuntimeError, match="only its own stream"):
        converse(vnf(process), client(b"a"), server(b"b"))


@pytest.mark.parametrize(
    "text",
    [
        "port 25",
        "dst portrange 8000-8100",
        "src port 7 and host 10.1.2.3",
        "dst net 2001:db8:5::/48",
    ],
)
def test_feed_makes_a_connection_that_the_filter_matches(text):
    assert feed(Replace(b"a", b"xy").on(TCP(text)), [b"a", b"b"]) == b"xyb"


def test_feed_says_so_when_no_filter_matches():
    with pytest.raises(MiddleClickError, match="port 81"):
        feed(Replace(b"a", b"xy").on(TCP("dst port 80")), b"a", port=81)
