"""What tshark makes of a capture."""

import re
from collections import Counter
from dataclasses import dataclass

from support.tools import output_of

_FLAGS = {
    "lost": "tcp.analysis.lost_segment",
    "unseen": "tcp.analysis.ack_lost_segment",
    "retransmitted": "tcp.analysis.retransmission",
}


@dataclass
class Analysis:
    counts: Counter
    streams: dict
    """Bytes by (sender, receiver), for the directions that the capture has whole."""


def fields(path, *names, where=""):
    options = [f"-o{layer}.check_checksum:TRUE" for layer in ("ip", "tcp", "udp")]
    columns = [f"-e{name}" for name in names]
    text = output_of("tshark", "-nr", path, *options, "-Y", where, "-Tfields", *columns)
    return [line.split("\t") for line in text.splitlines()]


def analyse(path, where="tcp && !icmp && !icmpv6"):
    names = "tcp.stream", "frame.len", "frame.cap_len", "tcp.checksum.status", "ip.checksum.status"
    rows = fields(path, *names, *_FLAGS.values(), where=where)
    counts = Counter()
    for _, _, _, tcp_sum, ip_sum, *flags in rows:
        counts["bad"] += "0" in (tcp_sum, ip_sum)
        counts.update(name for name, flag in zip(_FLAGS, flags, strict=True) if flag)
    snapped = {row[0] for row in rows if row[1] != row[2]}
    return Analysis(counts, _follow(path, {row[0] for row in rows} - snapped))


def _follow(path, numbers):
    text = output_of("tshark", "-nqr", path, *(f"-zfollow,tcp,raw,{n}" for n in numbers))
    streams = {}
    for a, b, body in re.findall(r"Node 0: (\S+)\nNode 1: (\S+)\n(.*?)=====", text, re.DOTALL):
        for ends, indent in ((a, b), ""), ((b, a), "\t"):
            data = bytes.fromhex("".join(re.findall(rf"^{indent}([0-9a-f]+)$", body, re.M)))
            if data and b"bytes missing in capture file" not in data:
                streams[ends] = streams.get(ends, b"") + data
    return streams
