"""VNFs in a row."""

from middleclick._errors import ChainError
from middleclick._vnf import VNF


class Chain:
    """VNFs from the inside to the outside.

    Outbound traffic meets them in this order and inbound traffic in reverse, and each sees the
    edits of those before it. A chain among the arguments stands for its VNFs.
    """

    def __init__(self, *vnfs: "VNF | Chain") -> None:
        self._items = tuple(item for given in vnfs for item in _items_of(given))


def _items_of(given: object) -> tuple[VNF, ...]:
    if isinstance(given, Chain):
        return given._items
    if isinstance(given, VNF):
        given._check_complete()
        return (given,)
    if isinstance(given, type) and issubclass(given, VNF):
        raise ChainError(f"a chain takes VNFs, not their classes; write {given.__name__}()")
    if isinstance(given, list | tuple):
        raise ChainError("a chain takes its VNFs one by one; write Chain(a, b) or Chain(*vnfs)")
    raise ChainError(f"{given!r:.80} is not a VNF; make its class a subclass of StreamVNF")
