"""A context of your own: records with a two-byte length. Any stream VNF can then edit them."""

from middleclick import Chain, Layer
from middleclick.contexts import TCP
from middleclick.vnfs import Replace


class Records(Layer):
    below = TCP

    async def frame(self, carrier):
        while prefix := await carrier.read(2):
            record = await carrier.read(size := int.from_bytes(prefix))
            if len(prefix) < 2 or len(record) < size:
                return carrier.close("a record that is cut short")
            record = carrier.whole(record)
            carrier.write(len(record).to_bytes(2) + record)


chain = Chain(Replace(b"cat", b"tiger").on(Records("port 9000")))
