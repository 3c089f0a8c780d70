from middleclick import Access, ChainError, Stream, StreamVNF
from middleclick.contexts import TCP


class Replace(StreamVNF):
    """Replaces each `old` in a stream by `new`, as `bytes.replace` does."""

    context = TCP()

    def __init__(self, old: bytes, new: bytes) -> None:
        if not isinstance(old, bytes | bytearray) or not isinstance(new, bytes | bytearray):
            raise ChainError('Replace takes bytes: write Replace(b"old", b"new")')
        if not old:
            raise ChainError("Replace needs something to look for, but old is empty")
        self.old, self.new = bytes(old), bytes(new)
        self.access = Access.WRITE if len(old) == len(new) else Access.RESIZE
        self.hold_limit = max(self.hold_limit, len(old))

    async def process(self, stream: Stream) -> None:
        async for match in stream.find(self.old):
            match.replace(self.new)
