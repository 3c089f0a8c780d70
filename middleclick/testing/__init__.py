"""Try VNFs out.

`feed` sends chunks through a VNF and the real engine, and returns the edited bytes:

    def test_redact():
        assert feed(Redact(), [b"an ATT", b"ACK"]) == b"an [removed]"

`converse` does that for both directions, and also returns the events. `Lab` makes network
namespaces, to put a chain between real TCP stacks.
"""

from middleclick.testing._feed import Outcome, client, converse, feed, server
from middleclick.testing._lab import Lab, LabError

__all__ = ["Lab", "LabError", "Outcome", "client", "converse", "feed", "server"]
