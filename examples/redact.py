"""Takes a word out of web traffic, wherever the packets cut it."""

from middleclick import Access, Chain, Scratchpad, StreamVNF, u64
from middleclick.contexts import TCP


class Redact(StreamVNF):
    context = TCP("port 80")
    access = Access.RESIZE

    class State(Scratchpad):
        hits: u64

    async def process(self, stream):
        async for match in stream.find(b"ATTACK"):
            match.replace(b"[removed]")
            stream.state.hits += 1


chain = Chain(Redact())
