import re

from middleclick import Scratchpad, Stream, StreamVNF
from middleclick.contexts import TCP

_SIGNS = {
    "http2": rb"PRI \* HTTP/2\.0",
    "http": rb"(GET|HEAD|POST|PUT|DELETE|OPTIONS|PATCH|TRACE) (/|\*|http)"
    rb"|CONNECT \S+:\d|HTTP/1\.\d ",
    "tls": rb"\x16\x03[\x00-\x04]..[\x01\x02]",
    "ssh": rb"SSH-\d\.",
    "smtp": rb"(?i:220[ -][^\n]*SMTP|(EHLO|HELO) )",
    "ftp": rb"(?i:220[ -][^\n]*FTP)",
    "pop3": rb"\+OK ",
    "imap": rb"\* (OK|PREAUTH) ",
    "bittorrent": rb"\x13BitTorrent protocol",
    "redis": rb"\*\d+\r\n\$\d",
}
_ANY = re.compile(b"|".join(b"(?P<%s>%s)" % (n.encode(), s) for n, s in _SIGNS.items()), re.DOTALL)
_ENOUGH = 256


class DetectProtocol(StreamVNF):
    """Writes one `protocol` event for each connection whose first bytes it knows, on any port."""

    context = TCP()

    class State(Scratchpad):
        known: bool

    async def process(self, stream: Stream) -> None:
        start = b""
        async for span in stream:
            start += span.data[:_ENOUGH]
            if not stream.state.known and (sign := _ANY.match(start)):
                stream.state.known = True
                self.emit("protocol", name=sign.lastgroup)
            if stream.state.known or len(start) >= _ENOUGH:
                return
