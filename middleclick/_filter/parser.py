"""Reads tcpdump's filter language, as pcap-filter(7) describes it, into a decision diagram."""

import operator
import re
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from middleclick._errors import ChainError
from middleclick._filter import primitives
from middleclick._filter.diagram import YES, Field, Node, both, either, negate, within

_SYMBOLS = r"&&|\|\||<<|>>|[<>!=]=|\S"
_TOKEN = re.compile(rf"\\?[a-z0-9_:][a-z0-9_.:-]*|{_SYMBOLS}")
_TOKEN_IN_BRACKETS = re.compile(rf"[a-z0-9]+|{_SYMBOLS}")
_SYNONYMS = {"&&": "and", "||": "or", "!": "not", "==": "="}
_KINDS = ("host", "net", "port", "portrange", "proto")
_PROTOCOLS = {"ether", *primitives.ETHERTYPES, *primitives.PROTOCOLS}
_KEYWORDS = {*_KINDS, *_PROTOCOLS, "src", "dst", "and", "or", "not", "mask", "len"}
_KEYWORDS |= {"vlan", "less", "greater", "broadcast", "multicast"}
_MIRRORED = {"=": "=", "!=": "!=", "<": ">", ">": "<", "<=": ">=", ">=": "<="}
# From the loosest to the tightest.
_ARITHMETIC: tuple[dict[str, Callable[[int, int], int]], ...] = (
    {"|": operator.or_},
    {"&": operator.and_},
    {"<<": lambda a, b: a << min(b, 32), ">>": operator.rshift},
    {"+": operator.add, "-": operator.sub},
    {"*": operator.mul},
)
_OPERATORS = {*_MIRRORED, *(name for level in _ARITHMETIC for name in level)}
_NESTING_LIMIT = 40
_MOST = 0xFFFFFFFF
T = TypeVar("T")


class FilterError(ChainError):
    def __init__(self, text: str, column: int, reason: str) -> None:
        shown = re.sub(r"\s", " ", text)
        super().__init__(
            f"bad filter, column {column + 1}: {reason}\n    {shown}\n    {'^':>{column + 1}}"
        )


class _Qualifiers(NamedTuple):
    proto: str
    direction: str
    kind: str


class _Load(NamedTuple):
    """A header field as an operand."""

    present: Node
    field: Field


def _read(text: str, start: int, rule: Callable[["_Parser"], T]) -> T:
    parser = _Parser(text, start)
    try:
        return rule(parser)
    except ValueError as error:
        raise FilterError(text, parser.columns[parser.blame], str(error)) from None
    except RecursionError:
        raise FilterError(text, 0, "it tests too many different fields") from None


def parse(text: str, start: int) -> Node:
    return _read(text, start, _Parser.whole)


def parse_load(text: str) -> _Load:
    return _read(text, 0, _Parser.lone_load)


