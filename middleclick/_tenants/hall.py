"""The one stage that all of a chain's tenants are in."""

from collections.abc import Iterable

from middleclick._chain import Item, vnfs_in
from middleclick._errors import ChainError
from middleclick._native import lib
from middleclick._tenants.tenant import Tenant, Tiles
from middleclick._vnf import VNF, Access

MOST_TENANTS = 4096


def check_roster(tenants: Iterable[Tenant]) -> dict[str, Tenant]:
    """By name."""
    roster: dict[str, Tenant] = {}
    for tenant in tenants:
        if tenant.name in roster:
            raise ChainError(f"there are two tenants named {tenant.name}")
        roster[tenant.name] = tenant
    if len(roster) > MOST_TENANTS:
        raise ChainError(f"a box can have {MOST_TENANTS:,} tenants, not {len(roster):,}")
    if len(defaults := [t.name for t in roster.values() if t._kind == "default"]) > 1:
        raise ChainError(f"only one tenant can be the default, not {defaults[0]} and {defaults[1]}")
    return roster


class Tenants(VNF):
    context = Tiles()

    def __init__(self, tenants: Iterable[Tenant] = ()) -> None:
        self.roster = check_roster(tenants)
        self.access = max((t.access for t in self.roster.values()), default=Access.READ)

    def _state_size(self) -> int:
        return int(lib.MC_TENANT_SLOT)

    def _follows_connections(self) -> bool:
        return True

    def _needs_datagrams(self) -> bool:
        """It does, but tells the engine itself, as that depends on who its tenants are by then."""
        return False

    def _roster(self) -> dict[str, Tenant]:
        return self.roster


def gathered(items: tuple[Item, ...]) -> tuple[Item, ...]:
    """The items with `Tenants` in place of their tenants."""
    tenants = [vnf for vnf in vnfs_in(items) if isinstance(vnf, Tenant)]
    first = next((at for at, item in enumerate(items) if isinstance(item, Tenant)), 0)
    if list(items[first : first + len(tenants)]) != tenants:
        raise ChainError(
            "a chain's tenants must stand side by side, and not in a Switch; their tiles choose"
            " their traffic and their order"
        )
    return (*items[:first], Tenants(tenants), *items[first + len(tenants) :])
