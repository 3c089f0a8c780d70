"""Tenants in processes of their own: their tiles, their order, and that any VNF works there."""

import gzip
import json
import random
import shutil

import pytest
from scapy.layers.inet import ICMP, IP, fragment
from scapy.layers.l2 import ARP, Ether

import middleclick
from middleclick import Access, Chain, ChainError, MiddleClickError, Switch, Tenant, load_chain
from middleclick.testing import client, converse, feed, server, simulate
from middleclick.testing._frames import Endpoint, Segment, build
from middleclick.vnfs import NAT, Firewall, FlowCounter, Replace
from support import campaign, tools
from support.packets import ETHER, Bench, answer, frames, through, udp
from support.script import CLIENT, SERVER, Script, to_server
from support.tenants import STAMP, TIGERS, WITNESS, on_word

A, B, C, FAR = "10.0.0.1", "10.0.0.2", "10.0.0.3", "203.0.113.9"


def payloads(packets):
    return [bytes(packet[2].payload) for packet in packets]


def stamping(tenant, name, tile=None, **options):
    return tenant(name, STAMP % name.encode(), tile, **options)


def test_the_order_is_the_senders_own_then_the_shared_by_priority_then_the_receivers(tenant):
    seats = [
        stamping(tenant, "1", "udp", priority=1),
        stamping(tenant, "b", f"host {B}"),
        stamping(tenant, "9", "udp dst port 6000", priority=9),
        stamping(tenant, "a", f"host {A}"),
        stamping(tenant, "d", default=True),
        stamping(tenant, "x", "tcp"),
    ]
    with Bench(*seats, live=True) as box:
        assert payloads(box.send(udp(src=A, dst=B), 0)) == [b"a91b"]
        assert payloads(box.send(answer(udp(src=A, dst=B)), 1)) == [b"b19a"]
        assert payloads(box.send(udp(src=A, dst=FAR, dport=7), 0)) == [b"a1"]
        assert payloads(box.send(udp(src=C, dst=FAR), 0)) == [b"d91"]
        assert payloads(box.send(udp(src=FAR, dst=C, dport=7), 1)) == [b"1d"]
        assert payloads(box.send(udp(src=FAR, dst=B, dport=7), 1)) == [b"1b"]


@pytest.mark.parametrize(
    ("tile", "kind"),
    [
        ("host 10.0.0.1", "own"),
        ("ether host 02:00:00:00:00:01 or ip6 net 2001:db8::/32 or host fe80::1", "own"),
        ("NET 10.0.0.0 mask 255.0.0.0 or 11.0.0.0/8", "own"),
        ("ether host aa:00:00:00:00:01", "own"),
        ("host 10.0.0.1 and tcp", "shared"),
        ("host 10.0.0.1 or arp", "shared"),
        ("src host 10.0.0.1", "shared"),
        ("", "shared"),
    ],
)
def test_a_tile_that_only_lists_devices_is_their_own(tile, kind, tenant):
    assert middleclick.explain(Chain(tenant("t", TIGERS, tile)))["tenants"][0]["kind"] == kind


def seen_by(box):
    names = sorted(event["tenant"] for event in box.events if event["event"] == "saw")
    box.events.clear()
    return names


def test_each_sees_its_own_traffic_and_all_see_a_broadcast(tenant):
    by_mac = tenant("m", WITNESS, f"ether host {ETHER.src}")
    dropping = "w = load_chain(__file__.replace('b.py', 'm.py')); chain = Chain(w, Drop(), w)"
    seats = [
        tenant("a", WITNESS, f"host {A}", Access.READ),
        by_mac,
        tenant("b", dropping, f"host {B}", files=[by_mac._file]),
        tenant("dns", WITNESS, "udp port 53"),
    ]
    with Bench(*seats, live=True) as box:
        other = udp(src=C, dst=FAR)
        other.src = "02:00:00:00:00:09"
        assert (frames(box.send(other)), seen_by(box)) == ([bytes(other)], [])
        assert (len(box.send(udp(src=A, dst=FAR, dport=53))), seen_by(box)) == (
            1,
            ["a", "dns", "m"],
        )
        assert (box.send(udp(src=B, dst=FAR)), seen_by(box)) == ([], ["b", "m"])
        asking = Ether(src=other.src, dst="ff:ff:ff:ff:ff:ff") / ARP(
            psrc=C, pdst=FAR, hwsrc=other.src
        )
        for side in 0, 1:  # b drops its copy, which changes nothing
            assert (frames(box.send(asking, side)), seen_by(box)) == (
                [bytes(asking)],
                ["a", "b", "m"],
            )
        asking.psrc = B
        assert (box.send(asking), seen_by(box)) == ([], ["b"])


