"""Filters and firewall rules, with tcpdump as the judge."""

import codecs
import random
import struct
import subprocess

import pytest
from scapy.contrib.mpls import MPLS
from scapy.layers.inet import ICMP, TCP
from scapy.layers.inet6 import IPv6ExtHdrDestOpt, IPv6ExtHdrHopByHop
from scapy.layers.l2 import Dot1AD, Dot1Q
from scapy.layers.ppp import PPP, PPPoE
from scapy.utils import RawPcapReader

from middleclick import Chain, ChainError, load_chain, replay
from middleclick.contexts import Ethernet
from middleclick.vnfs import Drop, Firewall
from support.filters import PORTS, expression, generated, ipv4, ipv6
from support.packets import ETHER, V4, V6, frames, tcp, through, udp
from support.tools import CAPTURES, need


def narrow_rule(rng):
    """So that the last of a thousand still get traffic."""
    address = f"{rng.choice(['src', 'dst'])} host {rng.choice([ipv4, ipv4, ipv6])(rng)}"
    return f"{address} and port {rng.choice(PORTS)} and ({expression(rng, 1)})"


def write(path, records):
    """Each frame's time is its number."""
    with path.open("wb") as file:
        file.write(struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 262144, 1))
        for number, (frame, missing) in enumerate(records):
            file.write(struct.pack("<4I", number, 0, len(frame), len(frame) + missing) + frame)
    return path


def numbers(capture):
    found, at = set(), 24
    while at < len(capture):
        number, _, size = struct.unpack_from("<3I", capture, at)
        found.add(number)
        at += 16 + size
    return found


def is_plain(frame):
    """Filters deliberately differ from tcpdump on tags and on IPv6 extension headers."""
    kind = frame[12:14].hex()
    return kind not in ("8100", "88a8", "8847", "8864") and not (
        kind == "86dd" and frame[20] in (0, 43, 44, 60)
    )


@pytest.fixture(scope="module")
def traffic(tmp_path_factory):
    rng = random.Random(0)
    records = [(bytes(generated(rng)), 0) for _ in range(3000)]
    for path in CAPTURES:
        with RawPcapReader(str(path)) as reader:
            if getattr(reader, "linktype", None) == 1:
                records += [
                    (frame[:200], meta.wirelen - len(frame[:200])) for frame, meta in reader
                ]
    records = [record for record in records if is_plain(record[0])]
    return write(tmp_path_factory.mktemp("filters") / "all.pcap", records)


def tcpdump_matches(capture, text):
    need("tcpdump")
    # Unoptimised, it reads the fields in the order written, which decides for a short packet.
    result = subprocess.run(["tcpdump", "-Or", capture, "-w-", text], capture_output=True)
    assert result.returncode == 0, (text, result.stderr)
    return numbers(result.stdout)


def passed(vnf, capture, folder):
    replay(Chain(vnf), capture, folder / "out")
    return numbers((folder / "out").read_bytes())


@pytest.mark.parametrize("seed", range(4))
def test_a_filter_matches_what_tcpdump_does(seed, traffic, tmp_path):
    rng = random.Random(seed)
    for _ in range(100):
        text = expression(rng, rng.randrange(3))
        ours = passed(Firewall([f"allow {text}"], default="drop"), traffic, tmp_path)
        assert ours == tcpdump_matches(traffic, text), text


@pytest.mark.parametrize("count", [3, 30, 1000])
def test_the_first_rule_that_tcpdump_matches_decides(count, traffic, tmp_path):
    rng = random.Random(count)
    make = expression if count == 3 else narrow_rule
    rules = [(rng.choice(["allow", "drop"]), make(rng)) for _ in range(count)]
    undecided, allowed, deciding = numbers(traffic.read_bytes()), set(), 0
    for action, text in rules:
        matched = tcpdump_matches(traffic, text) & undecided
        undecided -= matched
        allowed |= matched if action == "allow" else set()
        deciding += bool(matched)
    assert deciding > count // 5
    texts = [" ".join(rule) for rule in rules]
    assert passed(Firewall(texts), traffic, tmp_path) == allowed | undecided
    assert passed(Firewall(texts, default="drop"), traffic, tmp_path) == allowed


def matches(text, packet):
    return not through(Chain(Drop().on(Ethernet(text))), [packet])


