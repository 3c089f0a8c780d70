"""`middleclick demo`: the VNF in `redact.py` edits a connection, recorded or live."""

import sys
import tempfile
import textwrap
from pathlib import Path

from middleclick import load_chain, replay
from middleclick._demo import peer
from middleclick.testing import Lab, client, server
from middleclick.testing._feed import record
from middleclick.testing._frames import FIN, SYN, Endpoint, frames_of, pcap, read

_CHAIN = Path(__file__).with_name("redact.py")


def _show_chain() -> None:
    print(f"The chain:\n\n{textwrap.indent(_CHAIN.read_text(), '    ')}")


def _show_capture(title: str, capture: bytes, client_mac: bytes) -> None:
    print(f"{title}\n\n    from    seq  ack  data")
    first: dict[bool, int] = {}
    for frame in frames_of(capture):
        by_client, s = frame[6:12] == client_mac, read(frame)
        seq = s.seq - first.setdefault(by_client, s.seq)
        ack = s.ack - first[not by_client] if (not by_client) in first else ""
        flag = "SYN" if s.flags & SYN else "FIN" if s.flags & FIN else ""
        what = repr(s.payload)[2:-1] or flag
        print(f"    {'client' if by_client else 'server'} {seq:4} {ack:4}  {what}".rstrip())
    print()


def recorded() -> None:
    _show_chain()
    ends = Endpoint.of(1, "192.0.2.1", 49152), Endpoint.of(2, "192.0.2.2", 80)
    with tempfile.TemporaryDirectory() as folder:
        before, after = Path(folder, "before.pcap"), Path(folder, "after.pcap")
        before.write_bytes(pcap(list(record([client(peer.REQUEST), server(*peer.REPLY)], ends))))
        summary = replay(load_chain(_CHAIN), before, after)
        _show_capture(
            "Before: a capture, with the word cut in two", before.read_bytes(), ends[0].mac
        )
        _show_capture("After: replayed through the chain", after.read_bytes(), ends[0].mac)
    print(f"{summary.counters['edits']} edits; the sequence and ACK numbers follow the new bytes.")
    print("Next: middleclick demo --live, or middleclick replay CHAIN.py IN.pcap -o OUT.pcap")


def live() -> None:
    _show_chain()
    with Lab() as lab:
        print(f"Three new network namespaces: {lab.client.ipv4} -- the box -- {lab.server.ipv4}\n")
        empty = Path(lab.folder, "empty.py")
        empty.write_text("from middleclick import Chain\nchain = Chain()\n")
        lab.server.start(sys.executable, peer.__file__, "serve")
        lab.server.wait_for_port(80)
        for title, chain in (
            ("Before, through an empty chain", empty),
            ("After, with Redact", _CHAIN),
        ):
            with lab.wire(chain):
                reply = lab.client.run(sys.executable, peer.__file__, "fetch", lab.server.ipv4)
            print(f"{title}, the client gets:\n\n    {repr(reply.stdout)[2:-1]}\n")
    print("Next, between two interfaces of your own: middleclick run CHAIN.py INSIDE OUTSIDE")
