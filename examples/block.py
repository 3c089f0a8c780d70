"""Resets a connection before any byte of a forbidden word gets through."""

from middleclick import Access, Chain, StreamVNF
from middleclick.contexts import TCP


class Block(StreamVNF):
    context = TCP()
    access = Access.FILTER

    async def process(self, stream):
        async for _ in stream.find(b"ATTACK"):
            self.emit("blocked")
            stream.close()


chain = Chain(Block())
