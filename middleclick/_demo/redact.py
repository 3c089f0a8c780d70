from middleclick import Access, Chain, Stream, StreamVNF
from middleclick.contexts import TCP


class Redact(StreamVNF):
    context = TCP("port 80")
    access = Access.RESIZE

    async def process(self, stream: Stream) -> None:
        async for match in stream.find(b"ATTACK"):
            match.replace(b"[removed]")


chain = Chain(Redact())
