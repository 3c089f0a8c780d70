"""The compiler: turns a chain into one classifier, flow control blocks and a row of stages.

`stages` walks the chain, hands out the classifier's bits and leaves out what no traffic reaches.
`layout` gives every VNF its session level and its offset. `model` has what they produce.
"""

from middleclick._chain import Chain, Item, vnfs_in
from middleclick._errors import ChainError
from middleclick._packet_vnf import NativeVNF
from middleclick._plan.layout import lay_out
from middleclick._plan.model import Placement, Plan, Stage
from middleclick._plan.stages import Walk

__all__ = ["Placement", "Plan", "Stage", "compile_chain"]


def compile_chain(chain: Chain, *, live: bool) -> Plan:
    if not isinstance(chain, Chain):
        raise ChainError(f"expected a Chain, not {chain!r:.80}; write Chain(MyVNF())")
    items = chain._items
    if any(vnf._is_tenant for vnf in vnfs_in(items)):
        from middleclick._tenants.hall import gathered

        items = gathered(items)
    plan = Walk(_escorted(items) if live else items).plan(live)
    lay_out(plan)
    return plan


def _escorted(items: tuple[Item, ...]) -> tuple[Item, ...]:
    vnfs = list(vnfs_in(items))
    makers = {type(vnf)._escort: None for vnf in vnfs if isinstance(vnf, NativeVNF)}
    escort = [vnf for make in makers if make for vnf in make(vnfs)]
    return (*escort, *items, *reversed(escort))
