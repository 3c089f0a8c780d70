from middleclick._context import Context


class IP(Context):
    """Each IPv4 or IPv6 packet that matches `filter`.

    To a stream VNF, every packet's payload, after any transport header, is a stream of its own.
    """

    _layer = "ip"
    _carrier = "ip or ip6"
    _per_packet = True

    def __init__(self, filter: str | None = None) -> None:
        super().__init__(filter)
