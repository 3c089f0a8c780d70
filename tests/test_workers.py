"""How traffic is split among workers, and replays on several."""

import os
import random
import signal
from collections import Counter

import pytest
from scapy.layers.inet import ICMP, IPerror, UDPerror, fragment
from scapy.layers.inet6 import IPv6ExtHdrFragment, fragment6

import middleclick as mc
from middleclick import Access, Chain, ChainError, MiddleClickError
from middleclick._engine import Share
from middleclick.contexts import HTTP, IP, TCP, Ethernet
from middleclick.testing._frames import pcap
from middleclick.vnfs import NAT, Firewall, FlowCounter, LoadBalancer, RateLimiter, Replace
from support.live import children
from support.packets import V6, answer, ip, udp
from support.tools import CAPTURES, ROOT, middleclick
from support.vnfs import packet_vnf

WEB = ROOT / "traces/web.pcap"


def keyed(*names, context=None):
    counter = FlowCounter(session=names)
    return counter.on(context) if context else counter


def replayed(chain, source, folder, workers):
    events, output = [], folder / f"{workers}.pcap"
    summary = mc.replay(chain, source, output, events=events.append, workers=workers)
    return output.read_bytes(), Counter(map(repr, events)), summary


def capture(folder, packets, spacing=1000):
    path = folder / "in.pcap"
    path.write_bytes(pcap([(10**18 + spacing * n, bytes(p)) for n, p in enumerate(packets)]))
    return path


def records(data):
    at, found = 24, []
    while at < len(data):
        end = at + 16 + int.from_bytes(data[at + 8 : at + 12], "little")
        record, at = data[at:end], end
        # A datagram that is cut up anew gets a random number.
        ipv6_fragment = record[28:30] == b"\x86\xdd" and record[36] == 44
        found.append(record[:74] + record[78:] if ipv6_fragment else record)
    return sorted(found)


BALANCER = "192.0.2.80", ["192.0.2.11"]
SPLITS = {
    "the address and port of both ends": [Replace(b"a", b"b"), Firewall(["drop udp"])],
    "the address of both ends": [Replace(b"a", b"b"), keyed("ip.src", "ip.dst", "dport")],
    "the network (/16, /64) of both ends": [FlowCounter(), keyed("ip.src/24/64", "ip.dst/16")],
    "the address of both ends ": [packet_vnf(print, reassemble=False)],
    "the address of the source": [keyed("ip.src"), keyed("ip.src", "ip.dst")],
    "the port of the destination": [keyed("udp.dport", context=IP("udp"))],
    "the address and port of the inside end": [Replace(b"a", b"b"), NAT("192.0.2.99")],
    "the address and port of both ends, but not of a balanced service": [LoadBalancer(*BALANCER)],
}
REFUSALS = {
    "of RateLimiter has no IP address and no port": [RateLimiter(packets_per_second=1, session=())],
    "has no IP address and no port": [keyed("udp.dport")],
    "would part the two directions": [Replace(b"a", b"b"), keyed("ip.src")],
    "no address or port in common": [keyed("ip.src"), keyed("ip.dst")],
    "NAT changes addresses, and FlowCounter lists": [NAT("192.0.2.99"), keyed("ip.src", "ip.dst")],
    "translations of NAT and LoadBalancer": [NAT("192.0.2.99"), LoadBalancer(*BALANCER)],
    "may change addresses or ports": [packet_vnf(print, Access.WRITE), FlowCounter()],
}


@pytest.mark.parametrize("split", SPLITS)
def test_the_finest_safe_split_is_chosen(split):
    assert mc.explain(Chain(*SPLITS[split]))["workers"]["run"] == {"split_by": split.strip()}


@pytest.mark.parametrize("reason", REFUSALS)
def test_a_chain_that_cannot_be_split_says_why(reason):
    chain = Chain(*REFUSALS[reason])
    assert reason in mc.explain(chain)["workers"]["run"]["only_one"]
    with pytest.raises(ChainError, match=f"needs one worker: .*{reason}"):
        Share.plan_for(chain, 2, live=True)


@pytest.mark.parametrize("path", CAPTURES, ids=lambda path: path.name)
def test_workers_give_what_one_gives(path, tmp_path):
    chain = Chain(
        Replace(b"e", b"ee").on(HTTP()),
        Replace(b"th", b"").on(TCP()),
        Firewall(["drop port 53"]),
        FlowCounter(),
    )
    one, three = (replayed(chain, path, tmp_path, workers) for workers in (1, 3))
    # Fragments that no VNF gets can open a flow without ports on more than one worker.
    assert {**three[2].counters, "flows": 0} == {**one[2].counters, "flows": 0}
    assert three[2].warnings == one[2].warnings
    assert three[1] == one[1]
    # What is flushed at the end can come in another order.
    assert three[0] == one[0] or Counter(three[0]) == Counter(one[0])


