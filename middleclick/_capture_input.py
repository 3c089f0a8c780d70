"""A replay's input, unpacked if it is compressed."""

import io
import os
import stat
from typing import Any, BinaryIO

from middleclick._errors import MiddleClickError

_PIECE = 256 << 10
_MAGIC = {b"\x1f\x8b": "gzip", b"\x28\xb5\x2f\xfd": "zstd", b"\xfd7zX": "xz"}


class _Rejoined(io.RawIOBase):
    """A pipe, with the bytes that were taken to look at put back."""

    def __init__(self, start: bytes, rest: BinaryIO) -> None:
        self._start, self._rest = start, rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        piece = self._start[: len(buffer)] or _read(self._rest, len(buffer))
        self._start = self._start[len(piece) :]
        buffer[: len(piece)] = piece
        return len(piece)


def _read(file: BinaryIO, size: int) -> bytes:
    while (piece := file.read(size)) is None:  # someone has made the pipe non-blocking
        import select

        select.select([file], [], [])
    return piece


def _unpacker(packing: str, raw: Any) -> Any:
    if packing == "gzip":
        import gzip

        return gzip.GzipFile(fileobj=raw)
    if packing == "xz":
        import lzma

        return lzma.LZMAFile(raw)
    import zstandard

    return zstandard.ZstdDecompressor().stream_reader(raw, read_across_frames=True)


class Input:
    """If it is not `packed`, the capture is `start` and then what `file` still has."""

    def __init__(self, file: BinaryIO, name: str) -> None:
        self.file, self.name, self.start, self.warning = file, name, b"", ""
        try:
            status = os.fstat(file.fileno())
            self.extent = (
                (file.tell(), status.st_size)
                if stat.S_ISREG(status.st_mode) and status.st_size
                else None
            )
            """Where it lies, in a plain file."""
            while len(self.start) < 4 and (piece := _read(file, 4 - len(self.start))):
                self.start += piece
        except OSError as error:
            raise MiddleClickError(f"cannot read {name}: {error.strerror}") from None
        self.packed = next(
            (kind for magic, kind in _MAGIC.items() if self.start.startswith(magic)), None
        )
        self._stream: Any = _Rejoined(self.start, file)
        self._is_file = self.extent is not None
        if self.packed:
            try:
                self._stream = _unpacker(self.packed, io.BufferedReader(self._stream))
            except ImportError as error:
                raise MiddleClickError(
                    f"cannot unpack {name}: this Python has no {error.name}"
                ) from None
            self.extent = None

    def read(self) -> bytes:
        """The next piece of the capture, from its first byte on. Empty at the end."""
        try:
            return bytes((self._stream.read1 if self.packed else self._stream.read)(_PIECE))
        except EOFError:
            self.warning = f"{self.name} is cut short: its {self.packed} data does not end"
            return b""
        except Exception as error:  # each unpacker has its own kinds
            reason = (
                getattr(error, "strerror", None) or f"its {self.packed} data is damaged ({error})"
            )
            raise MiddleClickError(f"cannot read {self.name}: {reason}") from None

    def position(self, unpacked: int) -> int:
        return self.file.tell() if self.packed and self._is_file else unpacked
