"""Reports passwords that are sent in the clear. It only reads, so it never delays a packet."""

from middleclick import Chain, StreamVNF
from middleclick.contexts import TCP


class ClearPassword(StreamVNF):
    context = TCP("dst port 21 or 80 or 110", side="client")

    async def process(self, stream):
        async for match in stream.find(b"PASS ", b"Authorization: Basic "):
            self.emit("clear_password", offset=match.offset)
            return  # once is enough: the rest of the stream needs no Python


chain = Chain(ClearPassword())
