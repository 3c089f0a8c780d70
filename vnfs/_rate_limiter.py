import struct
from collections.abc import Sequence

from middleclick import Access, ChainError
from middleclick.contexts import IP
from middleclick.vnfs._builtin import Builtin


class RateLimiter(Builtin):
    """Drops what a session sends beyond a rate. After a pause it may send `burst` seconds' worth.

    A session is a connection, both ways together, unless `session` lists other fields. With
    `session=()` all traffic shares one limit.
    """

    symbol = "mc_rate_limiter"
    context = IP()
    access = Access.FILTER
    _sideless = True

    def __init__(
        self,
        *,
        packets_per_second: float | None = None,
        bits_per_second: float | None = None,
        burst: float = 1.0,
        session: Sequence[str] | None = None,
    ) -> None:
        given = [rate for rate in (packets_per_second, bits_per_second) if rate is not None]
        if not given or not all(isinstance(n, int | float) and n > 0 for n in (*given, burst)):
            raise ChainError(
                "RateLimiter needs packets_per_second or bits_per_second, and a burst, all above 0"
            )
        self._costs = (
            1e9 / (packets_per_second or 1e99),
            8e9 / (bits_per_second or 1e99),
            burst * 1e9,
        )
        self.session = session
        # A session must not end, and so be forgiven, before the largest packet is paid for.
        self.timeout = min(60 + burst + max(self._costs[0], 65536 * self._costs[1]) / 1e9, 86400)

    def options(self) -> bytes:
        return struct.pack("3d", *self._costs)
