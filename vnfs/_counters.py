from collections.abc import Sequence

from middleclick.contexts import IP
from middleclick.vnfs._builtin import Builtin


class FlowCounter(Builtin):
    """Counts each session's packets and bytes, and writes a `flow` event when it ends."""

    symbol = "mc_flow_counter"
    context = IP()
    _sideless = True

    def __init__(
        self, *, session: Sequence[str] | None = None, timeout: float | None = None
    ) -> None:
        self.session, self.timeout = session, timeout
        self._two_way = session is None


class PayloadChecksum(Builtin):
    """Writes a `checksum` event for each flow, with the CRC-32 of what each end sent."""

    symbol = "mc_payload_checksum"
    context = IP("tcp or udp")
    _two_way = True
