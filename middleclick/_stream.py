"""One direction of a connection, as a VNF reads it. native/python/stream.c has the hot half."""

import operator
from collections.abc import AsyncIterator, Awaitable, Coroutine
from typing import Any, NoReturn

from middleclick import _glue
from middleclick._errors import AccessError, ExpiredError
from middleclick._flow import Flow
from middleclick._native import lib
from middleclick._patterns import Pattern, Patterns, compile_patterns
from middleclick._span import Span
from middleclick._vnf import Access


class Stream(_glue.Stream):
    """The bytes that one end of a connection sends, each seen once and in order.

    `async for span in stream` gives them as they arrive, and `stream.find(pattern, ...)` gives
    matches only. All ways of reading share one position. Bytes that the VNF skips, or leaves
    unedited, go on. `from_client` says which end this is, and `state` is the VNF's scratchpad,
    which both directions share.
    """

    __slots__ = ()

    @property
    def flow(self) -> Flow:
        """The connection's addresses and ports."""
        return self._session.flow()

    def lines(self) -> AsyncIterator[Span]:
        """The lines, each with its line feed. The last may have none."""
        return self._until((b"\n",), True)

    def read(self, n: int) -> Awaitable[Span]:
        """The next `n` bytes. At the end of the stream, or before a gap, there may be fewer."""
        vnf = self._session.binding.vnf
        if not 0 <= (n := operator.index(n)) <= vnf.hold_limit:
            raise ValueError(
                f"read({n}) must be between 0 and {type(vnf).__name__}.hold_limit, which is"
                f" {vnf.hold_limit}; read in pieces, or raise hold_limit"
            )
        return self._count(n)

    def read_until(self, separator: Pattern) -> Awaitable[Span]:
        """The bytes up to and including the next `separator`.

        The span lacks the separator at the end of the stream, before a gap, and when it was cut at
        the VNF's `hold_limit`.
        """
        return self._until((separator,), False)

    def close(self) -> None:
        """Resets both ends. The current span and all that follows it are never delivered."""
        session = self._session
        session.require(Access.FILTER, "close()")
        if session.binding.host.session is not session:
            raise ExpiredError("a stream can be closed only while its own connection is handled")
        session.closing = True

    # The native half calls the rest.

    def _compile(self, given: tuple[object, ...]) -> Patterns:
        literals = compile_patterns(given)
        if literals.longest > self._session.binding.vnf.hold_limit:
            raise ValueError("a literal is longer than the VNF's hold_limit; raise that")
        return literals

    def _refuse_await(self, coroutine: Coroutine[Any, Any, None]) -> NoReturn:
        error = RuntimeError("a VNF can await only its own stream; there is no event loop")
        coroutine.throw(error)
        raise error

    def _report_late(self, offset: int, length: int, passed: int) -> None:
        released = min(passed, length)
        self._session.binding.vnf.emit(
            "late_match", offset=offset, length=length, released=released
        )

    def _notice(self, what: int, value: int) -> None:
        vnf = self._session.binding.vnf
        if what == lib.MC_NOTICE_GAP:
            vnf.emit("gap", length=value, from_client=self.from_client)
            vnf.on_gap(self, value)
        elif what == lib.MC_NOTICE_SEARCH:
            raise RuntimeError(
                "a regular expression backtracks too much on this stream; simplify it"
            )
        elif what == lib.MC_NOTICE_TCP_RESIZE:
            raise AccessError("only the TCP context can resize a TCP payload; use context = TCP()")
        else:
            limit = "hold_timeout" if what == lib.MC_NOTICE_HOLD_TIME else "hold_limit"
            vnf.emit(limit, length=value, action=vnf.on_hold_limit)