def test_a_shared_tile_has_fragments_and_errors_of_its_connections(tenant):
    with Bench(tenant("t", WITNESS, "udp dst port 6000"), live=True) as box:
        big = udp(b"x" * 3000)
        pieces = [ETHER / piece for piece in fragment(big[IP], 1000)]
        assert frames(out for piece in pieces for out in box.send(piece)) == frames(pieces)
        assert seen_by(box) == ["t"]
        for quoted, seen in (udp(), ["t"]), (udp(dport=1), []):
            error = ETHER / IP(src=FAR, dst=quoted[IP].src) / ICMP(type=3) / quoted[IP]
            assert (frames(box.send(error, 1)), seen_by(box)) == ([bytes(error)], seen)


@pytest.mark.parametrize("capture", tools.CAPTURES, ids=lambda path: path.name)
def test_a_reader_changes_no_byte_of_a_capture(capture, tenant, tmp_path):
    reader = tenant("t", "chain = Chain(FlowCounter())", "", Access.READ)
    outputs = tmp_path / "with", tmp_path / "without"
    for chain, output in zip([Chain(reader), Chain()], outputs, strict=True):
        middleclick.replay(chain, capture, output)
    assert outputs[0].read_bytes() == outputs[1].read_bytes()


@pytest.mark.parametrize("around", [(), (FlowCounter(),)], ids=["alone", "among stages"])
@pytest.mark.parametrize(
    "example", ["redact.py", "alert.py", "parental.py", "ttl.py", "balancer.click"]
)
def test_a_replay_gives_the_same_capture_and_events(example, around, tmp_path):
    path, results = tools.ROOT / "examples" / example, []
    files = [path.with_name(name) for name in ("parental.list", "ttl.c")]
    for part in load_chain(path), Tenant("t", path, "", access=Access.RESIZE, files=files):
        events, output = [], tmp_path / f"{len(results)}.pcap"
        middleclick.replay(
            Chain(*around, part), tools.ROOT / "traces/web.pcap", output, events=events.append
        )
        own = [
            {k: v for k, v in e.items() if k != "tenant"}
            for e in events
            if e["vnf"] != "FlowCounter"
        ]
        results.append((output.read_bytes(), own))
    assert results[0] == results[1]


SIMULATED = """
    import random, sys
    sys.path.append({tests!r})
    from support import campaign
    chain = campaign.random_chain(random.Random({seed}))[0]
"""


@pytest.mark.parametrize("seed", range(0, 30, 3))
def test_tenants_in_a_row_on_a_bad_network(seed, tenant):
    """Two random chains in processes, after one in the master."""
    tests = tools.ROOT / "tests"
    chains, models = zip(
        *(campaign.random_chain(random.Random(seed + n)) for n in range(3)), strict=True
    )
    if any("ip6" in (vnf.context.filter or "") for chain in chains for vnf in chain._items):
        tile = "ip6"
    else:
        tile = "tcp"
    seats = [
        tenant(f"t{n}", SIMULATED.format(tests=str(tests), seed=seed + n), tile, files=[tests])
        for n in (1, 2)
    ]

    def expect(data, from_client):
        for model in models if from_client else models[::-1]:
            data = model(data, from_client)
        return data

    def traffic(rng):
        return tuple(stream[:300] for stream in campaign.traffic(rng))

    tally = simulate(Chain(chains[0], *seats), traffic, seeds=range(20), expect=expect)
    assert tally.connections - tally.late == 20