class _Parser:
    def __init__(self, text: str, start: int) -> None:
        self.tokens: list[str] = []
        self.columns: list[int] = []
        lowered = "".join(c.lower() if c.isascii() else c for c in text)
        at, pattern = start, _TOKEN
        while match := pattern.search(lowered, at):
            self.tokens.append(_SYNONYMS.get(match[0], match[0]))
            self.columns.append(match.start())
            pattern = {"[": _TOKEN_IN_BRACKETS, "]": _TOKEN}.get(match[0], pattern)
            at = match.end()
        self.columns.append(at)
        self.at = self.blame = self.nesting = self.tags = 0
        self.qualifiers: _Qualifiers | None = None
        """Of the latest primitive: `port 80 or 443` repeats them."""

    def peek(self, ahead: int = 0) -> str:
        return self.tokens[self.at + ahead] if self.at + ahead < len(self.tokens) else ""

    def take(self) -> str:
        self.blame = self.at
        if not (token := self.peek()):
            raise ValueError("the filter ends too soon")
        self.at += 1
        return token

    def accept(self, *options: str) -> str:
        return self.take() if self.peek() in options else ""

    def expect(self, token: str) -> None:
        if not self.accept(token):
            self.blame = self.at
            raise ValueError(f"expected '{token}'")

    def whole(self) -> Node:
        test = self.expression() if self.tokens else YES
        if self.peek():
            raise ValueError("unmatched ')'" if self.take() == ")" else "expected 'and' or 'or'")
        return test

    def lone_load(self) -> _Load:
        if isinstance(load := self.arithmetic(), int) or (self.peek() and self.take()):
            raise ValueError("expected a header field and at most a mask, as in ip[1] & 0xfc")
        return load

    def nest(self) -> None:
        self.nesting += 1
        if self.nesting > _NESTING_LIMIT:
            raise ValueError(f"parentheses nest up to {_NESTING_LIMIT} deep")

    def expression(self) -> Node:
        """`and` and `or` bind equally, from the left."""
        tags = self.tags
        run, joining = [self.term()], "and"
        while word := self.accept("and", "or"):
            if word == "or":
                self.tags = tags
            if word != joining:
                run, joining = [_join(joining, run)], word
            run.append(self.term())
        return _join(joining, run)

    def term(self) -> Node:
        negated = False
        while self.accept("not"):
            negated = not negated
        if self.at_relation():
            test = self.relation()
        elif self.accept("("):
            self.nest()
            test = self.expression()
            self.expect(")")
            self.nesting -= 1
        else:
            test = self.primitive()
        return negate(test) if negated else test

    def at_relation(self) -> bool:
        """Looks past a parenthesised group, if there is one, for a sign of arithmetic."""
        if self.peek() == "len" or self.peek(1) == "[":
            return True
        ahead = depth = 0
        while token := self.peek(ahead):
            depth += (token == "(") - (token == ")")
            ahead += 1
            if depth <= 0:
                break
        return self.peek(ahead) in _OPERATORS

    def primitive(self) -> Node:
        if self.peek() not in _KEYWORDS and self.qualifiers:
            return self.value(self.qualifiers)
        self.qualifiers = None
        if self.accept("vlan"):
            return self.vlan()
        if word := self.accept("less", "greater"):
            size = primitives.number(self.take())
            return primitives.length(0, size) if word == "less" else primitives.length(size, _MOST)
        proto = self.accept(*_PROTOCOLS)
        if proto in ("", "ether") and self.accept("broadcast"):
            return primitives.ether_address("dst", "ff:ff:ff:ff:ff:ff")
        if proto in ("", "ether", "ip", "ip6") and self.accept("multicast"):
            return primitives.multicast(proto)
        direction = self.accept("src", "dst")
        if direction and self.peek() in ("or", "and") and self.peek(1) in ("src", "dst"):
            direction = f"src {self.take()} dst"
            self.take()
        kind = self.accept(*_KINDS)
        if direction or kind:
            self.qualifiers = _Qualifiers(proto, direction, kind or "host")
            return self.term() if self.peek() in ("(", "not") else self.value(self.qualifiers)
        if proto == "ether":
            raise ValueError("ether needs host, src, dst, proto, broadcast or multicast")
        if proto:
            return primitives.protocol(proto)
        raise ValueError(_unknown(self.take()))

    def vlan(self) -> Node:
        self.tags += 1
        if self.tags > 2:
            raise ValueError("only the outer two VLAN tags can be tested")
        tag = primitives.number(self.take(), 4095, "VLAN id") if self.peek()[:1].isdigit() else None
        return primitives.vlan(self.tags - 1, tag)

    def value(self, qualifiers: _Qualifiers) -> Node:
        proto, direction, kind = qualifiers
        text = self.take()
        if kind == "proto":
            return _protocol_number(proto, direction, text.lstrip("\\"))
        if kind in ("port", "portrange"):
            return primitives.port(proto, direction, text, kind == "portrange")
        if proto == "ether" and kind == "host":
            return primitives.ether_address(direction, text)
        start = self.blame
        prefix = primitives.number(self.take(), 128, "prefix") if self.accept("/") else None
        mask = self.take() if prefix is None and self.accept("mask") else None
        self.blame = start
        if kind == "host" and (prefix is not None or mask):
            raise ValueError("a host has no mask; write net instead")
        return primitives.address(proto, direction, text, kind == "net", prefix, mask)

    def relation(self) -> Node:
        self.qualifiers = None
        start = self.at
        left = self.arithmetic()
        if (relation := self.take()) not in _MIRRORED:
            raise ValueError("expected a comparison, such as = or !=")
        right = self.arithmetic()
        if isinstance(left, int):
            left, right, relation = right, left, _MIRRORED[relation]
        if isinstance(left, int) or not isinstance(right, int):
            self.blame = start
            raise ValueError("a comparison needs a header field on one side, a number on the other")
        low = {"<": 0, "<=": 0, ">": right + 1}.get(relation, right)
        high = {">": _MOST, ">=": _MOST, "<": right - 1}.get(relation, right)
        test = within(left.field, low, high)
        return both(left.present, negate(test) if relation == "!=" else test)

    def arithmetic(self, level: int = 0) -> int | _Load:
        if level == len(_ARITHMETIC):
            return self.operand()
        left = self.arithmetic(level + 1)
        while symbol := self.accept(*_ARITHMETIC[level]):
            place = self.blame
            right = self.arithmetic(level + 1)
            load, mask = (right, left) if isinstance(left, int) else (left, right)
            if isinstance(left, int) and isinstance(right, int):
                left = _ARITHMETIC[level][symbol](left, right) & _MOST
            elif symbol == "&" and isinstance(load, _Load) and isinstance(mask, int):
                left = _Load(load.present, load.field._replace(mask=load.field.mask & mask))
            else:
                self.blame = place
                raise ValueError("the only arithmetic on a header field is '& mask'")
        return left

    def operand(self) -> int | _Load:
        token = self.take()
        if token == "(":
            self.nest()
            inner = self.arithmetic()
            self.expect(")")
            self.nesting -= 1
            return inner
        if token == "len":
            return _Load(YES, primitives.LENGTH)
        if token in primitives.HEADERS:
            return self.load(token)
        if token in primitives.CONSTANTS:
            return primitives.CONSTANTS[token]
        return primitives.number(token, what="number or a header field")

    def load(self, header: str) -> _Load:
        self.expect("[")
        start = self.at
        if not isinstance(offset := self.arithmetic(), int):
            self.blame = start
            raise ValueError("an offset must be a number")
        size = primitives.number(self.take()) if self.accept(":") else 1
        if size not in (1, 2, 4):
            raise ValueError("the size must be 1, 2 or 4")
        self.expect("]")
        return _Load(*primitives.header_bytes(header, offset, size))


