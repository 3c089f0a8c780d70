"""Compiled sets of literals, shared between streams."""

import functools
import re

from middleclick._native import ffi, lib

BytesLike = bytes | bytearray | memoryview


def as_bytes(value: object, what: str) -> bytes:
    if type(value) is bytes:
        return value
    if isinstance(value, BytesLike) or hasattr(value, "__bytes__"):
        return bytes(value)
    if isinstance(value, re.Pattern):
        raise TypeError(f"{what} takes literal bytes, not a regular expression")
    mend = f"; write b{value!r:.40} or encode it" if isinstance(value, str) else ""
    raise TypeError(f"{what} takes bytes, not {type(value).__name__}{mend}")


class Literals:
    def __init__(self, literals: tuple[bytes, ...]) -> None:
        if not literals or not all(literals):
            raise ValueError(
                "there is nothing to search for: give one or more literals, none empty"
            )
        lengths = [len(literal) for literal in literals]
        automaton = lib.mc_literals_new(b"".join(literals), lengths, len(literals))
        if not automaton:
            raise ValueError(f"{sum(lengths)} bytes of literals are too many for one search")
        self._automaton = ffi.gc(automaton, lib.mc_literals_free)
        self.address = int(ffi.cast("uintptr_t", automaton))
        self.longest = max(lengths)


_cached = functools.lru_cache(maxsize=256)(Literals)


def compile_literals(given: tuple[object, ...]) -> Literals:
    return _cached(tuple(as_bytes(literal, "a search") for literal in given))