def test_filters_see_through_tags_and_extension_headers():
    telnet = TCP(dport=23)
    for headers in (
        ETHER / MPLS() / V4,
        ETHER / PPPoE() / PPP() / V6,
        ETHER / Dot1Q(vlan=7) / V4,
        ETHER / Dot1AD(vlan=9) / Dot1Q(vlan=7) / V6,
        ETHER / V6 / IPv6ExtHdrHopByHop() / IPv6ExtHdrDestOpt(),
    ):
        assert matches("tcp dst port 23", headers / telnet)
        assert not matches("tcp dst port 22", headers / telnet)
    assert matches("tcp6[tcpflags] = tcp-syn", ETHER / V6 / telnet)


def test_vlan():
    one, two = ETHER / Dot1Q(vlan=7) / V4, ETHER / Dot1AD(vlan=9) / Dot1Q(vlan=7) / V4
    for text, expected in {
        "vlan": [False, True, True],
        "not vlan": [True, False, False],
        "vlan 7 and ip": [False, True, False],
        "vlan 9 and vlan 7": [False, False, True],
        "vlan 7 or vlan 9": [False, True, True],
    }.items():
        assert [matches(text, packet) for packet in (ETHER / V4, one, two)] == expected, text


@pytest.mark.parametrize(
    ("marked", "reason"),
    [
        ("tcp and ^prot 80", "did you mean proto"),
        ("port ^99999", "goes up to 65535"),
        ("port ^10-20", "write portrange"),
        ("port^", "ends too soon"),
        ("host ^example.org", "names are not looked up"),
        ("net ^10.0.0.1/8", "outside its network"),
        ("host ^10.0.0.0/8", "write net"),
        ("^10.0.0.1", "put host, net or port"),
        ("(tcp or udp^", "expected ')'"),
        ("tcp^)", "unmatched"),
        ("tcp ^udp", "expected 'and' or 'or'"),
        ("icmp port ^80", "has no ports"),
        ("tcp[^ip[0]] = 1", "offset must be a number"),
        ("tcp[0:^3] = 1", "1, 2 or 4"),
        ("tcp[12] ^>> 4 = 5", "'& mask'"),
        ("^tcp[0] = tcp[1]", "a number on the other"),
        ("^mpls", "cannot start a test"),
        ("port ^\N{ARABIC-INDIC DIGIT EIGHT}", "expected a port"),
        ("(" * 40 + "^" + "(" * 900 + "tcp", "nest up to 40"),
    ],
)
def test_anything_else_is_refused_with_the_column_marked(marked, reason):
    with pytest.raises(ChainError) as caught:
        Ethernet(marked.replace("^", ""))
    message, _, pointer = str(caught.value).splitlines()
    assert reason in message
    assert pointer.index("^") - 4 == marked.index("^")


RULES = "# Für alle\n\ndrop tcp port 23  # telnet\n\tallow udp\n  \nallow tcp"
SAVED = {
    "plain": RULES.encode(),
    "bom": codecs.BOM_UTF8 + RULES.encode(),
    "utf-16": RULES.encode("utf-16"),
    "utf-16-be": codecs.BOM_UTF16_BE + RULES.encode("utf-16-be"),
    "utf-16-unmarked": RULES.encode("utf-16-le"),
    "crlf": RULES.replace("\n", "\r\n").encode("cp1252"),
    "cr": RULES.replace("\n", "\r").encode(),
    "capitals": RULES.upper().encode(),
    "no-break-spaces": RULES.replace(" ", "\xa0").encode(),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_rule_file_loads_the_same_however_it_was_saved(form, chain_file, tmp_path):
    (tmp_path / "rules").write_bytes(SAVED[form])
    chain = load_chain(chain_file('chain = Chain(Firewall("rules", default="drop"))'))
    packets = [tcp("S", dport=23), tcp("S"), udp(), ETHER / V4 / ICMP()]
    assert through(chain, packets) == frames(packets[1:3])


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ("dorp udp", "rules:3: a rule starts with allow or drop"),
        ("drop port x1", "rules:3: .* column 11"),
    ],
)
def test_a_wrong_rule_gives_its_line(rule, message, tmp_path):
    (tmp_path / "rules").write_text(f"# first\r\nallow tcp\r\n{rule}\r\n", "utf-16")
    with pytest.raises(ChainError, match=message):
        Firewall(tmp_path / "rules")
    with pytest.raises(ChainError, match="entry 2: "):
        Firewall(["allow tcp", rule])


def test_an_empty_rule_file_is_warned_of(tmp_path, caplog):
    (tmp_path / "rules").write_text("")
    Firewall(tmp_path / "rules")
    assert "has no entries" in caplog.text
