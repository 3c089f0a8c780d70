"""WebSocket (RFC 6455), written on the public interface for contexts."""

import os
import re
import zlib
from typing import Any

from middleclick import Carrier, Layer, Message
from middleclick.contexts._tcp import TCP

_FIN, _COMPRESSED, _CONTROL = 0x80, 0x40, 0x08
_PIECE = 1 << 16
_MOST_INFLATED = 64 << 20
"""From one piece of a frame."""
_UPGRADE = re.compile(rb"^upgrade:[^\n]*websocket", re.IGNORECASE | re.MULTILINE)
_EXTENSIONS = re.compile(rb"^sec-websocket-extensions:[^\n]*\n", re.IGNORECASE | re.MULTILINE)


def _mask(data: bytes, key: bytes) -> bytes:
    stream = (key * (len(data) // 4 + 1))[: len(data)]
    return (int.from_bytes(data) ^ int.from_bytes(stream)).to_bytes(len(data))


def _frame(first: int, payload: bytes, key: bytes) -> bytes:
    size, masked = len(payload), 0x80 if key else 0
    length = b"" if size < 126 else size.to_bytes(2 if size < 1 << 16 else 8)
    code = {0: size, 2: 126, 8: 127}[len(length)]
    return bytes([first, masked | code]) + length + key + _mask(payload, key)


class WebSocket(Layer):
    """Each text or binary message of a WebSocket, unmasked and across its fragments.

    `stream.message["text"]` says which of the two it is.
    """

    below = TCP

    async def frame(self, carrier: Carrier) -> None:
        if not await _handshake(carrier):
            return
        reader = _Frames(carrier)
        while first := await carrier.read(1):
            if carrier.shared.get("refused"):  # the client is speaking HTTP again
                carrier.write(first)
                return
            if problem := await reader.take(first[0]):
                carrier.close(problem)
                return


async def _handshake(carrier: Carrier) -> bool:
    """A WebSocket has a connection of its own, so only the first message can open one."""
    head = b""
    for expected in b"GET " if carrier.from_client else b"HTTP/1.1 101":
        head += await carrier.read(1)
        if head[-1:] != bytes([expected]):
            break
    else:
        head += await carrier.read_until(b"\r\n\r\n")
    if not _UPGRADE.search(head):
        carrier.shared["refused"] = True
    # With compression, an edit to one message would garble the later ones.
    carrier.write(head if carrier.shared.get("refused") else _EXTENSIONS.sub(b"", head))
    return not carrier.shared.get("refused")


class _Frames:
    def __init__(self, carrier: Carrier) -> None:
        self._carrier = carrier
        self._message: Message | None = None
        self._opcode = 0
        """Of the next frame out: the message's own until one has been written."""
        self._inflater: Any = None
        self._compressed = False

    async def take(self, first: int) -> str | None:
        """Handles one frame. Returns what is wrong with it."""
        carrier, opcode = self._carrier, first & 0x0F
        if not (second := await carrier.read(1)):
            return "a frame that is cut short"
        size = second[0] & 0x7F
        if size >= 126:
            size = int.from_bytes(await carrier.read(2 if size == 126 else 8))
        key = await carrier.read(4) if second[0] & 0x80 else b""
        if opcode & _CONTROL:
            if size > 125:
                return "a control frame that is too long"
            carrier.write(bytes([first, second[0] & 0x80 | size]) + key + await carrier.read(size))
            return None
        if opcode > 2 or first & 0x30 or bool(opcode) == bool(self._message):
            return "a frame out of place, or of an unknown kind"
        if opcode:
            self._message, self._opcode = carrier.open(text=opcode == 1), opcode
            self._compressed = bool(first & _COMPRESSED)
        return await self._payload(size, key, bool(first & _FIN))

    async def _payload(self, size: int, key: bytes, final: bool) -> str | None:
        """A large frame goes on as several, so that it need not be held whole."""
        assert self._message
        while True:
            raw = await self._carrier.read(wanted := min(size, _PIECE))
            if len(raw) < wanted:
                return "a frame that is cut short"
            size -= wanted
            plain, last = _mask(raw, key), final and not size
            content = self._inflate(plain, last) if self._compressed else plain
            if content is None:
                return "a compressed message that is damaged, or too large"
            edited = self._message.end(content) if last else self._message.push(content)
            if edited or last:
                # A key that the sender knows must not mask other bytes (RFC 6455, 10.3).
                fresh = key if edited == plain or not key else os.urandom(4)
                self._carrier.write(_frame(_FIN * last | self._opcode, edited, fresh))
                self._opcode = 0
            if not size:
                self._message = None if final else self._message
                return None

    def _inflate(self, data: bytes, last: bool) -> bytes | None:
        """RFC 7692. It is met where the handshake was only read, or recorded."""
        self._inflater = self._inflater or zlib.decompressobj(-15)
        try:
            content: bytes = self._inflater.decompress(
                data + b"\0\0\xff\xff" * last, _MOST_INFLATED
            )
        except zlib.error:
            return None
        return None if self._inflater.unconsumed_tail else content
