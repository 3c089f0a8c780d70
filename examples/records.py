"""Edits a protocol of length-prefixed records, and counts them per connection."""

from middleclick import Access, Chain, Scratchpad, StreamVNF, u32
from middleclick.contexts import TCP


class Shout(StreamVNF):
    context = TCP("port 9000")
    access = Access.WRITE

    class State(Scratchpad):
        records: u32

    async def process(self, stream):
        while length := await stream.read(2):
            body = await stream.read(int.from_bytes(bytes(length)))
            body.replace(bytes(body).upper())
            stream.state.records += 1

    def on_close(self, flow):
        self.emit("done", records=flow.state.records)


chain = Chain(Shout())
