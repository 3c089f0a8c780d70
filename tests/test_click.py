"""Click's notation."""

import pytest
from scapy.layers.l2 import ARP

from middleclick import ChainError, explain, load_chain
from middleclick.testing import feed
from support.packets import ETHER, Bench, frames, tcp, through, udp


@pytest.fixture
def click(tmp_path):
    def load(text):
        (tmp_path / "chain.click").write_text(text)
        return load_chain(tmp_path / "chain.click")

    return load


def test_context_pairs_and_links_remove_a_word_across_datagrams(click):
    chain = click("""
        FromDevice(eth1) -> FlowClassifier ~> IPIn ~> UDPIn(TIMEOUT 20)
            ~> WordMatcher(ATTACK, "two\\x20words", MODE REMOVE)  /* the whole, point */
            -> UDPOut -> IPOut -> ToDevice(eth2)
    """)
    other = tcp("A", b"ATTACK")
    with Bench(chain) as box:
        out = [
            p for sent in (udp(b"an ATT"), udp(b"ACK, two words."), other) for p in box.send(sent)
        ]
        assert frames(out) == frames([udp(b"an "), udp(b", ."), other])
        before = box.counters["flows_open"]
        box.wait(21)
        assert box.counters["flows_open"] == before - 1


def test_context_links_send_each_element_the_traffic_it_asks_for(click, chain_file):
    chain_file(
        """
        class Shout(StreamVNF):
            context = TCP("dst port 80")
            access = Access.WRITE
            async def process(self, stream):
                async for span in stream:
                    span.replace(bytes(span).upper())
        """,
        "mine.py",
    )
    chain = click("""
        require("mine.py");
        out :: ToDevice(eth2);
        querier :: ARPQuerier(10.0.0.1, 02:00:00:00:00:aa) -> out;
        spread :: LoadBalancer(10.0.0.1, 10.0.1.1, 10.0.1.2) -> querier;
        flows :: FlowClassifier();
        in :: FromDevice(eth1) -> flows;
        in ~> ARPResponder(10.0.0.1)[0] -> out;
        in ~> [1]querier;
        in ~> Shout() -> spread;
        in ~> spread;
    """)
    packets = [
        ETHER / ARP(psrc="10.0.0.9", pdst="10.0.0.1"),
        tcp("A", b"get", dst="10.0.0.1"),
        udp(b"dns", dst="10.0.0.1"),
    ]
    with Bench(chain) as box:
        reply, web, other = (box.send(packet)[0] for packet in packets)
    assert (reply.op, reply.psrc, reply.pdst) == (2, "10.0.0.1", "10.0.0.9")
    assert [(p[1].dst, p.load) for p in (web, other)] == [
        ("10.0.1.1", b"GET"),
        ("10.0.1.2", b"dns"),
    ]
    paths = explain(chain)["paths"]
    assert len({v["offset"] for p in paths for v in p["vnfs"] if v["name"] == "LoadBalancer"}) == 1


def test_classifiers_drop_what_has_no_linked_output(click):
    chain = click("""
        FromDevice -> c :: Classifier(12/0800 23/11 !36/177?, 12/0800 23/06, -);
        c[0] -> t :: ToDevice;
        c[1] -> i :: IPClassifier(dst tcp port 80 and syn, -);
        i[0] -> t; i[1] -> Discard;
    """)
    packets = [udp(dport=53), tcp("S"), udp(dport=6001), tcp("A"), ETHER / ARP()]
    assert through(chain, packets) == frames(packets[:2])


def test_arguments_take_the_types_of_the_vnfs(click):
    chain = click("""FromDevice -> Firewall(drop udp, allow tcp, DEFAULT DROP, STATEFUL true)
        -> RateLimiter(PACKETS_PER_SECOND 1e6, SESSION ip.src ip.dst)
        -> Replace("a,(", 'b\\n') -> ToDevice""")
    assert feed(chain, b"a,(") == b"b\\n"
    assert through(chain, [udp()]) == []


@pytest.mark.parametrize(
    ("text", "line", "message"),
    [
        ("FromDevice\n-> WordMacher(a) -> ToDevice", 2, "did you mean WordMatcher"),
        ("FromDevice ->\n WordMatcher(a, MOOD x) -> ToDevice", 2, "no keyword MOOD; it has MODE"),
        ("FromDevice -> Replace(a) -> ToDevice", 1, "missing a required argument: 'new'"),
        ("FromDevice ->\n\nNAT(nonsense) -> ToDevice", 3, "not an address"),
        ("FromDevice\n-> TCPIn\n-> ToDevice", 2, "TCPIn has no TCPOut"),
        ("FromDevice -> TCPIn\n-> UDPOut -> ToDevice", 2, "does not follow"),
        ("FromDevice -> FlowCounter", 1, "leads nowhere"),
        ("FromDevice -> ToDevice;\nFlowCounter", 2, "no link leads"),
        ("FromDevice -> a :: FlowCounter -> a", 1, "loop"),
        ("a :: FromDevice -> ToDevice;\na -> ToDevice", 2, "one -> link"),
        ("FromDevice -> Classifier(12/080) -> ToDevice", 1, "not offset/value"),
        ("FromDevice -> Classifier(-)[3] -> ToDevice", 1, "no output 3"),
        ("a :: FromDevice;\na :: ToDevice", 2, "declared on line 1"),
        ("\nFromDevice(eth0 -> ToDevice", 2, "never closed"),
        ("FromDevice ->", 1, "the end of the file"),
        ("", 1, "one FromDevice"),
    ],
)
def test_a_wrong_file_gives_its_line(text, line, message, click):
    with pytest.raises(ChainError, match=rf"chain\.click:{line}: .*{message}"):
        click(text)