def _join(word: str, tests: list[Node]) -> Node:
    """Joins by halves, which keeps a long list of hosts from taking quadratic time."""
    if len(tests) == 1:
        return tests[0]
    half = len(tests) // 2
    return (both if word == "and" else either)(_join(word, tests[:half]), _join(word, tests[half:]))


def _protocol_number(proto: str, direction: str, text: str) -> Node:
    if direction or proto not in ("", "ether", "ip", "ip6"):
        raise ValueError("write proto, ip proto, ip6 proto or ether proto")
    if proto == "ether":
        value = primitives.ETHERTYPES.get(text) or primitives.number(text, 0xFFFF, "type number")
        if value <= 1500 or value in (0x8100, 0x88A8, 0x9100):
            raise ValueError("for tags write vlan; 802.2 protocols cannot be tested")
        return primitives.ethertype(value)
    value = primitives.PROTOCOLS.get(text) or primitives.number(text, 255, "protocol number")
    return primitives.ip_protocol(value, (proto,) if proto else ("ip", "ip6"))


def _unknown(word: str) -> str:
    import difflib

    if word[0].isdigit() or ":" in word:
        return "say what this is: put host, net or port before it"
    close = difflib.get_close_matches(word, _KEYWORDS - {word}, n=1)
    return f"{word!r} cannot start a test" + (f"; did you mean {close[0]}?" if close else "")
