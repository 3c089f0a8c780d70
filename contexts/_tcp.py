from middleclick._context import Context


class TCP(Context):
    """Both byte streams of each TCP connection whose client-to-server direction matches `filter`.

    With `side="client"` or `"server"`, only the stream that this side sends.
    """

    _layer = "tcp"
    _carrier = "tcp"