def test_http_with_a_coding_and_a_regular_expression(tenant):
    body = """
        import re
        class Cats(StreamVNF):
            context, access = HTTP(), Access.RESIZE
            async def process(self, stream):
                async for match in stream.find(re.compile(rb"c[ao]t")):
                    match.replace(b"tiger")
        chain = Chain(Cats())
    """
    coded = gzip.compress(b"a cot")
    head = b"HTTP/1.1 200 OK\r\nContent-Encoding: gzip\r\nContent-Length: %d\r\n\r\n" % len(coded)
    turns = client(b"GET / HTTP/1.1\r\nHost: a\r\n\r\n"), server(head + coded)
    seat = tenant("t", body, "tcp port 8080")
    inside = converse(seat, *turns)
    assert inside.to_client == converse(load_chain(seat._file), *turns).to_client != head + coded


def test_the_packet_libraries_work(tenant):
    deed = "packet.payload = f'{packet.scapy()[2].dport} {packet.dpkt().data.data.sport}'.encode()"
    with Bench(tenant("t", on_word(deed), "udp")) as box:
        assert payloads(box.send(udp(b"now"))) == [b"6000 5000"]


def test_a_vnf_in_c_is_told_the_flows_id(tenant, tmp_path):
    (tmp_path / "id.c").write_text("""#include "middleclick_vnf.h"
static mc_verdict process(mc_call *call, mc_packet *p, void *state) {
    call->api->set_payload(call, p, &(char){'0' + p->frame.flow_id}, 1);
    return MC_PASS;
}
MC_EXPORT const mc_vnf_class id = {.abi = MC_VNF_ABI, .process = process};""")
    body = """
        class Id(NativeVNF):
            context, access, library, symbol = IP("udp"), Access.RESIZE, "id.c", "id"
        chain = Chain(Id())
    """
    with Bench(tenant("t", body, "udp port 6000", files=[tmp_path / "id.c"])) as box:
        sent = [udp(sport=1), udp(dport=9), udp(sport=2), answer(udp(sport=1)), udp(sport=2)]
        assert payloads(out for packet in sent for out in box.send(packet)) == [
            b"1",
            b"",
            b"2",
            b"1",
            b"2",
        ]


def test_a_tenant_among_the_masters_own_vnfs(tenant):
    chain = [
        Firewall(["drop udp dst port 9"]),
        stamping(tenant, "a", f"host {A}"),
        NAT("198.51.100.2"),
    ]
    with Bench(*chain, live=True) as box:
        assert box.send(udp(src=A, dst=FAR, dport=9)) == []
        (out,) = box.send(udp(src=A, dst=FAR))
        (back,) = box.send(answer(out), 1)
        assert (out[IP].src, back[IP].dst, *payloads([back])) == ("198.51.100.2", A, b"aa")
    both = Chain(Replace(b"cat", b"a cat"), tenant("t", TIGERS, "tcp"), Replace(b"tiger", b"lion"))
    assert feed(both, [b"c", b"at ca"]) == b"a lion ca"


def test_frames_of_64_kib_and_more_than_the_ring_holds(tenant):
    seats = (
        tenant("a", 'chain = Chain(Replace(b"cat", b"cat" * 4 * 10**6))', "tcp"),
        tenant("b", TIGERS, "tcp"),
    )
    assert feed(Chain(*seats), [b"x" * 59000 + b"cat"]) == b"x" * 59000 + b"tiger" * 4 * 10**6


def test_a_tenants_timers_run(tenant):
    body = 'vnf = Replace(b"cat", b"tiger"); vnf.hold_timeout = 2; chain = Chain(vnf)'
    with Script(tenant("t", body, "tcp"), live=True) as script:
        script.handshake().client(1, 1, b"ca")
        assert script.wait(1.9) == []
        assert script.wait(0.2) == [to_server(1, 1, b"ca")]


def test_the_file_is_not_run_in_the_master(tenant, tmp_path):
    seat = tenant("t", "import os; print('in', os.getpid()); raise SystemExit", "udp")
    assert middleclick.explain(Chain(seat))["tenants"][0]["name"] == "t"
    with pytest.raises(ChainError, match=r"tenant t did not load: .*t\.py:4: the file exits"):
        through(Chain(seat), [])


