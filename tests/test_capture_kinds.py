"""One conversation, saved in the ways that people save captures, gives one result."""

import functools
import itertools
import re
import struct
import subprocess
import zlib

import pytest
from scapy.contrib.mpls import MPLS
from scapy.layers.inet import TCP, UDP, fragment
from scapy.layers.l2 import Dot1AD, Dot1Q, Ether
from scapy.layers.ppp import PPP, PPPoE
from scapy.utils import RawPcapReader

from middleclick import Chain, contexts, replay
from middleclick.vnfs import Replace
from support import tshark
from support.packets import ETHER, V4
from support.tools import ROOT, middleclick, need, output_of

WEB = ROOT / "traces/web.pcap"
CHAIN = 'chain = Chain(Replace(b"ATTACK", b"[removed]"))'


@functools.cache
def frames():
    with RawPcapReader(str(WEB)) as reader:
        return [frame for frame, _ in reader if frame[12:14] == b"\x08\0" and frame[23] == 6]


def write(path, packets, link=1, order="<", times=None):
    parts = [struct.pack(f"{order}IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 262144, link)]
    for number, frame in enumerate(packets):
        stamp = divmod(10**15 + (times(number) if times else 100 * number), 10**6)
        parts += struct.pack(f"{order}4I", *stamp, len(frame), len(frame)), frame
    path.write_bytes(b"".join(parts))
    return path


def streams(path):
    return tshark.analyse(path).streams


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    path = write(tmp_path_factory.mktemp("clean") / "clean.pcap", frames())
    expected = {ends: data.replace(b"ATTACK", b"[removed]") for ends, data in streams(path).items()}
    assert sum(data.count(b"[removed]") for data in expected.values()) == 800
    return path, expected


def edited(source, new=b"[removed]"):
    output = source.with_name("out")
    return output, replay(Chain(Replace(b"ATTACK", new)), source, output).warnings


def cooked(frame, kind=0):
    return struct.pack("!3H8s", kind, 1, 6, frame[6:12]) + frame[12:]


def cooked2(frame, interface=2):
    return frame[12:14] + struct.pack("!HIHBB8s", 0, interface, 1, 0, 6, frame[6:12]) + frame[14:]


def wrapped(headers):
    def wrap(frame):
        plain = Ether(frame)
        return bytes(Ether(dst=plain.dst, src=plain.src) / headers / plain.payload)

    return wrap


def unfinished(frame):
    """As on the sender: the pseudo-header's sum, and no IP length or checksum in large segments."""
    pseudo = sum(struct.unpack("!4H", frame[26:34])) + 6 + len(frame) - 34
    frame = frame[:50] + (pseudo % 0xFFFF).to_bytes(2) + frame[52:]
    return (
        frame[:16] + bytes(2) + frame[18:24] + bytes(2) + frame[26:] if len(frame) > 1000 else frame
    )


def with_fcs(frame):
    return (padded := frame.ljust(60, b"\0")) + zlib.crc32(padded).to_bytes(4, "little")


LINKS = {
    "cooked": (113, cooked),
    "cooked v2": (276, cooked2),
    "raw": (101, lambda frame: frame[14:]),
    "loopback": (0, lambda frame: struct.pack("<I", 2) + frame[14:]),
    "QinQ": (1, wrapped(Dot1AD(vlan=9) / Dot1Q(vlan=7))),
    "MPLS": (1, wrapped(MPLS(label=20, s=0) / MPLS(label=21, s=1))),
    "PPPoE": (1, wrapped(Dot1Q(vlan=7) / PPPoE(sessionid=5) / PPP(proto=0x21))),
    "padding": (1, lambda frame: frame + b"ATTACK"),
    "FCS": (0x24000001, with_fcs),
    "unsaid FCS": (1, with_fcs),
    "sender": (1, unfinished),
}


@pytest.mark.parametrize(("kind", "order"), list(zip(LINKS, itertools.cycle("<>"))))
def test_a_link_type(kind, order, clean, tmp_path):
    link, convert = LINKS[kind]
    output, warnings = edited(write(tmp_path / "in", map(convert, frames()), link, order))
    result = tshark.analyse(output)
    assert (result.streams, result.counts["bad"], warnings) == (clean[1], 0, ())
    if kind == "PPPoE":
        assert all(
            int(a) == int(b) + 2 for a, b in tshark.fields(output, "pppoe.payload_length", "ip.len")
        )


@pytest.mark.parametrize("new", [b"attack", b"[removed]"])
@pytest.mark.parametrize("form", ["pcap", "pcapng"])
def test_frame_check_sequences_stay_as_right_as_they_were(form, new, tmp_path):
    damaged = with_fcs(bytes(ETHER / V4 / UDP()))[:-1] + b"?"
    source = write(tmp_path / "in", [damaged, *map(with_fcs, frames())], 0x24000001)
    if form == "pcapng":  # editcap does not carry the length over
        output_of("editcap", "-Fpcapng", source, source := tmp_path / "ng")
        data = source.read_bytes()
        at = int.from_bytes(data[4:8], "little")
        interface = struct.pack("<IIHHIHHB7xI", 1, 32, 1, 0, 262144, 13, 1, 4, 32)
        source.write_bytes(
            data[:at] + interface + data[at + int.from_bytes(data[at + 4 : at + 8], "little") :]
        )
    checked = output_of(
        "tshark",
        "-nr",
        edited(source, new)[0],
        "-oeth.check_fcs:TRUE",
        "-Tfields",
        "-eeth.fcs.status",
    )
    assert checked.split() == ["0"] + ["1"] * (len(checked.split()) - 1)
    assert len(checked.split()) >= len(frames())


def test_fragments_in_pppoe(tmp_path):
    head = ETHER / PPPoE(sessionid=5) / PPP(proto=0x21)
    pieces = fragment(V4 / UDP(sport=5, dport=6) / (b"cat" * 1000), 1000)
    source = write(tmp_path / "in", [bytes(head / piece) for piece in pieces])
    replay(Chain(Replace(b"cat", b"tiger").on(contexts.IP("udp"))), source, tmp_path / "out")
    rows = tshark.fields(tmp_path / "out", "pppoe.payload_length", "ip.len", "udp.payload")
    assert all(int(a) == int(b) + 2 for a, b, _ in rows)
    assert rows[-1][2] == b"tiger".hex() * 1000


def test_ethernet_inside_mpls_is_not_taken_for_ip(tmp_path):
    inner = Ether(dst="45:00:00:14:00:00") / V4 / TCP() / (b"ATTACK" * 30)
    source = write(tmp_path / "in", [bytes(ETHER / MPLS() / bytes(inner))])
    assert replay(Chain(Replace(b"ATTACK", b"x")), source).counters["malformed"] == 0


@pytest.mark.parametrize("form", ["nsecpcap", "modpcap", "pcapng"])
def test_a_format_that_editcap_writes(form, clean, tmp_path):
    output_of("editcap", "-F", form, clean[0], tmp_path / "in")
    assert streams(edited(tmp_path / "in")[0]) == clean[1]


def test_sections_with_their_own_interfaces_and_resolutions(clean, tmp_path):
    half = len(frames()) // 2
    parts = (
        write(tmp_path / "a", frames()[:half]),
        write(tmp_path / "b", frames()[half:], times=lambda n: 10**5 + n),
    )
    output_of("editcap", "-Fnsecpcap", parts[1], tmp_path / "c")
    other = write(tmp_path / "d", [cooked(bytes(ETHER / V4 / UDP()))], 113)
    output_of("mergecap", "-w", tmp_path / "first", other, parts[0])
    output_of("editcap", "-Fpcapng", tmp_path / "c", tmp_path / "second")
    (tmp_path / "in").write_bytes(
        b"".join((tmp_path / name).read_bytes() for name in ("first", "second"))
    )
    output, warnings = edited(tmp_path / "in")
    assert (streams(output), warnings) == (clean[1], ())


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("packer", ["gzip", "zstd", "xz", "cat"])
def test_compressed_files_and_pipes(packer, workers, clean, chain_file, tmp_path):
    need(packer)
    chain, plain = chain_file(CHAIN), clean[0].read_bytes()
    expected = middleclick("replay", chain, clean[0], "-o-", text=False).stdout
    # Two members, as when files are appended.
    packed = b"".join(
        subprocess.check_output([packer], input=part) for part in (plain[:999], plain[999:])
    )
    (tmp_path / "in").write_bytes(packed)
    for source, options in (tmp_path / "in", {}), ("-", {"input": packed}):
        result = middleclick(
            "replay", chain, source, "-o-", f"--workers={workers}", text=False, **options
        )
        assert (result.stdout, b"warning" in result.stderr) == (expected, False)
    cut = middleclick(
        "replay", chain, "-", "-o-", f"--workers={workers}", text=False, input=packed[:-50]
    )
    assert (
        cut.returncode,
        bool(re.search(b"warning: .*(cut short|middle of a packet)", cut.stderr)),
    ) == (0, True)
    assert len(cut.stdout) > 100 and cut.stdout[:100] == expected[:100]


@pytest.mark.parametrize(
    ("link", "twice"),
    [(113, lambda f: (cooked(f, 3), cooked(f, 4))), (276, lambda f: (cooked2(f), cooked2(f, 3)))],
)
def test_packets_that_were_captured_twice(link, twice, clean, tmp_path):
    output, (warning,) = edited(
        write(tmp_path / "in", [f for frame in frames() for f in twice(frame)], link)
    )
    assert streams(output) == clean[1]
    assert warning.startswith(f"{len(frames()):,} packets were captured on two interfaces")


@pytest.mark.parametrize("context", [contexts.TCP(), contexts.HTTP()], ids=repr)
def test_one_direction_only(context, clean, tmp_path):
    source = write(tmp_path / "in", [f for f in frames() if f[34:36] == b"\0P"])
    summary = replay(Chain(Replace(b"ATTACK", b"[removed]").on(context)), source, tmp_path / "out")
    got = b"".join(streams(tmp_path / "out").values())
    assert (summary.counters["edits"], got.count(b"[removed]"), b"ATTACK" in got) == (
        800,
        800,
        False,
    )


def test_time_that_runs_backwards(clean, tmp_path):
    output, (warning,) = edited(write(tmp_path / "in", frames(), times=lambda n: -(n % 3) * 10**9))
    assert (streams(output), "time runs backwards" in warning) == (clean[1], True)


def test_a_short_snap_length_and_an_unknown_link_are_named(clean, tmp_path):
    output_of("editcap", "-Fpcap", "-s96", clean[0], tmp_path / "in")
    assert "cut short by the snap length" in edited(tmp_path / "in")[1][0]
    output, (warning,) = edited(source := write(tmp_path / "in", frames(), link=105))
    assert (output.read_bytes(), "of link type 105" in warning) == (source.read_bytes(), True)
