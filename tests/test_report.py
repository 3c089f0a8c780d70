"""`replay --report` and `replay --to`."""

import html.parser
import socket
import time

import pytest

import middleclick as mc
from middleclick import Access, Chain
from middleclick._report import ROWS
from middleclick.contexts import IP
from middleclick.testing._frames import pcap
from middleclick.vnfs import Replace, WordMatcher
from support import live
from support.captures import conversation
from support.packets import tcp, udp
from support.tools import COMMAND, ROOT, middleclick, output_of
from support.vnfs import packet_vnf

NASTY = (
    b"</code></table><script>document.title='x'</script><img src=x onerror=alert(1)>"
    b"\x1b[2J\xe2\x80\xae"
)


class Page(html.parser.HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = [], {}
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        assert {name for name, _ in attrs} <= {
            "lang",
            "charset",
            "name",
            "content",
            "http-equiv",
            "class",
            "id",
            "href",
        }

    def handle_data(self, data):
        if data.strip():
            self.text.setdefault(self.tags[-1], []).append(data)


def test_payloads_stay_text_in_chromium(tmp_path):
    source, report = tmp_path / "<b>.pcap", tmp_path / "report.html"
    source.write_bytes(conversation(NASTY + b"cat" + NASTY, b"no cat\n"))
    mc.replay(Chain(WordMatcher(NASTY), Replace(b"cat", NASTY)), source, report=report)
    options = (
        "--headless",
        "--no-sandbox",
        "--disable-gpu",
        "--disable-background-networking",
        "--host-resolver-rules=MAP * ~NOTFOUND",
    )
    dom = output_of(
        "chromium", *options, f"--user-data-dir={tmp_path}/c", "--dump-dom", report.as_uri()
    )
    page = Page(dom)
    assert not {"script", "img", "b"} & set(page.tags) and page.tags.count("table") == 5
    assert page.text["ins"][0] == NASTY.decode("latin-1").encode("unicode_escape").decode()
    assert page.text["del"][0] == "cat" and "<b>.pcap" in page.text["title"][0]
    assert all(c.isprintable() or c == "\n" for c in report.read_text())


def test_a_report_changes_neither_the_output_nor_the_events(tmp_path):
    results = []
    for report in None, tmp_path / "report.html":
        chain, events = Chain(WordMatcher(b"ATTACK", mode="remove")), []
        summary = mc.replay(
            chain, ROOT / "traces/web.pcap", tmp_path / "out", events=events.append, report=report
        )
        results.append(((tmp_path / "out").read_bytes(), events, summary.counters["events"]))
    assert results[0] == results[1]
    assert Page(report.read_text()).tags.count("del") == 800


def test_edits_of_packets_are_shown_up_to_the_limit(tmp_path):
    def edit(packet, _):
        packet.ttl, packet.payload = 9, b"new"

    (tmp_path / "in").write_bytes(pcap([(0, bytes(udp(b"old")))] * ROWS))
    mc.replay(
        Chain(packet_vnf(edit, Access.WRITE, context=IP())), tmp_path / "in", report=tmp_path / "r"
    )
    page = Page((tmp_path / "r").read_text())
    assert (page.text["del"][:2], page.text["ins"][:2]) == (["64", "old"], ["9", "new"])
    assert f"first {ROWS:,} of {2 * ROWS:,}" in "".join(page.text["p"])


def test_a_report_never_takes_the_place_of_an_input(chain_file):
    chain = chain_file("chain = Chain()")
    result = middleclick("replay", chain, ROOT / "traces/web.pcap", "--report", chain)
    assert (result.returncode, "is both the" in result.stderr) == (2, True)


@pytest.mark.parametrize(("speed", "least"), [("1", 0.9), ("1000", 0.9), ("inf", 0)])
def test_the_result_is_sent_on_an_interface(speed, least, lab, chain_file, tmp_path):
    """Where pacing failed, the wait would be none, or a quarter of an hour."""
    pause = 10**9 * (1 if speed == "1" else 1000)
    frames = [bytes(udp(b"cat")), bytes(udp(b"a cat")), bytes(tcp("A", b"x" * 20_000))]
    (tmp_path / "in").write_bytes(
        pcap([(10**18 + pause * (n > 0), frame) for n, frame in enumerate(frames)])
    )
    port = next(live.sockets_in(lab, lab.server, socket.AF_PACKET, socket.SOCK_RAW))
    port.bind(("eth0", 0x0800))
    chain, started = (
        chain_file('chain = Chain(Replace(b"cat", b"tiger").on(IP("udp")))'),
        time.monotonic(),
    )
    lab.box.run(*COMMAND, "replay", chain, tmp_path / "in", "--to=outside", f"--speed={speed}")
    assert time.monotonic() - started >= least
    assert [port.recv(65536) for _ in "12"] == [bytes(udp(b"tiger")), bytes(udp(b"a tiger"))]
    assert port.recv(65536)[54:] == b"x" * 20_000


def test_only_ethernet_can_be_sent(lab, chain_file, tmp_path):
    data = pcap([(0, bytes(udp())[14:])])
    (tmp_path / "in").write_bytes(data[:20] + b"\x65\0\0\0" + data[24:])
    result = lab.box.run(
        *COMMAND,
        "replay",
        chain_file("chain = Chain()"),
        tmp_path / "in",
        "--to=outside",
        check=False,
    )
    assert b"cannot send on outside: the capture's link type is not Ethernet" in result.stderr
