"""Random VNFs, each with a plain function that says what it must do to a stream."""

import re

from middleclick import Access
from middleclick.vnfs import Replace
from support.vnfs import vnf


def word(rng, least, most):
    return bytes(rng.choices(b"ab\n", k=rng.randint(least, most)))


def replacing(rng):
    old, new = word(rng, 1, 5), word(rng, 0, 6)
    return Replace(old, new), lambda data: data.replace(old, new)


def marking(rng):
    literals = [word(rng, 1, 6) for _ in range(rng.randint(2, 12))]

    async def process(self, stream):
        async for match in stream.find(*literals):
            match.insert_before(b"<%d" % match.offset)
            match.insert_after(b">")

    pattern = re.compile(b"|".join(sorted(literals, key=len, reverse=True)))
    return vnf(process), lambda data: pattern.sub(lambda m: b"<%d%s>" % (m.start(), m[0]), data)


def reversing_lines(rng):
    async def process(self, stream):
        async for line in stream.lines():
            line.replace(bytes(line)[::-1])

    return vnf(process, Access.WRITE), lambda d: b"".join(x[::-1] for x in re.split(b"(?<=\n)", d))


def reading_records(rng):
    separator, size = word(rng, 1, 3), rng.randint(1, 9)

    async def process(self, stream):
        while head := await stream.read(size):
            head.replace(bytes(head).upper())
            (await stream.read_until(separator)).insert_after(b"|")

    def model(data):
        out = b""
        while data:
            body, found, rest = data[size:].partition(separator)
            out, data = out + data[:size].upper() + body + found + b"|", rest
        return out

    return vnf(process), model


def only_reading(rng):
    async def process(self, stream):
        async for _ in stream.lines():
            pass

    return vnf(process, Access.READ), lambda data: data


KINDS = [replacing, marking, reversing_lines, reading_records, only_reading]
