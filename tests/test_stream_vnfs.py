"""The library's VNFs for streams and for parental control."""

import calendar
import contextlib
import random
import ssl

import pytest
from scapy.layers.dns import DNS, DNSQR, DNSRR

from middleclick import ChainError
from middleclick.contexts import HTTP
from middleclick.testing import client, converse, feed, server, simulate
from middleclick.vnfs import (
    IPS,
    BlockList,
    DetectProtocol,
    DNSFilter,
    InjectHTML,
    RemoveScripts,
    RewriteHeaders,
    ServerNameFilter,
    TCPDNSFilter,
    TimeWindow,
    URLFilter,
    WordMatcher,
)
from support import web
from support.packets import Bench, answer, udp

pytestmark = pytest.mark.usefixtures("also_in_a_tenant")

GET = b"GET / HTTP/1.1\r\nHost: a\r\n\r\n"


def bytewise(data):
    return [bytes([byte]) for byte in data]


@pytest.mark.parametrize(
    ("options", "result"),
    [
        ({"mode": "alert"}, b"an ATTACK!"),
        ({"mode": "mask"}, b"an ******!"),
        ({"mode": "remove"}, b"an !"),
        ({"mode": "replace", "replacement": b"egg"}, b"an egg!"),
        ({"mode": "close"}, b"an "),
    ],
)
def test_word_matcher(options, result):
    outcome = converse(WordMatcher(b"ATTACK", **options), client(*bytewise(b"an ATTACK!")))
    assert (outcome.to_server, outcome.reset) == (result, options["mode"] == "close")
    assert [(event["event"], event["offset"]) for event in outcome.events] == [("match", 3)]


def test_athens_passes_the_ips_and_no_byte_of_attack_does(tmp_path):
    (tmp_path / "list").write_text("# a comment\nATTACK\n\\x00#\\\\\nre:id=\\d+'\n")
    ips = IPS(tmp_path / "list")
    for attack in b"ATTACK", b"\0#\\", b"id=12'":
        outcome = converse(ips, client(*bytewise(b"ATHENS id=1 " + attack + b" more")))
        assert (outcome.to_server, outcome.reset) == (b"ATHENS id=1 ", True)
    assert not simulate(ips, (b"ATHENS " * 500 + b"ATTACK", b"ATHENS")).late


def test_the_ips_sees_into_a_coded_body():
    body = web.ENCODE["br"](b"an ATTACK" * 9)
    head = b"HTTP/1.1 200 OK\r\nContent-Encoding: br\r\nContent-Length: %d\r\n\r\n" % len(body)
    outcome = converse(IPS(["ATTACK"]).on(HTTP()), client(GET), server(head + body))
    assert (outcome.to_client, outcome.reset) == (b"", True)


def test_headers_are_rewritten_and_the_body_is_left_alone():
    rest = b"Content-Encoding: unheard-of\r\nContent-Length: 1\r\n"
    outcome = converse(
        RewriteHeaders({"X-Box": "1"}, remove=["server"]),
        client(GET),
        server(b"HTTP/1.1 200 OK\r\nServer: x\r\n" + rest + b"\r\n."),
    )
    assert outcome.to_server == GET
    assert outcome.to_client == b"HTTP/1.1 200 OK\r\n" + rest + b"X-Box: 1\r\n\r\n."
    with pytest.raises(ChainError, match="CR, LF"):
        RewriteHeaders({"X": "a\nb"})


def page(vnf, html, kind=b"text/html; charset=utf-8"):
    head = b"HTTP/1.1 200 OK\r\nContent-Type: %s\r\nContent-Length: %d\r\n\r\n" % (kind, len(html))
    outcome = converse(vnf, client(GET), server(head, *web.cut(random.Random(1), html)))
    return web.parse(GET, outcome.to_client)[1][0].body


def test_html_is_injected_once_and_only_into_pages():
    html = b"<bodyguard><BODY title='>'>text<body>"
    assert page(InjectHTML("é"), html) == b"<bodyguard><BODY title='>'>&#233;text<body>"
    assert page(InjectHTML("é"), html, b"text/plain") == html


@pytest.mark.parametrize(
    ("html", "left"),
    [
        (b"a<SCRIPT src=x>'</scripty>'</script >b<script>c", b"a<!---->b<!---->"),
        (b"<scr<script></script>ipt>", b"<scr<!---->ipt>"),
        (b"<script>" + b"x" * 3_000_000 + b"</script>b", b"<!---->b"),
    ],
    ids=["spellings", "nested", "long"],
)
def test_scripts_are_removed(html, left):
    assert page(RemoveScripts(), html) == left


def hello(name):
    """As OpenSSL sends it."""
    out = ssl.MemoryBIO()
    tls = ssl.create_default_context().wrap_bio(ssl.MemoryBIO(), out, server_hostname=name)
    with contextlib.suppress(ssl.SSLWantReadError):
        tls.do_handshake()
    return out.read()


