"""What Click's element classes and their arguments stand for."""

import codecs
import inspect
import re
import types
import typing
from collections.abc import Iterable, Mapping
from typing import Any

from middleclick._click.syntax import Element
from middleclick._errors import ChainError
from middleclick._filter import EVERYTHING, Filter
from middleclick._vnf import VNF

_PATTERN = re.compile(r"(!?)([0-9]+)/((?:[0-9a-f?]{2})+)(?:%((?:[0-9a-f]{2})+))?")
_ETHERNET_HEADER = 14
# IPClassifier's word order, in tcpdump's.
_DIALECT = (
    (r"\b(?:ip\s+)?proto\s+(tcp|udp|icmp)\b", r"\1"),
    (r"\b(src|dst)\s+(tcp|udp)\s+port\b", r"\2 \1 port"),
    (r"\bicmp\s+type\s+(\d+)", r"icmp[icmptype] = \1"),
    (r"\b(?:tcp\s+opt\s+)?(?<![-\w])(syn|ack|fin|rst|urg)\b", r"(tcp[tcpflags] & tcp-\1 != 0)"),
)


def ip_classifier_test(pattern: str) -> Filter:
    if pattern in ("-", "true", "all", "any"):
        return EVERYTHING
    for old, new in _DIALECT:
        pattern = re.sub(old, new, pattern)
    return Filter.parse(pattern)


def classifier_test(pattern: str) -> Filter:
    """`12/0806 20/0001`: bytes at offsets. Like other filters, it sees through VLAN tags."""
    test = EVERYTHING
    header = "ether"
    for clause in [] if pattern == "-" else pattern.lower().split():
        if not (match := _PATTERN.fullmatch(clause)) or len(match[4] or match[3]) != len(match[3]):
            raise ChainError(f"{clause!r} is not offset/value or offset/value%mask, in hexadecimal")
        negated, offset, digits = match[1], int(match[2]), match[3]
        mask = int("".join("0" if d == "?" else "f" for d in digits), 16) & int(
            match[4] or "-1", 16
        )
        value, size = int(digits.replace("?", "0"), 16) & mask, len(digits) // 2
        if (offset, size, mask) == (12, 2, 0xFFFF):
            part = Filter.parse(f"ether proto {value}")
            header = (
                header if negated else {0x800: "ip", 0x806: "arp", 0x86DD: "ip6"}.get(value, header)
            )
        elif (header, offset, size, mask) == ("ip", 23, 1, 0xFF):
            part = Filter.parse(f"ip proto {value}")
        else:
            inside = header != "ether" and offset >= _ETHERNET_HEADER
            name, start = (header, offset - _ETHERNET_HEADER) if inside else ("ether", offset)
            pairs = enumerate(zip(mask.to_bytes(size), value.to_bytes(size), strict=True), start)
            part = Filter.parse(" and ".join(f"{name}[{at}] & {m} = {v}" for at, (m, v) in pairs))
        test &= ~part if negated else part
    return test


def keywords(element: Element, known: Iterable[str]) -> tuple[list[str], dict[str, str]]:
    """Splits the arguments into plain ones and `KEYWORD value`."""
    plain, named, known = [], {}, list(known)
    for argument in element.arguments:
        if match := re.fullmatch(r"([A-Z][A-Z_0-9]+)\s+(.*)", argument, re.DOTALL):
            if match[1].lower() not in known:
                options = ", ".join(name.upper() for name in known) or "none"
                raise ChainError(f"{element.kind} has no keyword {match[1]}; it has {options}")
            named[match[1].lower()] = match[2]
        else:
            plain.append(argument)
    return plain, named


def instantiate(element: Element, classes: Mapping[str, type[VNF]]) -> VNF:
    """Converts each argument to the type that the class's `__init__` asks for."""
    if element.kind not in classes:
        import difflib

        close = difflib.get_close_matches(element.kind, classes, n=1)
        mend = f"did you mean {close[0]}?" if close else 'define it in Python: require("file.py")'
        raise ChainError(f"there is no element {element.kind}; {mend}")
    cls = classes[element.kind]
    parameters = list(inspect.signature(cls, eval_str=True).parameters.values())
    plain, named = keywords(element, [p.name for p in parameters if p.kind != p.VAR_POSITIONAL])
    positional = [p for p in parameters if p.kind != p.KEYWORD_ONLY]
    values: list[Any] = []
    for parameter in positional:
        if parameter.kind == parameter.VAR_POSITIONAL:
            values += [_convert(text, parameter.annotation) for text in plain]
            plain = []
        elif plain and parameter is positional[-1] and _item_type(parameter.annotation):
            values.append([_convert(text, _item_type(parameter.annotation)) for text in plain])
            plain = []
        elif plain:
            values.append(_convert(plain.pop(0), parameter.annotation))
    hints = {parameter.name: parameter.annotation for parameter in parameters}
    options = {name: _convert(text, hints[name]) for name, text in named.items()}
    try:
        inspect.signature(cls).bind(*values, *plain, **options)
    except TypeError as error:
        raise ChainError(f"{element.kind}: {error}") from None
    return cls(*values, **options)


def _choices(annotation: object) -> tuple[Any, ...]:
    is_union = typing.get_origin(annotation) in (typing.Union, types.UnionType)
    return typing.get_args(annotation) if is_union else (annotation,)


def _item_type(annotation: object) -> Any:
    for choice in _choices(annotation):
        origin = typing.get_origin(choice)
        if isinstance(origin, type) and issubclass(origin, Iterable):
            return typing.get_args(choice)[0]
    return None


def _convert(text: str, annotation: object) -> Any:
    choices = _choices(annotation)
    if str not in choices and (item := _item_type(annotation)):
        return [_convert(word, item) for word in text.split()]
    raw = text.encode(errors="surrogateescape")
    if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"":
        raw = codecs.escape_decode(raw[1:-1])[0] if text[0] == '"' else raw[1:-1]
    if bytes in choices:
        return raw
    text = raw.decode(errors="surrogateescape")
    if any(typing.get_origin(choice) is typing.Literal for choice in choices):
        return text.lower()
    if bool in choices:
        if text.lower() not in ("true", "false", "yes", "no", "1", "0"):
            raise ChainError(f"{text!r} is not true or false")
        return text.lower() in ("true", "yes", "1")
    for number in float, int:
        if number in choices:
            try:
                return number(text)
            except ValueError:
                raise ChainError(f"{text!r} is not a number") from None
    return text
