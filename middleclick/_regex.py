"""Spells a Python regular expression out for PCRE2.

The two dialects differ in small ways, such as \\Z, {,n} and the classes inside brackets. So this
starts from Python's own parse of the pattern, and writes each node in a form with one meaning.
"""

import re
import sys
from typing import Any, NamedTuple

from middleclick._native import lib

_PARSER: Any = sys.modules["re._parser"]
_CATEGORIES = {"DIGIT": r"\d", "SPACE": r"\s", "WORD": r"\w"}
_GREED = {"MAX_REPEAT": "", "MIN_REPEAT": "?", "POSSESSIVE_REPEAT": "+"}


class Expression(NamedTuple):
    """An `mc_expression`."""

    pattern: bytes
    lookbehind: int


def translate(pattern: re.Pattern[bytes]) -> Expression:
    if not isinstance(pattern.pattern, bytes):
        raise TypeError("a stream holds bytes; compile the pattern from rb'...'")
    tree = _PARSER.parse(pattern.pattern, pattern.flags)
    if not tree.getwidth()[0]:
        raise ValueError(f"{pattern.pattern!r:.80} can match no bytes at all; make it need some")
    writer = _Writer()
    text = writer.scope(tree, pattern.flags)
    if writer.behind > lib.MC_LOOKBEHIND:
        raise ValueError(f"a pattern can look up to {lib.MC_LOOKBEHIND} bytes behind")
    return Expression(text.encode(), writer.behind)


def _byte(value: int) -> str:
    return f"\\x{value:02x}"


class _Writer:
    def __init__(self) -> None:
        self.behind = 0

    def scope(self, nodes: Any, flags: int, opening: str = "(?:") -> str:
        if flags & re.LOCALE:
            raise ValueError("a pattern cannot depend on the locale")
        case = "(?i)" if flags & re.IGNORECASE else "(?-i)"
        return f"{opening}{case}{''.join(self._node(str(op), arg, flags) for op, arg in nodes)})"

    def _node(self, op: str, arg: Any, flags: int) -> str:
        match op:
            case "LITERAL":
                return _byte(arg)
            case "NOT_LITERAL":
                return f"[^{_byte(arg)}]"
            case "ANY":
                return r"[\x00-\xff]" if flags & re.DOTALL else r"[^\n]"
            case "IN":
                return f"[{''.join(self._member(str(kind), value) for kind, value in arg)}]"
            case "BRANCH":
                return f"(?:{'|'.join(self.scope(branch, flags) for branch in arg[1])})"
            case "SUBPATTERN":
                return self.scope(arg[3], (flags | arg[1]) & ~arg[2], "(" if arg[0] else "(?:")
            case "ATOMIC_GROUP":
                return self.scope(arg, flags, "(?>")
            case "MAX_REPEAT" | "MIN_REPEAT" | "POSSESSIVE_REPEAT":
                most = "" if arg[1] == _PARSER.MAXREPEAT else arg[1]
                # PCRE2 repeats one class in a loop, but copies a group for each repetition.
                single = len(arg[2]) == 1 and str(arg[2][0][0]) in (
                    "LITERAL",
                    "NOT_LITERAL",
                    "ANY",
                    "IN",
                )
                item = (
                    self._node(str(arg[2][0][0]), arg[2][0][1], flags)
                    if single
                    else self.scope(arg[2], flags)
                )
                return f"{item}{{{arg[0]},{most}}}{_GREED[op]}"
            case "ASSERT" | "ASSERT_NOT":
                width = arg[1].getwidth()[1]
                self.behind += width * (arg[0] < 0)
                return self.scope(
                    arg[1], flags, f"(?{'<' * (arg[0] < 0)}{'=' if op == 'ASSERT' else '!'}"
                )
            case "GROUPREF":
                return f"\\g{{{arg}}}"
            case "GROUPREF_EXISTS":
                return f"(?({arg[0]}){self.scope(arg[1], flags)}|{self.scope(arg[2] or (), flags)})"
            case "AT":
                return self._anchor(str(arg), bool(flags & re.MULTILINE))
            case "FAILURE":
                return "(?!)"
        raise ValueError(f"a pattern cannot use {op}")

    def _member(self, kind: str, value: Any) -> str:
        if kind == "CATEGORY":
            escape = _CATEGORIES[str(value).rpartition("_")[2]]
            return escape.upper() if "NOT" in str(value) else escape
        return (
            "^" if kind == "NEGATE" else "-".join(map(_byte, value if kind == "RANGE" else [value]))
        )

    def _anchor(self, name: str, lines: bool) -> str:
        self.behind += "END" not in name
        return {
            "AT_BEGINNING": r"(?<![^\n])" if lines else r"\A",
            "AT_BEGINNING_STRING": r"\A",
            "AT_END": r"(?![^\n])" if lines else r"(?=\n?\z)",
            "AT_END_STRING": r"\z",
            "AT_BOUNDARY": r"\b",
            "AT_NON_BOUNDARY": r"\B",
        }[name]
