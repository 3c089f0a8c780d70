"""A small office's gateway: flow records, a stateful firewall, and NAT."""

from middleclick import Chain
from middleclick.vnfs import NAT, Firewall, FlowCounter

chain = Chain(
    FlowCounter(),
    Firewall("gateway.rules", default="drop", stateful=True),
    NAT("198.51.100.2/24", gateway="192.0.2.254/24", router="198.51.100.1"),
)
