"""Someone else's chain, and what it is granted."""

import os
import re
from collections.abc import Iterable
from typing import Any, Literal

from middleclick._context import Context
from middleclick._errors import ChainError
from middleclick._files import Path
from middleclick._filter import Filter
from middleclick._text import locate
from middleclick._vnf import VNF, Access

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.@-]{0,63}")
_ADDRESS = r"(?:[0-9]|[0-9a-f]*:)[0-9a-f:./-]*(?:\s+mask\s+[0-9.]+)?"
_DEVICE = rf"(?:(?:ether|ip6?)\s+)?(?:host|net)\s+{_ADDRESS}"
_DEVICES = re.compile(
    rf"\s*{_DEVICE}(?:\s+(?:or|\|\|)\s+(?:{_DEVICE}|{_ADDRESS}))*\s*", re.IGNORECASE
)
PRIORITIES = 1_000_000


class Tiles(Context):
    _layer = None
    _carrier = ""
    _per_packet = True


class Tenant(VNF):
    """Runs the chain in `chain_file` in a confined process, on the traffic of `tile`.

    A tile that only lists devices, such as "host 10.0.0.5", is their own. Any other is shared, and
    so is one with a `priority`. The `default` tenant has no tile, and gets the inside devices that
    have none. `memory` is in bytes, `cpu` in cores and `patience` in seconds. `files` are the files
    and folders that it may read besides its chain. docs/tenants.md has the rest.
    """

    context = Tiles()
    _is_tenant = True

    def __init__(
        self,
        name: str,
        chain_file: Path,
        tile: str | None = None,
        *,
        access: Access = Access.READ,
        priority: int | None = None,
        default: bool = False,
        on_failure: Literal["closed", "open"] | None = None,
        memory: int = 256 << 20,
        cpu: float = 1,
        patience: float = 5,
        files: Path | Iterable[Path] = (),
        require_isolation: bool = True,
    ) -> None:
        if not isinstance(name, str) or not _NAME.fullmatch(name):
            raise ChainError(
                f"a tenant's name is up to 64 letters, digits and _.@-, not {name!r:.80}"
            )
        self.name, self.access = name, access
        self._require(
            isinstance(access, Access), "access must be Access.READ, FILTER, WRITE or RESIZE"
        )
        self._require(on_failure in (None, "closed", "open"), 'on_failure is "closed" or "open"')
        self._require(
            isinstance(tile, str) != bool(default) and not (default and tile is not None),
            'give it either a tile, such as tile="host 10.0.0.5", or default=True',
        )
        self._require(not default or priority is None, "the default tile has no priority")
        for what, value, kinds, least, most in (
            ("priority", priority or 0, int, -PRIORITIES, PRIORITIES),
            ("memory", memory, int, 32 << 20, 1 << 40),
            ("cpu", cpu, int | float, 0.05, 1),
            ("patience", patience, int | float, 0.25, 86400),
        ):
            self._require(
                isinstance(value, kinds) and least <= value <= most,
                f"{what} must be from {least:,} to {most:,}, not {value!r:.40}",
            )
        listed = [files] if isinstance(files, str | os.PathLike) else list(files)
        self._file, *self._files = map(self._find, [chain_file, *listed])
        self._require(os.path.isfile(self._file), f"{self._file} is not a file")
        self._stamps = [
            (s.st_mtime_ns, s.st_size) for s in map(os.stat, [self._file, *self._files])
        ]
        self._tile, self._priority, self._on_failure = tile, priority, on_failure
        self._memory, self._cpu, self._patience = memory, cpu, patience
        self._requires_isolation = bool(require_isolation)
        self._parse_tile()

    def _require(self, holds: bool, otherwise: str) -> None:
        if not holds:
            raise ChainError(f"tenant {self.name}: {otherwise}")

    def _find(self, path: Path) -> str:
        self._require(isinstance(path, str | os.PathLike), f"{path!r:.80} is not a file's name")
        found = os.path.abspath(locate(path))
        self._require(os.path.exists(found), f"{path} does not exist")
        return found

    def _parse_tile(self) -> None:
        """`_tests` is a shared tile, or an own one for the sender and for the receiver."""
        self._kind: Literal["own", "shared", "default"] = "default"
        self._tests: list[Filter] = []
        if (tile := self._tile) is None:
            return
        try:
            self._kind, self._tests = "shared", [Filter.parse(tile)]
        except ChainError as error:
            raise ChainError(f"tenant {self.name}: {error}") from None
        self._require(not self._tests[0].never, f"no traffic can match the tile {tile!r}")
        if self._priority is None and _DEVICES.fullmatch(tile):
            ends = (re.sub(r"(?i)\b(host|net)\b", rf"{end} \1", tile) for end in ("src", "dst"))
            self._kind, self._tests = "own", list(map(Filter.parse, ends))

    def __repr__(self) -> str:
        return f"<Tenant {self.name}>"

    @property
    def _fails_open(self) -> bool:
        """By default, a tenant that may not drop cannot do so by crashing either."""
        return self._on_failure == "open" or (not self._on_failure and self.access == Access.READ)

    def _arguments(self) -> dict[str, Any]:
        """In JSON values, for `_from_arguments`."""
        return {
            "name": self.name,
            "chain_file": self._file,
            "tile": self._tile,
            "access": self.access.name,
            "priority": self._priority,
            "default": self._tile is None,
            "on_failure": self._on_failure,
            "memory": self._memory,
            "cpu": self._cpu,
            "patience": self._patience,
            "files": self._files,
            "require_isolation": self._requires_isolation,
        }

    @classmethod
    def _from_arguments(cls, arguments: dict[str, Any]) -> "Tenant":
        try:
            given: dict[str, Any] = arguments | {"access": Access[arguments.get("access", "READ")]}
            return cls(**given)
        except (TypeError, KeyError, ValueError) as error:
            raise ChainError(f"these are not a tenant's arguments: {error}") from None

    def _terms(self) -> tuple[object, ...]:
        """What the master enforces."""
        return (
            self._tile,
            self.access,
            self._priority,
            self._fails_open,
            self._patience,
            self._memory,
        )

    def _is_like(self, other: "Tenant") -> bool:
        return (self._arguments(), self._stamps) == (other._arguments(), other._stamps)

    def _describe(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "chain": self._file,
            "tile": self._tile,
            "kind": self._kind,
            "priority": (self._priority or 0) if self._kind == "shared" else None,
            "access": self.access.name,
            "on_failure": "open" if self._fails_open else "closed",
        }