def mixed(rng, count):
    """Datagrams both ways, some in shuffled fragments, and errors about them."""
    for number in range(count):
        v6 = rng.random() < 0.3
        ends = (
            (V6.src, V6.dst) if v6 else (f"10.{rng.randrange(4)}.0.{rng.randrange(4)}", "192.0.2.2")
        )
        packet = udp(b"a cat " * rng.choice([1, 1, 400]), *ends, sport=5000 + rng.randrange(9))
        packet = answer(packet) if rng.random() < 0.4 else packet
        if len(packet) < 1000:
            yield packet
            if not v6 and rng.random() < 0.2:
                quoted = IPerror(src=packet[1].src, dst=packet[1].dst, proto=17)
                ports = UDPerror(sport=packet.sport, dport=packet.dport)
                yield ip(packet[1].dst, packet[1].src) / ICMP(type=3) / quoted / ports
            continue
        if v6:
            head = ip(packet[1].src, packet[1].dst)
            pieces = fragment6(head / IPv6ExtHdrFragment(id=number % 3) / packet[2], 900)
        else:
            packet[1].id = number % 3
            pieces = fragment(packet, 800)
        yield from rng.sample(pieces, len(pieces))


@pytest.fixture(scope="module")
def datagrams(tmp_path_factory):
    return capture(tmp_path_factory.mktemp("mixed"), mixed(random.Random(1), 300))


@pytest.mark.parametrize(
    "vnfs",
    [
        [FlowCounter(), Replace(b"cat", b"dog").on(IP("udp"))],
        [FlowCounter(), keyed("ip.src/16", "ip.dst")],
        [keyed("ip.src")],
        [keyed("sport")],
    ],
)
def test_each_session_is_on_one_worker(vnfs, datagrams, tmp_path):
    one, four = (replayed(Chain(*vnfs), datagrams, tmp_path, workers) for workers in (1, 4))
    assert four[1] == one[1]
    assert records(four[0]) == records(one[0])
    assert four[2].counters["dropped_fragments"] == 0


def test_every_worker_gets_a_share_and_the_order_is_kept(tmp_path):
    class Who(mc.PacketVNF):
        context = IP()

        def process(self, batch):
            self.emit("seen", pid=os.getpid())

    source = capture(tmp_path, [udp(sport=5000 + n) for n in range(400)], spacing=0)
    events = []
    mc.replay(Chain(Who()), source, tmp_path / "out", events=events.append, workers=4)
    shares = Counter(event["pid"] for event in events)
    assert len(shares) == 4 and min(shares.values()) > 60
    assert (tmp_path / "out").read_bytes() == source.read_bytes()


def test_fragments_without_a_first_one_are_not_lost(tmp_path):
    orphans = []
    for number in range(600):
        packet = udp(b"x" * 100)
        packet[1].id = number
        orphans.append(fragment(packet, 64)[1])
    source = capture(tmp_path, orphans)
    assert replayed(Chain(), source, tmp_path, 2)[0] == source.read_bytes()


def test_pipes_in_and_out(chain_file, tmp_path):
    big = capture(tmp_path, [bytes(udp(b"a cat" * 250, sport=5000 + n)) for n in range(20)] * 400)
    chain = chain_file('chain = Chain(Replace(b"cat", b"tiger" * 2).on(IP()))')
    options = {"input": big.read_bytes()[:-5], "text": False}
    one, two = (
        middleclick("replay", chain, "-", "-o-", f"--workers={n}", **options) for n in (1, 2)
    )
    assert (two.returncode, two.stdout) == (0, one.stdout)
    assert two.stderr.count(b"ends in the middle of a packet") == 1


def test_a_worker_that_dies_is_named_and_no_output_is_left(tmp_path):
    fatal = packet_vnf(lambda *_: os.kill(os.getpid(), signal.SIGKILL))
    before = set(children(os.getpid()))
    with pytest.raises(MiddleClickError, match=r"worker \d died of signal 9"):
        mc.replay(Chain(fatal), WEB, tmp_path / "out", workers=2)
    assert not list(tmp_path.iterdir())
    assert set(children(os.getpid())) <= before


def test_what_a_vnf_has_written_to_its_own_file_is_there_once(tmp_path):
    with open(tmp_path / "log", "a") as log:
        log.write("start\n")
        vnf = packet_vnf(lambda *_: log.write("x"), context=Ethernet())
        frames = mc.replay(Chain(vnf), WEB, workers=2).counters["frames_in"]
    assert (tmp_path / "log").read_text() == "start\n" + "x" * frames


def test_bad_calls_and_bad_input(chain_file, tmp_path):
    def complaint(source, *options, chain="Chain()"):
        result = middleclick("replay", chain_file(f"chain = {chain}"), source, *options)
        return result.returncode, result.stderr.removeprefix("middleclick: ").strip()

    assert complaint(WEB, "--workers=0") == (2, "workers must be from 1 to 64, not 0")
    status, said = complaint(WEB, "--workers=2", chain='Chain(NAT("192.0.2.9"))')
    assert (status, "choices of NAT depend on all earlier flows" in said) == (2, True)
    (tmp_path / "empty").touch()
    for source, *more in [ROOT / "README.md"], [tmp_path / "empty"], [WEB, "-o/dev/full"]:
        assert complaint(source, *more, "--workers=2") == complaint(source, *more)
