"""The chain that a box is running: where it came from, and what of it can be set."""

import contextlib
import copy
import json
import os
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Self

from middleclick._board import ENGINE, assign_labels, vnfs_by_name
from middleclick._chain import Chain, vnfs_in, with_vnf_replaced
from middleclick._engine import Share
from middleclick._errors import ChainError, MiddleClickError, UsageError
from middleclick._events import plain
from middleclick._loader import load_chain
from middleclick._offload.wiring import Tags
from middleclick._packet_vnf import NativeVNF
from middleclick._text import chain_folder
from middleclick._vnf import VNF, Access
from middleclick._wire import plan_live

if TYPE_CHECKING:
    from middleclick._tenants.tenant import Tenant


@contextlib.contextmanager
def as_chain_error() -> Iterator[None]:
    """Compiling runs code of the VNFs, and nothing that it raises may end the box."""
    try:
        yield
    except MiddleClickError:
        raise
    except Exception as error:
        raise ChainError(f"{type(error).__name__}: {error}") from None


class Source:
    """`names` are those of all VNFs that the box has had, by their label."""

    def __init__(self, path: str, workers: int, *, monitor: bool, tags: Tags | None = None) -> None:
        self.path, self.names, self.tags = path, [ENGINE], tags
        self._workers, self._monitor = workers, monitor
        self._helpers: list[str] = []
        self._by_hand: dict[str, Tenant | None] = {}
        """The tenants that `ctl` has added, replaced or removed."""
        self.chain = self._load()
        self.share = plan_live(self.chain, workers, monitor=monitor, tags=tags)
        assign_labels(self.share.plan, self.names)

    def _load(self) -> Chain:
        """The modules that the file imports from beside it are read again too."""
        for name in self._helpers:
            sys.modules.pop(name, None)
        sys.path_importer_cache.clear()
        known, folder = set(sys.modules), os.path.dirname(os.path.abspath(self.path))
        try:
            return load_chain(self.path)
        finally:
            self._helpers[:] = [
                name
                for name in set(sys.modules) - known
                if _top_folder(name) == folder and name.partition(".")[0] != "middleclick"
            ]

    def _with(self, chain: Chain) -> Self:
        other = copy.copy(self)
        other.chain, other.names = chain, list(self.names)
        with as_chain_error():
            new = plan_live(chain, self._workers, monitor=self._monitor, tags=self.tags)
        running = self.share.split
        if running and new.split and not running.serves(new.split):
            raise ChainError(
                f"the workers share the traffic by {running}, and the new chain needs"
                f" another split ({new.split}); restart the box"
            )
        other.share = Share(new.plan, running, new.workers, classes=new.classes)
        assign_labels(other.share.plan, other.names)
        return other

    def reloaded(self) -> Self:
        """Tenants that the file names are as it says. Others that were added stay."""
        chain = self._load()
        named = {getattr(vnf, "name", "") for vnf in vnfs_in(chain._items) if vnf._is_tenant}
        kept = {name: t for name, t in self._by_hand.items() if t and name not in named}
        other = self._with(_with_hall(chain) if kept and not named else chain)
        return other._seating(dict(kept)) if self._by_hand else other

    @property
    def tenants(self) -> "dict[str, Tenant]":
        merged = (self.share.plan.tenants or {}) | self._by_hand
        return {name: tenant for name, tenant in merged.items() if tenant}

    def with_room_for_tenants(self) -> Self:
        return self._within_rules(self._with(_with_hall(self.chain)))

    def _within_rules(self, other: Self) -> Self:
        """For a change that the switch would never hear of, as it is not in the file."""
        ours, theirs = self.share.classes, other.share.classes
        if ours and theirs and ours.fingerprint != theirs.fingerprint:
            raise UsageError(
                "that would change what the switch has to do; change the chain file, apply it to"
                " the switch, and reload"
            )
        return other

    def with_tenant(self, name: str, tenant: "Tenant | None") -> Self:
        if tenant and self._monitor and tenant.access > Access.READ:
            raise ChainError("one interface can only be watched, so a tenant can only have READ")
        return self._seating(self._by_hand | {name: tenant})

    def _seating(self, by_hand: "dict[str, Tenant | None]") -> Self:
        from middleclick._tenants.hall import check_roster

        other, declared = copy.copy(self), self.share.plan.tenants or {}
        other._by_hand = {name: t for name, t in by_hand.items() if t or name in declared}
        check_roster(other.tenants.values())
        return other

    def bypass(self) -> Self:
        """No chain at all, under the same split."""
        other = copy.copy(self)
        other.chain, other._by_hand = Chain(), {}
        empty = plan_live(other.chain, 1, monitor=self._monitor, tags=self.tags)
        other.share = Share(empty.plan, self.share.split, self.share.workers, 0, empty.classes)
        return other

    def exposed(self) -> list[str]:
        named = vnfs_by_name(self.share.plan).items()
        return [f"{name}.{attribute}" for name, vnf in named for attribute in vnf.exposes]

    def _find(self, path: str) -> tuple[VNF, str]:
        if path not in (known := self.exposed()):
            raise UsageError(
                f"no VNF exposes {path!r:.80}; there is {', '.join(known) or 'nothing'}"
            )
        name, _, attribute = path.rpartition(".")
        return vnfs_by_name(self.share.plan)[name], attribute

    def value(self, path: str) -> Any:
        vnf, attribute = self._find(path)
        try:
            return json.loads(json.dumps(plain(getattr(vnf, attribute))))
        except Exception as error:
            raise MiddleClickError(f"cannot read {path}: {type(error).__name__}: {error}") from None

    def is_compiled(self, path: str) -> bool:
        """Whether a new value takes a new engine."""
        return isinstance(self._find(path)[0], NativeVNF)

    def assign(self, path: str, value: Any, vnf: VNF | None = None) -> None:
        found, attribute = self._find(path)
        outer = chain_folder.set(os.path.dirname(self.path))
        try:
            setattr(vnf or found, attribute, value)
        except Exception as error:
            kind = "" if isinstance(error, MiddleClickError) else f"{type(error).__name__}: "
            raise UsageError(f"cannot set {path}: {kind}{error}") from None
        finally:
            chain_folder.reset(outer)

    def changed(self, path: str, value: Any) -> Self:
        old = self._find(path)[0]
        self.assign(path, value, new := copy.copy(old))
        return self._within_rules(self._with(with_vnf_replaced(self.chain, old, new)))


def _with_hall(chain: Chain) -> Chain:
    from middleclick._tenants.hall import Tenants

    return Chain(Tenants(), chain)


def _top_folder(module: str) -> str:
    """The folder on `sys.path` from which the module's package was imported."""
    file = getattr(sys.modules.get(module.partition(".")[0]), "__file__", None) or "/"
    folder = os.path.dirname(os.path.abspath(file))
    return os.path.dirname(folder) if os.path.basename(file) == "__init__.py" else folder
