from middleclick import Access, Stream, StreamVNF
from middleclick.contexts import TCP
from middleclick.vnfs._block_list import Listing

_HANDSHAKE, _SERVER_NAME = b"\x16", 0
_LONGEST_HELLO = 1 << 16


def _server_name(hello: bytes) -> str | None:
    """None if it is not a ClientHello, and "" if it names no server."""
    import dpkt  # type: ignore[import-untyped]

    try:
        message = dpkt.ssl.TLSHandshake(hello).data
        names = [
            data[5:] for kind, data in getattr(message, "extensions", ()) if kind == _SERVER_NAME
        ]
    except Exception:  # dpkt raises many kinds for damaged input
        return None
    return names[0].decode("latin-1") if names else ""


class ServerNameFilter(Listing, StreamVNF):
    """Resets TLS connections whose hello names a listed server, before the server has all of it."""

    context = TCP(side="client")
    access = Access.FILTER

    async def process(self, stream: Stream) -> None:
        hello = b""
        while len(hello) < 4 + int.from_bytes(hello[1:4]) <= _LONGEST_HELLO:
            # A hello can span several records, and a record several segments.
            if bytes(await stream.read(1)) != _HANDSHAKE or bytes(await stream.read(1)) != b"\3":
                if not hello:
                    return
                break
            length = int.from_bytes(bytes(await stream.read(3))[1:])
            hello += bytes(await stream.read(length))
        if (name := _server_name(hello)) is None or self.listed.blocks(name):
            self.emit("blocked", host=name)
            stream.close()
