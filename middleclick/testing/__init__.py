"""Try VNFs out.

`feed` sends chunks through a VNF and the real engine, and returns the edited bytes:

    def test_redact():
        assert feed(Redact(), [b"an ATT", b"ACK"]) == b"an [removed]"

`converse` does that for both directions, and also returns the events. `simulate` runs connections
over a faulty network, on virtual time. `Lab` makes network namespaces, to put a chain between real
TCP stacks.
"""

from middleclick.testing._feed import Outcome, client, converse, feed, server
from middleclick.testing._lab import Lab, LabError
from middleclick.testing._simulator import Faults, SimulationError, Tally, simulate

__all__ = [
    "Faults",
    "Lab",
    "LabError",
    "Outcome",
    "SimulationError",
    "Tally",
    "client",
    "converse",
    "feed",
    "server",
    "simulate",
]
