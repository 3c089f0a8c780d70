"""A VNF in C: this declares it, and ttl.c is compiled when the chain is loaded."""

from middleclick import Access, Chain, NativeVNF
from middleclick.contexts import IP


class CapTTL(NativeVNF):
    library = "ttl.c"
    symbol = "cap_ttl"
    context = IP()
    access = Access.WRITE

    def __init__(self, most):
        self.most = most

    def options(self):
        return bytes([self.most])


chain = Chain(CapTTL(32))
