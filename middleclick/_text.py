"""Reads the lists that people keep in text files, however their editor saved them."""

import codecs
import contextvars
import os
import re
from collections.abc import Iterable

from middleclick._errors import ChainError
from middleclick._faults import logger

SIZE_LIMIT = 256 << 20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

chain_folder = contextvars.ContextVar("chain_folder", default="")
"""Of the chain file being loaded."""


def locate(path: str | os.PathLike[str]) -> str:
    """A relative path is beside the chain file if it exists there, else in the working folder."""
    beside = os.path.join(chain_folder.get(), path)
    return beside if os.path.exists(beside) else os.fspath(path)


def read_start(path: str, most: int) -> bytes:
    """One read would reserve `most` bytes, which a tenant may not have."""
    pieces = []
    with open(path, "rb") as file:
        while most and (piece := file.read(min(most, 1 << 20))):
            pieces.append(piece)
            most -= len(piece)
    return b"".join(pieces)


def read_text(path: str) -> str:
    """Lines end in a line feed. Bytes that are not UTF-8 stay, as surrogate escapes."""
    try:
        raw = read_start(path, SIZE_LIMIT + 1)
    except OSError as error:
        raise ChainError(f"cannot read {path}: {error.strerror}") from None
    if len(raw) > SIZE_LIMIT:
        raise ChainError(f"{path} is larger than {SIZE_LIMIT >> 20} MiB")
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if not encoding and raw.count(0) > len(raw) // 8:
        encoding = "utf-16-be" if raw[::2].count(0) > raw[1::2].count(0) else "utf-16-le"
    try:
        text = raw.decode(encoding) if encoding else raw.decode("utf-8", "surrogateescape")
    except UnicodeError:
        text = "\0"
    if "\0" in text:
        raise ChainError(f"{path} is not a text file")
    # Files that were joined have marks in the middle, and DOS ends one with Ctrl-Z.
    return re.sub(r"\r*\n|\r", "\n", text.replace("\ufeff", "").removesuffix("\x1a"))


def read_list(
    source: Iterable[str] | str | os.PathLike[str], *, inline_comments: bool = True
) -> list[tuple[str, str]]:
    """The entries of a file or a list, each after where it stands, for use in an error.

    Blank lines, outer spaces, and comments from # on are left out. Without `inline_comments`, only
    a whole line can be a comment.
    """
    if isinstance(source, str | os.PathLike):
        path = locate(source)
        lines = [(f"{path}:{n}", line) for n, line in enumerate(read_text(path).split("\n"), 1)]
    else:
        listed = list(source)
        if not all(isinstance(entry, str) for entry in listed):
            raise ChainError("the entries of this list are text, such as one line of its file")
        lines = [
            (f"entry {n}", line) for n, text in enumerate(listed, 1) for line in text.split("\n")
        ]
    comment = re.compile(r"#.*" if inline_comments else r"^\s*#.*")
    found = [(where, text) for where, line in lines if (text := comment.sub("", line).strip())]
    for where, text in found:
        if re.search("[\udc80-\udcff]", text):
            raise ChainError(f"{where}: this line is in an unknown code page; save it as UTF-8")
    if not found and isinstance(source, str | os.PathLike):
        logger().warning("%s has no entries", source)
    return found
