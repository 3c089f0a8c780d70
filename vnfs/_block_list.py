import os
import posixpath
import re
from collections.abc import Iterable
from urllib.parse import unquote

from middleclick import ChainError, read_list

Entries = Iterable[str] | str | os.PathLike[str]

_ADDRESS = re.compile(r"[0-9.]+|[0-9a-f]*:[0-9a-f:.]*(%\w+)?", re.IGNORECASE)
_ENTRY = re.compile(
    r"(?:[a-z]+://)?(?:\*?\.)?(\[[0-9a-f:]+\]|[^/:\s]+)(?::\d+)?(/\S*)?", re.IGNORECASE
)
_NAME = re.compile(r"[a-z0-9_-]+(\.[a-z0-9_-]+)*|\[[0-9a-f:]+\]")
# Every hosts file starts with these, and does not mean to block them.
_LOCAL = re.compile(r"localhost(\.localdomain)?|local|broadcasthost|ip6-\w+|0\.0\.0\.0")


def _host(name: str) -> str:
    name = name.strip().lower().rstrip(".")
    try:
        return name if name.isascii() else name.encode("idna").decode()
    except UnicodeError:
        return name


def _path(target: str) -> str:
    """The one spelling of what a server would take for the same page."""
    path, mark, query = target.partition("?")
    path = unquote(path, "latin-1").replace("\\", "/")
    tidy = "/" + posixpath.normpath("/" + path.lstrip("/")).lstrip("/")
    return (
        (tidy.rstrip("/") + "/" * path.endswith("/") or "/").lower() + mark + unquote(query).lower()
    )


class BlockList:
    """Names and URLs, from a list or a file: one on each line, or in the format of a hosts file.

    A name covers its subdomains, and a URL all that begins with it.
    """

    def __init__(self, entries: Entries) -> None:
        self._paths: dict[str, list[str]] = {}
        lines = read_list(entries)
        self._lines = [line for _, line in lines]
        for where, line in lines:
            words = line.split()
            in_hosts_format = len(words) > 1 and _ADDRESS.fullmatch(words[0])
            if len(words) > 1 and not in_hosts_format:
                raise ChainError(f"{where}: expected one name or URL, not {line!r:.80}")
            for word in words[1:] if in_hosts_format else words:
                match = _ENTRY.fullmatch(word)
                if not match or not _NAME.fullmatch(host := _host(match[1])):
                    raise ChainError(f"{where}: {word!r:.80} is not a name or a URL")
                if not (in_hosts_format and _LOCAL.fullmatch(host)):
                    path = (match[2] or "/").encode().decode("latin-1")
                    self._paths.setdefault(host, []).append(_path(path))

    def blocks(self, host: str, target: str | None = None) -> bool:
        """Without a target, only an entry for a whole name counts."""
        labels = _host(host).split(".")
        page = "/" if target is None else _path(target)
        return any(
            page.startswith(path) or page.partition("?")[0] + "/" == path
            for at in range(len(labels))
            for path in self._paths.get(".".join(labels[at:]), ())
        )


class Listing:
    """For a VNF that goes by a block list."""

    exposes: tuple[str, ...] = ("entries",)
    listed: BlockList

    def __init__(self, entries: Entries) -> None:
        self.entries = entries

    @property
    def entries(self) -> Entries:
        return list(self.listed._lines)

    @entries.setter
    def entries(self, entries: Entries) -> None:
        self.listed = BlockList(entries)
