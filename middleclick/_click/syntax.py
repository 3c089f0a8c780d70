"""Reads declarations and links."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

from middleclick._errors import ChainError

_COMMENT = r"//[^\n]*|/\*.*?\*/"
_STRING = r'"(?:\\.|[^"\\])*"' + r"|'[^']*'"
_BLANK = re.compile(rf"(?:\s+|{_COMMENT})*", re.DOTALL)
_TOKEN = re.compile(r"::|->|~>|\[\s*[0-9]{1,4}\s*\]|[A-Za-z_@][\w@]*|\S")
_PIECE = re.compile(rf"{_STRING}|{_COMMENT}|.", re.DOTALL)


class ClickError(ChainError):
    def __init__(self, line: int, message: str) -> None:
        super().__init__(message)
        self.line = line


class Link(NamedTuple):
    output: int
    target: "Element"
    input: int
    by_context: bool
    line: int


@dataclass(eq=False)
class Element:
    kind: str
    arguments: list[str]
    line: int
    links: list[Link] = field(default_factory=list)


def parse(text: str) -> list[Element]:
    return _Reader(text).elements()


class _Reader:
    def __init__(self, text: str) -> None:
        self._text = text
        self._at = 0
        self._named: dict[str, Element] = {}
        self._all: list[Element] = []

    @property
    def _line(self) -> int:
        return self._text.count("\n", 0, self._at) + 1

    def _peek(self) -> str:
        blank = _BLANK.match(self._text, self._at)
        self._at = blank.end() if blank else self._at
        token = _TOKEN.match(self._text, self._at)
        return token[0] if token else ""

    def _take(self) -> str:
        token = self._peek()
        self._at += len(token)
        return token

    def elements(self) -> list[Element]:
        while token := self._peek():
            if token == ";":
                self._take()
            else:
                self._statement()
        return self._all

    def _statement(self) -> None:
        source = self._element()
        while True:
            output = self._port()
            if self._peek() not in ("->", "~>"):
                return
            by_context, line = self._take() == "~>", self._line
            port = self._port()
            target = self._element()
            source.links.append(Link(output, target, port, by_context, line))
            source = target

    def _port(self) -> int:
        return int(self._take()[1:-1]) if self._peek()[:1] == "[" and self._peek()[1:] else 0

    def _name(self) -> str:
        if not re.match(r"[A-Za-z_@]", token := self._peek()):
            found = repr(token) if token else "the end of the file"
            raise ClickError(self._line, f"expected an element, not {found}")
        if token == "elementclass":
            raise ClickError(self._line, "elementclass is not supported; write the class in Python")
        return self._take()

    def _element(self) -> Element:
        name, line = self._name(), self._line
        if self._peek() == "::":
            if name in self._named:
                raise ClickError(line, f"{name} was declared on line {self._named[name].line}")
            self._take()
            element = self._named[name] = Element(self._name(), self._arguments(), line)
        elif name in self._named and self._peek() != "(":
            return self._named[name]
        else:
            element = Element(name, self._arguments(), line)
        self._all.append(element)
        return element

    def _arguments(self) -> list[str]:
        if self._peek() != "(":
            return []
        line, depth, arguments = self._line, 0, [""]
        for piece in _PIECE.finditer(self._text, self._at + 1):
            depth += (piece[0] == "(") - (piece[0] == ")")
            if depth < 0:
                self._at = piece.end()
                return [text for argument in arguments if (text := argument.strip())]
            if piece[0] == "," and not depth:
                arguments.append("")
            else:
                arguments[-1] += " " if piece[0][:2] in ("//", "/*") else piece[0]
        raise ClickError(line, "this ( is never closed")
