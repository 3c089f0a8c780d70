"""The errors that MiddleClick raises on purpose."""


class MiddleClickError(Exception):
    """The work could not be done. The message names the cause, and where it can, the mend."""


class UsageError(MiddleClickError):
    """The call itself is wrong, whatever the traffic."""


class ChainError(UsageError):
    """A chain, or something in it, is written wrongly."""


class AccessError(MiddleClickError):
    """A VNF did more than its `access` allows."""


class ExpiredError(MiddleClickError):
    """A span or a stream was used after its time."""


def printable(text: str) -> str:
    """Escapes what a terminal would act on. Messages can hold bytes from the wire."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)
