import codecs
import os
import re
from collections.abc import Iterable
from typing import Literal

from middleclick import Access, ChainError, Stream, StreamVNF, check_patterns, read_list
from middleclick.contexts import TCP

_REGEX = re.compile(rb"re:(.*)", re.DOTALL)
_ESCAPE = re.compile(rb"\\(x[0-9a-fA-F]{2}|[nrt\\])")


def _pattern(where: str, line: str) -> bytes | re.Pattern[bytes]:
    raw = line.encode()
    if not (regex := _REGEX.fullmatch(raw)):
        return _ESCAPE.sub(lambda escape: codecs.escape_decode(escape[0])[0], raw)
    try:
        check_patterns(pattern := re.compile(regex[1]))
    except (re.error, ValueError) as error:
        raise ChainError(f"{where}: {error}") from None
    return pattern


class IPS(StreamVNF):
    """Resets a connection before any byte of a pattern reaches the receiver: an `attack` event.

    `patterns` is a file with one on each line, or a list. A line is literal text, with the escapes
    \\xNN, \\r, \\n, \\t and \\\\, or "re:" and a regular expression.
    """

    context = TCP()
    access = Access.FILTER

    def __init__(
        self,
        patterns: Iterable[str | bytes | re.Pattern[bytes]] | str | os.PathLike[str],
        *,
        on_hold_limit: Literal["release", "close"] = "close",
    ) -> None:
        given = [] if isinstance(patterns, str | os.PathLike) else list(patterns)
        texts = (
            patterns
            if isinstance(patterns, str | os.PathLike)
            else [p for p in given if isinstance(p, str)]
        )
        self.patterns = (
            *(pattern for pattern in given if not isinstance(pattern, str)),
            *(_pattern(*line) for line in read_list(texts, inline_comments=False)),
        )
        try:
            check_patterns(*self.patterns)
        except (TypeError, ValueError) as error:
            raise ChainError(f"IPS: {error}") from None
        self.on_hold_limit = on_hold_limit

    async def process(self, stream: Stream) -> None:
        async for match in stream.find(*self.patterns):
            self.emit(
                "attack",
                match=bytes(match)[:200],
                offset=match.offset,
                from_client=stream.from_client,
            )
            stream.close()
