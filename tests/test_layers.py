"""Contexts written in Python. The websockets library is the other end."""

import random

import pytest
from websockets.client import ClientProtocol
from websockets.extensions import permessage_deflate as deflate
from websockets.frames import Frame, Opcode
from websockets.server import ServerProtocol
from websockets.uri import parse_uri

from middleclick import ChainError, Layer, StreamVNF
from middleclick.contexts import HTTP, TCP, WebSocket
from middleclick.testing import client, converse, feed, server, simulate
from middleclick.vnfs import Replace, WordMatcher
from support import web

TIGERS = Replace(b"cat", b"tiger")


class Records(Layer):
    below = TCP

    async def frame(self, carrier):
        while prefix := await carrier.read(1):
            if len(record := await carrier.read(prefix[0])) < prefix[0]:
                return carrier.close("cut short")
            record = carrier.whole(record)
            carrier.write(bytes([len(record)]) + record)


def test_a_match_does_not_cross_messages_and_lengths_are_repaired():
    assert feed(TIGERS.on(Records()), [b"\3c", b"at\2ca\1t\0"]) == b"\5tiger\2ca\1t\0"


def test_a_layer_on_http_has_both_framings_repaired():
    put = b"PUT / HTTP/1.1\r\nContent-Length: %d\r\n\r\n%s"
    assert feed(TIGERS.on(Records(over=HTTP())), put % (4, b"\3cat")) == put % (6, b"\5tiger")


def test_a_layer_in_the_simulator():
    records = b"\3cat\2ca\1t" * 200
    expect = records.replace(b"\3cat", b"\5tiger")
    assert not simulate(TIGERS.on(Records()), (records, records), expect=lambda *_: expect).late


def test_what_cannot_be_framed_closes_only_an_edited_connection():
    for vnf, reset in (TIGERS, True), (WordMatcher(b"x"), False):
        outcome = converse(vnf.on(Records()), client(b"\5cat"))
        assert (outcome.events[0]["event"], outcome.reset) == ("layer_error", reset)
        assert outcome.to_server == (b"" if reset else b"\5cat")


def test_a_vnf_in_a_layer_can_close_the_connection():
    outcome = converse(WordMatcher(b"cat", mode="close").on(Records()), client(b"\1a", b"\3cat"))
    assert (outcome.to_server, outcome.reset) == (b"\1a", True)


def test_a_layer_needs_its_parts():
    with pytest.raises(ChainError, match="async def frame"):
        type("Empty", (Layer,), {"below": TCP})()


def connect(compress=False):
    """Both ends, and what they have said."""
    ends = (
        ClientProtocol(
            parse_uri("ws://a/"),
            extensions=[deflate.ClientPerMessageDeflateFactory()] if compress else None,
        ),
        ServerProtocol(extensions=[deflate.ServerPerMessageDeflateFactory()] if compress else None),
    )
    ends[0].send_request(ends[0].connect())
    ends[1].receive_data(request := b"".join(ends[0].data_to_send()))
    ends[1].send_response(ends[1].accept(ends[1].events_received()[0]))
    ends[0].receive_data(response := b"".join(ends[1].data_to_send()))
    ends[0].events_received()
    return ends, request, response


def chatter(rng, end):
    sizes = rng.choices([0, 1, 41, 42, 22000, 50000], k=4)
    messages = [b"".join(rng.choices([b"cat", b"dog"], k=size)) for size in sizes]
    for message in messages:
        parts = list(web.cut(rng, message))[:3]
        parts.append(message[sum(map(len, parts)) :])
        for at, part in enumerate(parts, 1):
            (end.send_continuation if at > 1 else end.send_text)(part, fin=at == len(parts))
            end.send_ping(b"cat")
    return messages, b"".join(end.data_to_send())


def received(end, data):
    end.receive_data(data)
    assert end.parser_exc is None
    messages = []
    for frame in end.events_received():
        assert isinstance(frame, Frame)
        if frame.opcode == Opcode.PING:
            assert frame.data == b"cat"
        else:
            messages += [b""] * (frame.opcode == Opcode.TEXT)
            messages[-1] += frame.data
    return messages


@pytest.mark.parametrize("new", [b"tiger", b""])
def test_websocket_messages_are_edited_across_masks_and_fragments(new):
    for seed in range(15):
        rng, (ends, request, response) = random.Random(seed), connect()
        (up, sent_up), (down, sent_down) = (chatter(rng, end) for end in ends)
        turns = client(*web.cut(rng, sent_up)), server(*web.cut(rng, sent_down))
        vnf = Replace(b"cat", new).on(WebSocket())
        outcome = converse(vnf, client(request), server(response), *turns)
        arrived = outcome.to_client.removeprefix(response), outcome.to_server.removeprefix(request)
        for end, data, messages in zip(ends, arrived, (down, up), strict=True):
            assert received(end, data) == [message.replace(b"cat", new) for message in messages]


def test_compressed_websockets_are_read_and_not_negotiated_for_editing():
    class Listener(StreamVNF):
        context = WebSocket()

        async def process(self, stream):
            assert stream.message == {"text": True}
            heard.append(b"".join([bytes(span) async for span in stream]))

    heard, (ends, request, response) = [], connect(compress=True)
    messages, sent = chatter(random.Random(1), ends[0])
    assert converse(Listener(), client(request), server(response), client(sent)).events == []
    assert heard == messages
    assert b"deflate" in request
    assert b"deflate" not in feed(TIGERS.on(WebSocket()), request)


def test_plain_http_passes_a_websocket_vnf():
    request, response = b"GET / HTTP/1.1\r\n\r\n", b"HTTP/1.1 200 OK\r\n\r\ncat"
    outcome = converse(TIGERS.on(WebSocket()), client(request), server(response))
    assert (outcome.to_server, outcome.to_client) == (request, response)
