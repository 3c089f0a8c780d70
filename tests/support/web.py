"""HTTP messages, as h11 and the reference compression libraries make and read them."""

import gzip
import zlib
from dataclasses import dataclass, field

import brotli
import h11
import zstandard

from middleclick import StreamVNF
from middleclick.contexts import HTTP

ENCODE = {
    "identity": bytes,
    "gzip": lambda data: gzip.compress(data, 1, mtime=0),
    "deflate": lambda data: zlib.compress(data, 1),
    "br": lambda data: brotli.compress(data, quality=1),
    "zstd": zstandard.compress,
}


def _unzstd(data):
    decoder = zstandard.ZstdDecompressor().decompressobj()
    plain = decoder.decompress(data)
    assert decoder.eof
    return plain


DECODE = {
    "identity": bytes,
    "gzip": gzip.decompress,
    "deflate": lambda data: zlib.decompress(data, 15 if data[0] & 15 == 8 else -15),
    "br": brotli.decompress,
    "zstd": _unzstd,
}


@dataclass
class Message:
    start: tuple
    """A method and a target, or a status."""
    body: bytes
    headers: dict = field(compare=False, default_factory=dict)
    trailers: dict = field(compare=False, default_factory=dict)


def _text(headers):
    return {name.decode(): value.decode("latin-1") for name, value in headers}


def _read(connection):
    head, body = connection.next_event(), []
    if isinstance(head, h11.InformationalResponse):
        return Message((head.status_code,), b"", _text(head.headers))
    if not isinstance(head, h11.Request | h11.Response):
        return None
    while isinstance(event := connection.next_event(), h11.Data):
        body.append(event.data)
    headers, body = _text(head.headers), b"".join(body)
    is_request = isinstance(head, h11.Request)
    return Message(
        (head.method.decode(), head.target.decode()) if is_request else (head.status_code,),
        body and DECODE[headers.get("content-encoding", "identity")](body),
        headers,
        _text(event.headers) if isinstance(event, h11.EndOfMessage) else {},
    )


def _fed(connection, data):
    connection.receive_data(data)
    connection.receive_data(b"")
    return connection


def parse(to_server, to_client=b""):
    """The requests and the responses. It raises for anything malformed, cut short or left over."""
    requests, responses = [], []
    while to_server:
        requests.append(_read(connection := _fed(h11.Connection(h11.SERVER), to_server)))
        to_server = connection.trailing_data[0]
    methods = iter(request.start[0] for request in requests)
    while to_client:
        connection = h11.Connection(h11.CLIENT)
        connection.send(
            h11.Request(method=next(methods), target="/", headers={"Host": "a"}.items())
        )
        connection.send(h11.EndOfMessage())
        responses.append(_read(_fed(connection, to_client)))
        while responses[-1].start < (200,):
            responses.append(_read(connection))
        to_client = connection.trailing_data[0]
    return requests, responses


def cut(rng, data):
    """In pieces of one size class, from single bytes to whole."""
    most, at = max(rng.choice([1, 3, 40, 1460, 60000]), len(data) // 300), 0
    while at < len(data):
        yield data[at : (at := at + rng.randint(1, most))]


def _framed(rng, start, may_close):
    words = [b"cat", b"ca", b"t", b"\r\n", b"0\r\n\r\n", b"HTTP/1.1 200 OK\r\n", rng.randbytes(30)]
    plain = b"".join(rng.choices(words, k=rng.choice([0, 1, 5, 50, 50, 500, 12000])))
    coding = rng.choice(["identity"] * 3 + list(ENCODE))
    body, fields = ENCODE[coding](plain), [b"Host: a", b"X-Cat:\t cat \xe9"]
    fields += [b"Content-Encoding: " + coding.encode()] * (coding != "identity")
    framing = rng.choice(["length", "chunks", "close"][: 2 + may_close])
    if framing == "length":
        fields.append(rng.choice([b"Content-Length: %d", b"content-length:0%d "]) % len(body))
    elif framing == "chunks":
        fields.append(rng.choice([b"Transfer-Encoding: chunked", b"transfer-encoding:Chunked"]))
        sizes = [b"%x\r\n", b"%04X\r\n", b"%x;cat=1\r\n"]
        body = b"".join(rng.choice(sizes) % len(part) + part + b"\r\n" for part in cut(rng, body))
        body += rng.choice([b"0\r\n\r\n", b"0\r\nX-Sum: cat\r\n\r\n"])
    rng.shuffle(fields)
    return b"\r\n".join([start, *fields, b"", b""]), body


def generate(rng):
    """What a client and a server say on one connection: a list of each."""
    requests, responses = [], []
    for left in reversed(range(rng.randint(1, 4))):
        method = rng.choice([b"GET", b"HEAD", b"POST", b"PUT"])
        head, body = _framed(rng, method + b" /cat HTTP/1.1", False)
        bare = method + b" /cat HTTP/1.1\r\nHost: a\r\n\r\n"
        requests.append(head + body if method[:1] == b"P" else bare)
        status = rng.choice([200, 200, 200, 404, 204, 304])
        head, body = _framed(rng, b"HTTP/1.1 %d cat" % status, not left)
        early = rng.choice([b"", b"", b"HTTP/1.1 103 Hints\r\nLink: cat\r\n\r\n"])
        responses.append(early + head + body * (method != b"HEAD" and status not in (204, 304)))
    return requests, responses


class Recorder(StreamVNF):
    context = HTTP()

    def __init__(self):
        self.requests, self.responses = [], []

    async def process(self, stream):
        head = stream.response or stream.request
        start = (head.method, head.target) if stream.from_client else (head.status,)
        message = Message(start, b"", {name.lower(): v for name, v in head.headers.items()})
        (self.requests if stream.from_client else self.responses).append(message)
        async for span in stream:
            message.body += span.data
