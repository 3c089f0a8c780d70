import re
from typing import Literal

from middleclick import Access, ChainError, Stream, StreamVNF
from middleclick.contexts import TCP

Mode = Literal["alert", "mask", "remove", "replace", "close"]
_ACCESS = {
    "alert": Access.READ,
    "close": Access.FILTER,
    "mask": Access.WRITE,
    "remove": Access.RESIZE,
    "replace": Access.RESIZE,
}


class WordMatcher(StreamVNF):
    """Writes a `match` event for each of the words in a stream, and does what `mode` says."""

    context = TCP()

    def __init__(
        self, *words: bytes | re.Pattern[bytes], mode: Mode = "alert", replacement: bytes = b""
    ) -> None:
        if not words or not all(word and isinstance(word, bytes | re.Pattern) for word in words):
            raise ChainError('WordMatcher takes one or more words as bytes: WordMatcher(b"ATTACK")')
        if mode not in _ACCESS:
            raise ChainError(f"mode must be one of {', '.join(_ACCESS)}, not {mode!r}")
        if not isinstance(replacement, bytes) or bool(replacement) != (mode == "replace"):
            raise ChainError('mode="replace" and replacement=b"..." go together')
        self.words, self.mode, self.replacement = words, mode, replacement
        self.access = _ACCESS[mode]

    async def process(self, stream: Stream) -> None:
        async for match in stream.find(*self.words):
            self.emit("match", word=match, offset=match.offset, from_client=stream.from_client)
            if self.mode == "close":
                stream.close()
            elif self.mode == "mask":
                match.replace(b"*" * len(match))
            elif self.mode != "alert":
                match.replace(self.replacement)
