"""The heads of HTTP messages. Text is Latin-1, so every byte survives, and a line that is not
edited stays as it came."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, MutableMapping

from middleclick import ExpiredError

HeaderValues = Mapping[str, str | bytes] | Iterable[tuple[str, str | bytes]]
Commit = Callable[[bytes, bytes], None]
"""Gets the new head and the old one, and raises if it cannot be changed."""

_TOKEN = re.compile(r"[!#$%&'*+.^_`|~0-9A-Za-z-]+")
_FIELD_TEXT = re.compile(r"[\t\x20-\x7e\x80-\xff]*")
_FRAMING = ("content-length", "transfer-encoding", "content-encoding")


def _text(value: object, what: str) -> str:
    text = value.decode("latin-1") if isinstance(value, bytes) else str(value)
    if not _FIELD_TEXT.fullmatch(text):
        raise ValueError(
            f"{what} cannot hold CR, LF, other controls, or more than Latin-1: {text!r:.80}"
        )
    return text


def header_line(name: str | bytes, value: object) -> str:
    if not _TOKEN.fullmatch(name := _text(name, "a header's name")):
        raise ValueError(f"{name!r:.80} is not a header's name")
    if name.lower() in _FRAMING:
        raise ValueError(f"{name} follows from the body; edit that, and it is repaired")
    return f"{name}: {_text(value, 'a header value').strip()}\r"


def _name(line: str) -> str:
    return line.partition(":")[0]


def _key(name: str | bytes) -> str:
    return (name.decode("latin-1") if isinstance(name, bytes) else name).lower()


class _Head:
    def __init__(self, raw: bytes, commit: Commit | None) -> None:
        self._raw = raw
        self._commit = commit
        self._start, *self._fields, self._last = raw.decode("latin-1").split("\n")[:-1]

    @property
    def headers(self) -> "Headers":
        return Headers(self)

    def __bytes__(self) -> bytes:
        return self._raw

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self._start.strip()!a}>"

    def _word(self, index: int) -> str:
        return [*self._start.removesuffix("\r").split(" ", 2), ""][index]

    def _set_word(self, index: int, word: str) -> None:
        words = [word if at == index else self._word(at) for at in range(3)]
        self._change(" ".join(words) + "\r", self._fields)

    def _change(self, start: str, fields: list[str]) -> None:
        if self._commit is None:
            raise ExpiredError("the request has gone on; only its own stream can edit it")
        raw = "\n".join([start, *fields, self._last, ""]).encode("latin-1")
        self._commit(raw, self._raw)
        self._raw, self._start, self._fields = raw, start, fields


class Headers(MutableMapping[str, str]):
    """Names are looked up without regard to case. Repeated fields read as one, joined by commas."""

    def __init__(self, head: _Head) -> None:
        self._head = head

    def get_all(self, name: str) -> list[str]:
        lines = [line for line in self._head._fields if _name(line).lower() == _key(name)]
        return [line.partition(":")[2].strip(" \t\r") for line in lines]

    def add(self, name: str, value: str | bytes) -> None:
        """Adds a field, even if there is one of that name."""
        self._head._change(self._head._start, [*self._head._fields, header_line(name, value)])

    def __getitem__(self, name: str) -> str:
        if not (values := self.get_all(name)):
            raise KeyError(name)
        return ", ".join(values)

    def __setitem__(self, name: str, value: str | bytes) -> None:
        line, fields = header_line(name, value), self._head._fields
        place = next(
            (at for at, old in enumerate(fields) if _name(old).lower() == _key(name)), len(fields)
        )
        rest = [old for old in fields[place:] if _name(old).lower() != _key(name)]
        self._head._change(self._head._start, [*fields[:place], line, *rest])

    def __delitem__(self, name: str) -> None:
        header_line(name, self[name][:0])
        kept = [line for line in self._head._fields if _name(line).lower() != _key(name)]
        self._head._change(self._head._start, kept)

    def __iter__(self) -> Iterator[str]:
        return iter({_name(line).lower(): _name(line) for line in self._head._fields}.values())

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __repr__(self) -> str:
        return f"Headers({dict(self)!a})"


class Request(_Head):
    @property
    def method(self) -> str:
        return self._word(0)

    @method.setter
    def method(self, method: str) -> None:
        if not _TOKEN.fullmatch(method) or {method, self.method} & {"HEAD", "CONNECT"}:
            raise ValueError(
                f"{self.method} cannot become {method!r:.40}: the framing depends on it"
            )
        self._set_word(0, method)

    @property
    def target(self) -> str:
        """As it was sent: usually a path and a query."""
        return self._word(1)

    @target.setter
    def target(self, target: str) -> None:
        if not re.fullmatch(r"[\x21-\x7e\x80-\xff]+", target):
            raise ValueError(
                f"a target cannot be empty, or hold spaces or controls: {target!r:.80}"
            )
        self._set_word(1, target)

    @property
    def version(self) -> str:
        return self._word(2)


def _has_body(status: int) -> bool:
    return status >= 200 and status not in (204, 304)


class Response(_Head):
    @property
    def version(self) -> str:
        return self._word(0)

    @property
    def status(self) -> int:
        return int(self._word(1))

    @status.setter
    def status(self, status: int) -> None:
        if not (
            isinstance(status, int)
            and status < 600
            and _has_body(status)
            and _has_body(self.status)
        ):
            raise ValueError(f"{self.status} cannot become {status!r:.40}; use respond() for that")
        self._change(f"{self.version} {int(status)} {_phrase(status)}\r", self._fields)

    @property
    def reason(self) -> str:
        return self._word(2)

    @reason.setter
    def reason(self, reason: str) -> None:
        self._set_word(2, _text(reason, "a reason"))


def _phrase(status: int) -> str:
    from http import HTTPStatus

    return next((known.phrase for known in HTTPStatus if known == status), "")


def response_head(status: int, body: bytes, headers: HeaderValues) -> bytes:
    if not isinstance(status, int) or not 200 <= status < 600 or (body and not _has_body(status)):
        raise ValueError(
            f"cannot respond with {status!r:.40}: it must be final, and allow that body"
        )
    pairs = headers.items() if isinstance(headers, Mapping) else headers
    lines = [header_line(name, value) for name, value in pairs]
    if body and "content-type" not in [_name(line).lower() for line in lines]:
        kind = "html" if body.lstrip().startswith(b"<") else "plain"
        lines.append(f"Content-Type: text/{kind}; charset=utf-8\r")
    lines += [f"Content-Length: {len(body)}\r"] * _has_body(status)
    return "\n".join([f"HTTP/1.1 {int(status)} {_phrase(status)}\r", *lines, "\r", ""]).encode(
        "latin-1"
    )
