"""Every example, and the code in the manual, runs."""

import re

import pytest

import middleclick.contexts
import middleclick.vnfs
from middleclick import load_chain
from middleclick.testing import client, converse, feed
from support.packets import through, udp
from support.tools import ROOT


def redact(chain):
    assert feed(chain, [b"an ATT", b"ACK"]) == b"an [removed]"


def alert(chain):
    (event,) = converse(chain, client(b"USER a\r\nPA", b"SS b\r\nPASS c\r\n")).events
    assert (event["event"], event["offset"]) == ("clear_password", 8)


def block(chain):
    outcome = converse(chain, client(b"an ATT", b"ACK"))
    assert (outcome.to_server, outcome.reset) == (b"an ", True)


def records(chain):
    assert feed(chain, [b"\0\4a c", b"a\0\4a", b"cat"]) == b"\0\4a ca\0\6atiger"


def parental(chain):
    request = b"GET /gossip/1 HTTP/1.1\r\nHost: www.news.example\r\n\r\n"
    outcome = converse(chain, client(request), port=80)
    assert (outcome.to_server, outcome.to_client[:12]) == (b"", b"HTTP/1.1 403")


def quota(chain):
    assert len(through(chain, [udp(sport=1 + n % 7) for n in range(7)] * 150)) == 1000


def ttl(chain):
    capped = udp()
    capped.ttl = 32
    assert through(chain, [udp()]) == [bytes(capped)]


def gateway(chain):
    sent = through(chain, [udp(dst="203.0.113.9"), udp(src="10.0.0.1", dst="203.0.113.9")])
    assert sent == [bytes(udp(src="198.51.100.2", dst="203.0.113.9"))]


def balancer(chain):
    assert feed(chain, [b"an ATT", b"ACK"], port=80) == b"an ******"


def tenants(chain):
    outcome = converse(chain, client(b"PASS ATTACK\r\n"), port=80)
    assert outcome.to_server == b"PASS [removed]\r\n"


EXAMPLES = sorted(
    path for path in (ROOT / "examples").iterdir() if path.suffix in (".py", ".click")
)


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda p: p.name)
def test_example(path):
    globals()[path.stem](load_chain(path))


PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda p: p.name
)
def test_the_code_on_a_page(page, request, monkeypatch):
    monkeypatch.chdir(ROOT)
    scope = {"__name__": __name__}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)), scope)
    tests = [value for name, value in scope.items() if name.startswith("test_")]
    if "Lab" in scope:
        request.getfixturevalue("lab")
    for test in tests:
        test()
    assert tests or isinstance(scope["chain"], middleclick.Chain)


def test_the_manual_names_everything_public():
    manual = "".join(page.read_text() for page in PAGES)
    packages = middleclick, middleclick.contexts, middleclick.vnfs, middleclick.testing
    counters = middleclick.replay(middleclick.Chain(), ROOT / "traces/web.pcap").counters
    names = [name for package in packages for name in package.__all__] + list(counters)
    assert [name for name in names if not re.search(rf"\b{name}\b", manual)] == []