def test_protocols_are_detected_once_on_any_port():
    for start, name in (GET, "http"), (hello("a.example"), "tls"), (b"SSH-2.0-x\r\n", "ssh"):
        outcome = converse(DetectProtocol(), client(*bytewise(start)), server(start), port=9)
        assert [event["name"] for event in outcome.events] == [name]
    assert converse(DetectProtocol(), client(b"nothing known")).events == []


def in_records(record, size):
    parts = (record[at : at + size] for at in range(5, len(record), size))
    return b"".join(record[:3] + len(part).to_bytes(2) + part for part in parts)


@pytest.mark.parametrize("size", [3, 100, 10000])
def test_a_server_name_is_found_across_segments_and_records(size):
    vnf = ServerNameFilter(["bad.example"])
    good, bad = (in_records(hello(name), size) for name in ("notbad.example", "WWW.bad.example"))
    assert feed(vnf, bytewise(good + b"more")) == good + b"more"
    outcome = converse(vnf, client(*bytewise(bad)))
    assert (outcome.reset, outcome.events[0]["host"].lower()) == (True, "www.bad.example")
    assert len(outcome.to_server) < len(bad)
    assert feed(vnf, GET) == GET


@pytest.mark.parametrize(
    ("target", "host", "blocked"),
    [
        ("/", "www.BAD.example.:80", True),
        ("/", "notbad.example", False),
        ("/games/1", "a.example", True),
        ("/x/../%67ames", "a.example", True),
        ("/news", "a.example", False),
        ("http://bad.example/<b>", "a.example", True),
    ],
)
def test_url_filter(target, host, blocked):
    request = f"GET {target} HTTP/1.1\r\nHost: {host}\r\n\r\n".encode()
    vnf = URLFilter(["bad.example", "http://a.example/games/"])
    outcome = converse(vnf, client(request), server(b"HTTP/1.1 204 \r\n\r\n"))
    (response,) = web.parse(request, outcome.to_client)[1]
    assert (outcome.to_server, response.start) == ((b"", (403,)) if blocked else (request, (204,)))
    assert b"<b>" not in response.body


def query(name):
    return DNS(id=7, rd=1, qd=DNSQR(qname=name))


def test_dns_filter():
    with Bench(DNSFilter(["0.0.0.0 bad.example"]), live=True) as box:
        (reply,) = box.send(udp(query("www.Bad.example"), dport=53))
        assert (box.last[0].frame[30:34], reply[2].dport) == (bytes([192, 0, 2, 1]), 5000)
        assert (reply[DNS].id, reply[DNS].qr, reply[DNS].rcode) == (7, 1, 3)
        assert reply[DNS].qd[0].qname == b"www.Bad.example."
        good = udp(query("good.example"), dport=53)
        assert list(map(bytes, box.send(good))) == [bytes(good)]
        alias = DNSRR(rrname="good.example", type="CNAME", rdata="bad.example")
        (reply,) = box.send(answer(udp(DNS(qr=1, qd=good.qd, an=alias), dport=53)), 1)
        assert (reply[DNS].rcode, reply[DNS].ancount) == (3, 0)


def test_dns_over_tcp():
    good, bad = (len(q := bytes(query(n))).to_bytes(2) + q for n in ("a.example", "bad.example"))
    outcome = converse(TCPDNSFilter(["bad.example"]), client(good, bad))
    assert (outcome.to_server, outcome.reset) == (good + bad[:2], True)


@pytest.mark.parametrize(
    ("day", "hour", "minute", "passes"),
    [(4, 18, 59, 0), (4, 19, 0, 1), (4, 23, 29, 1), (4, 23, 30, 0), (5, 19, 0, 1), (6, 19, 0, 0)],
)
def test_a_time_window_follows_the_zone_and_passes_midnight(day, hour, minute, passes):
    """4 January 2030 is a Friday, and Brussels is then an hour ahead."""
    with Bench(TimeWindow("fri-sat 20:00-0:30", timezone="Europe/Brussels")) as box:
        box.now = calendar.timegm((2030, 1, day, hour, minute, 0)) * 10**9
        assert len(box.send(udp())) == passes


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_lists_load_however_they_were_saved(encoding, end, tmp_path):
    lines = ["bücher.example ", "", "127.0.0.1\tlocalhost a.example b.example # ads"]
    (tmp_path / "list").write_bytes(end.join(lines).encode(encoding))
    names = "xn--bcher-kva.example", "a.example", "b.example", "localhost", "ads"
    assert list(map(BlockList(tmp_path / "list").blocks, names)) == [True] * 3 + [False] * 2
    assert converse(IPS(tmp_path / "list"), client("bücher.example".encode())).reset


@pytest.mark.parametrize(("line", "why"), [(b"re:two (words", ""), (b"caf\xe9.example", "UTF-8")])
@pytest.mark.parametrize("vnf", [URLFilter, IPS])
def test_a_wrong_entry_names_its_line(vnf, line, why, tmp_path):
    (tmp_path / "list").write_bytes(b"# caf\xe9\n" + line)
    with pytest.raises(ChainError, match=f"list:2: .*{why}"):
        vnf(tmp_path / "list")
