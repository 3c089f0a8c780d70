from middleclick._context import Context


class Ethernet(Context):
    """Each frame that matches `filter`, IP or not. It has no streams."""

    _layer = None
    _carrier = ""
    _per_packet = True

    def __init__(self, filter: str | None = None) -> None:
        super().__init__(filter)