@pytest.mark.parametrize(
    ("body", "access", "message"),
    [
        (TIGERS, Access.WRITE, "Replace has Access.RESIZE, and the tenant is granted Access.WRITE"),
        ("chain = Chain(Tenant('x', __file__, 'udp'))", Access.READ, "cannot have tenants"),
        ("import os; os._exit(3)", Access.READ, "ended with status 3 as it loaded"),
        ("chain = Chain(Firewall('rules'))", Access.FILTER, "rules: Permission denied"),
    ],
)
def test_a_chain_that_does_not_load(body, access, message, tenant, tmp_path):
    (tmp_path / "rules").write_text("drop udp")
    with pytest.raises(ChainError, match=message):
        through(Chain(tenant("t", body, "udp", access)), [])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"name": "a b"}, "a tenant's name"),
        ({"chain_file": "nowhere.py"}, "nowhere.py does not exist"),
        ({"chain_file": "/"}, "is not a file"),
        ({"tile": None}, "either a tile"),
        ({"default": True}, "either a tile"),
        ({"tile": "tcp and udp"}, "no traffic can match"),
        ({"tile": "hots 1.2.3.4"}, "tenant t: "),
        ({"access": "READ"}, "access must be"),
        ({"cpu": 2}, "cpu must be from 0.05 to 1"),
        ({"memory": 256}, "memory must be"),
        ({"on_failure": "ajar"}, '"closed" or "open"'),
    ],
)
def test_wrong_arguments(arguments, message):
    with pytest.raises(ChainError, match=message):
        Tenant(**{"name": "t", "chain_file": __file__, "tile": "udp"} | arguments)


def test_wrong_chains():
    a, b = (Tenant(name, __file__, "udp") for name in "ab")
    defaults = [Tenant(name, __file__, default=True) for name in "ab"]
    for parts, message in (
        ((a, a), "two tenants named a"),
        ((a, FlowCounter(), b), "side by side"),
        ((Switch({"udp": [a]}),), "not in a Switch"),
        (defaults, "only one tenant can be the default"),
    ):
        with pytest.raises(ChainError, match=message):
            middleclick.explain(Chain(*parts))
    with pytest.raises(ChainError, match="needs one worker: each tenant"):
        middleclick.replay(Chain(a), tools.CAPTURES[0], workers=2)


def test_an_exception_in_a_tenants_vnf_reaches_the_test(tenant):
    body = """
        class Broken(StreamVNF):
            context = TCP()
            async def process(self, stream):
                1 / 0
        chain = Chain(Broken())
    """
    with pytest.raises(MiddleClickError, match="Broken failed in tenant t: ZeroDivisionError"):
        feed(tenant("t", body, "tcp"), [b"x"])


def test_the_command(chain_file, tmp_path):
    shutil.copy(tools.ROOT / "examples/redact.py", tmp_path / "theirs.py")
    path = chain_file(
        'chain = Chain(Tenant("alice", "theirs.py", tile="tcp", access=Access.RESIZE))'
    )
    assert (
        "shared      alice (RESIZE, fails closed): tcp" in tools.middleclick("explain", path).stdout
    )
    assert json.loads(tools.middleclick("explain", path, "--format=json").stdout)["tenants"]
    done = tools.middleclick(
        "replay", path, tools.ROOT / "traces/web.pcap", "--report", tmp_path / "r.html"
    )
    assert (done.returncode, "tenant alice: " in done.stderr, "edits: 0, drops" in done.stderr) == (
        0,
        True,
        False,
    )


def test_at_its_flow_limit_a_tenant_gives_up_handshakes_and_no_other_flow(tenant):
    with Bench(tenant("t", "chain = Chain()", "", memory=32 << 20), live=True) as box:
        assert len(box.send(udp())) == 1
        for port in range(1, 34_000):
            syn = build(Endpoint(CLIENT.mac, CLIENT.address, port), SERVER, Segment(0, 0, 2))
            assert len(box.push(syn, 0, box.now)) == 1
        assert box.engine.summary().tenants[0]["flows"] == 32_768
        datagram = bytearray(bytes(udp()))
        for port in range(1, 34_000):
            datagram[34:36] = port.to_bytes(2)
            box.push(bytes(datagram), 0, box.now)
        assert box.counters["dropped_no_flow"] == 33_999 - 32_768
        assert len(box.send(udp())) == 1
