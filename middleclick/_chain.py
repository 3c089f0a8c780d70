"""VNFs in a row, and branches in it."""

from collections.abc import Iterable, Iterator, Mapping

from middleclick._errors import ChainError
from middleclick._filter import EVERYTHING, Filter
from middleclick._record import Fields
from middleclick._vnf import VNF


class Chain:
    """VNFs from the inside to the outside.

    Outbound traffic meets them in this order and inbound traffic in reverse, and each sees the
    edits of those before it. A chain among the arguments stands for its VNFs.
    """

    def __init__(self, *vnfs: "Part") -> None:
        self._items: tuple[Item, ...] = tuple(item for given in vnfs for item in _items_of(given))


class Branch(Fields):
    label: str
    test: Filter
    items: "tuple[Item, ...]"


class Switch:
    """Sends traffic down the first branch whose filter matches, or else down `default`.

    The branches rejoin. If a VNF in any of them follows connections, the filters test a flow's
    client-to-server direction, and both directions take the branch. Otherwise, each packet.
    """

    def __init__(self, branches: "Mapping[str, Parts]", default: "Parts" = ()) -> None:
        if not isinstance(branches, Mapping):
            raise ChainError('Switch takes filters and their VNFs: Switch({"udp": [a, b]})')
        for text in branches:
            if not isinstance(text, str):
                raise ChainError(f'a Switch\'s filter is text such as "udp", not {text!r:.80}')
        listed = [Branch(text, Filter.parse(text), _row(row)) for text, row in branches.items()]
        self._branches = (*listed, Branch("default", EVERYTHING, _row(default)))

    @classmethod
    def _of(cls, branches: Iterable[Branch], default: "tuple[Item, ...]") -> "Switch":
        switch = cls({}, default)
        switch._branches = (*branches, *switch._branches)
        return switch


Item = VNF | Switch
Part = Item | Chain
Parts = Part | Iterable[Part]


def _row(parts: Parts) -> tuple[Item, ...]:
    return Chain(*parts)._items if isinstance(parts, list | tuple) else _items_of(parts)


def _items_of(given: object) -> tuple[Item, ...]:
    if isinstance(given, Chain):
        return given._items
    if isinstance(given, VNF):
        given._check_complete()
    if isinstance(given, Item):
        return (given,)
    if isinstance(given, type) and issubclass(given, VNF):
        raise ChainError(f"a chain takes VNFs, not their classes; write {given.__name__}()")
    if isinstance(given, list | tuple):
        raise ChainError("a chain takes its VNFs one by one; write Chain(a, b) or Chain(*vnfs)")
    raise ChainError(f"{given!r:.80} is not a VNF; subclass StreamVNF or PacketVNF")


def vnfs_in(items: Iterable[Item]) -> Iterator[VNF]:
    for item in items:
        if isinstance(item, Switch):
            for branch in item._branches:
                yield from vnfs_in(branch.items)
        else:
            yield item


def with_vnf_replaced(chain: Chain, old: VNF, new: VNF) -> Chain:
    def row(items: "tuple[Item, ...]") -> "tuple[Item, ...]":
        return tuple(map(one, items))

    def one(item: Item) -> Item:
        if not isinstance(item, Switch):
            return new if item is old else item
        *listed, default = (Branch(b.label, b.test, row(b.items)) for b in item._branches)
        return Switch._of(listed, default.items)

    return Chain(*row(chain._items))
