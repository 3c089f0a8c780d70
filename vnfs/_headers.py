from collections.abc import Iterable, Mapping
from typing import Literal

from middleclick import Access, ChainError, StreamVNF
from middleclick.contexts import HTTP, HTTPStream
from middleclick.contexts._messages import header_line


class RewriteHeaders(StreamVNF):
    """Sets and removes header fields: of responses, or with `side="client"` of requests."""

    access = Access.RESIZE

    def __init__(
        self,
        set: Mapping[str, str] | None = None,
        *,
        remove: Iterable[str] = (),
        side: Literal["client", "server"] = "server",
    ) -> None:
        self.context = HTTP(side=side, body=False)
        self.set, self.remove = (
            dict(set or {}),
            [remove] if isinstance(remove, str) else list(remove),
        )
        try:
            for name, value in (dict.fromkeys(self.remove, "") | self.set).items():
                header_line(name, value)
        except ValueError as error:
            raise ChainError(str(error)) from None

    async def process(self, stream: HTTPStream) -> None:
        if head := stream.response or stream.request:
            for name in self.remove:
                head.headers.pop(name, None)
            head.headers.update(self.set)
