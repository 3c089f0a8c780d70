"""Edited connections on simulated bad networks, and the simulator itself."""

import random

import pytest

from middleclick import Access, Chain, Limits
from middleclick.testing import Faults, SimulationError, simulate
from middleclick.testing._frames import Endpoint
from middleclick.vnfs import Replace, WordMatcher
from support import campaign, mutants, tshark
from support.script import SERVER, Script
from support.vnfs import vnf

pytestmark = pytest.mark.usefixtures("also_in_a_tenant")

CALM = Faults(loss=0.01, reordering=0.01, duplication=0.01, corruption=0.001, oddities=False)


@pytest.mark.parametrize("first", range(0, 5000, 1000))
def test_random_chains(first):
    tallies = [campaign.run(seeds) for seeds in campaign.groups(first, 1000)]
    assert sum(tally.connections - tally.late for tally in tallies) == 1000


def test_a_reader_sees_each_byte_once_while_every_frame_passes():
    seen = []

    async def process(self, stream):
        seen.append(b"".join([bytes(span) async for span in stream]))

    for seed in range(500):
        seen.clear()
        streams = campaign.traffic(random.Random(seed))
        tally = simulate(vnf(process, Access.READ), streams, seeds=[seed], expect=lambda d, _: d)
        assert tally.aborted or sorted(seen) == sorted(streams), seed


def test_a_stream_of_over_4_gib():
    block = bytes(range(256)) * 400 + b"cat"
    tally = simulate(Replace(b"cat", b"tiger"), (block, b""), seeds=[1], faults=CALM, repeat=43000)
    assert tally.frames > 2**32 // 9000


def test_an_insertion_of_10_mb():
    tally = simulate(
        Replace(b"cat", bytes(10**7)), (b"a cat!", b"cat"), seeds=range(8), faults=CALM
    )
    assert tally.connections == 8


def test_a_vnf_that_closes_delivers_nothing_from_its_match_on():
    streams = b"x" * 3000 + b"ATTACK" + b"y" * 3000, b"z" * 5000
    blocker = WordMatcher(b"ATTACK", mode="close")
    blocker.hold_timeout = 1e6
    assert simulate(blocker, streams).connections == 200


def test_a_failure_gives_its_seed_and_captures_and_repeats():
    async def process(self, stream):
        async for span in stream:  # the classic mistake: it depends on how the stream is cut
            span.replace(bytes(span).replace(b"cat", b"dog"))

    def attempt(seeds):
        with pytest.raises(SimulationError, match=r"seed \d+: .* got a wrong byte") as caught:
            simulate(vnf(process), (b"a cat " * 500, b""), seeds=seeds)
        files = [path.read_bytes() for path in caught.value.captures]
        assert len(tshark.fields(caught.value.captures[1], "tcp.len")) > 3
        for path in caught.value.captures:
            path.unlink()
        path.parent.rmdir()
        return caught.value.seed, files

    seed, files = attempt(range(100))
    assert attempt([seed]) == (seed, files)


def test_a_hang_is_a_failure():
    with pytest.raises(SimulationError, match="hangs") as caught:
        simulate(Chain(), (b"a", b"b"), faults=Faults(loss=1, oddities=False))
    for path in caught.value.captures:
        path.unlink()
    path.parent.rmdir()


@pytest.mark.parametrize("rule", mutants.MUTANTS)
def test_each_rules_mutant_still_fits_the_source(rule):
    path, old, _ = mutants.MUTANTS[rule]
    assert (mutants.ROOT / path).read_text().count(old) == 1


def stuff(tcp, port):
    """Fills the window of a connection whose receiver acknowledges nothing."""
    tcp.ends = Endpoint.of(1, "192.0.2.1", port), SERVER
    tcp.client(0, None, flags="S")
    tcp.server(0, 1, flags="S")
    most = 0
    for seq in range(1, 65535, 16000):
        tcp.box.push(tcp.frame(0, seq, 1, b"x" * 16000), 0, tcp.now)
        most = max(most, tcp.counters["bytes_buffered"])
    return most


def test_memory_with_thousandfold_growth_and_a_receiver_that_never_reads():
    limits = Limits()
    with Script(Replace(b"x", b"y" * 1000), live=True) as tcp:
        assert limits.stream_buffer < stuff(tcp, 1) < 4 * limits.stream_buffer
        assert max(stuff(tcp, port) for port in range(2, 10_001)) <= limits.total_buffer
        assert tcp.counters["tcp_connections"] == 10_000


def test_at_the_total_the_largest_connection_gives_way():
    limits = Limits(stream_buffer=1 << 20, total_buffer=5 << 20)
    with Script(Replace(b"x", b"y" * 1000), live=True, limits=limits) as tcp:
        tcp.handshake()
        for port in range(1, 25):
            stuff(tcp, port)
        assert tcp.counters["flows_lost"] == 1
        tcp.ends = Endpoint.of(1, "192.0.2.1", 49152), SERVER
        assert tcp.client(1, 1, b"ok")[0].data == b"ok"
