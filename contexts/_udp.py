from middleclick._context import Context


class UDP(Context):
    """Each UDP flow whose client-to-server direction matches `filter`.

    To a stream VNF, the datagrams that one end sends are a stream. They keep their borders.
    """

    _layer = "udp"
    _carrier = "udp"
    _hold_timeout = 1.0
