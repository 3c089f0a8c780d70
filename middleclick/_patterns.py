"""Compiled sets of literals and regular expressions, shared between streams."""

import functools
import re
import threading

from middleclick._native import ffi, lib

BytesLike = bytes | bytearray | memoryview
Pattern = BytesLike | re.Pattern[bytes]


def as_bytes(value: object, what: str) -> bytes:
    if type(value) is bytes:
        return value
    if isinstance(value, BytesLike) or hasattr(value, "__bytes__"):
        return bytes(value)
    mend = f"; write b{value!r:.40} or encode it" if isinstance(value, str) else ""
    raise TypeError(f"{what} takes bytes, not {type(value).__name__}{mend}")


class Patterns:
    def __init__(self, given: tuple[bytes | re.Pattern[bytes], ...]) -> None:
        if not given or not all(given):
            raise ValueError(
                "there is nothing to search for: give one or more patterns, none empty"
            )
        literals = [item for item in given if isinstance(item, bytes)]
        expressions = []
        if len(literals) < len(given):
            from middleclick._regex import translate

            spelt = [translate(item) for item in given if isinstance(item, re.Pattern)]
            expressions = [(ffi.new("char[]", text), back) for text, back in spelt]
        lengths, error = [len(literal) for literal in literals], ffi.new("mc_error *")
        compiled = lib.mc_patterns_new(
            b"".join(literals), lengths, len(literals), expressions, len(expressions), error
        )
        if not compiled:
            raise ValueError(f"cannot search for that: {ffi.string(error.text).decode()}")
        self.native = ffi.gc(compiled, lib.mc_patterns_free)
        self.address = int(ffi.cast("uintptr_t", compiled))
        self.longest = max(lengths, default=0)


@functools.lru_cache(maxsize=256)
def _cached(given: tuple[bytes | re.Pattern[bytes], ...], _thread: int) -> Patterns:
    return Patterns(given)


def compile_patterns(given: tuple[object, ...]) -> Patterns:
    plain = tuple(
        item if isinstance(item, re.Pattern) else as_bytes(item, "a search") for item in given
    )
    return _cached(plain, threading.get_ident())


def check_patterns(*patterns: Pattern) -> None:
    """Compiles what a VNF is going to `find`, so that a wrong pattern raises before any traffic."""
    compile_patterns(patterns)
