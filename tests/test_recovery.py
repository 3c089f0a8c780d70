"""Stopping, crashing and getting stuck."""

import contextlib
import os
import random
import signal
import socket
import subprocess
import threading
import time
from pathlib import Path

import pytest

from middleclick import Control
from support import live
from support.live import Line, carry, children, is_reset, until
from support.tools import COMMAND, need

TIGERS = 'chain = Chain(Replace(b"cat", b"tiger"))'
FRAGILE = """
    import ctypes

    class Fragile(PacketVNF):
        context = IP("udp")

        def process(self, batch):
            if batch[0].payload == b"crash":
                ctypes.string_at(0)
            while batch[0].payload == b"loop":
                pass

    chain = Chain(Fragile(), Replace(b"cat", b"tiger"))
"""


class Box:
    """A run that the test ends in its own way."""

    def __init__(self, lab, chain, *options):
        command = *COMMAND, "run", chain, "inside", "outside", f"--state={lab.state}", *options
        self.process = lab.box.start(*command, stderr=subprocess.PIPE, text=True)
        assert any(line.startswith("ready") for line in self.process.stderr)

    def kill(self):
        os.killpg(self.process.pid, signal.SIGKILL)
        self.process.stderr.read()


def poison(lab, word):
    next(live.sockets_in(lab, lab.client, kind=socket.SOCK_DGRAM)).sendto(
        word, (lab.server.ipv4, 9)
    )


@pytest.mark.parametrize("family", ["ipv4", "ipv6"])
@pytest.mark.parametrize("then", [TIGERS, "chain = Chain()"], ids=["same", "empty"])
def test_after_a_kill_shifted_connections_are_reset_and_others_go_on(
    then, family, lab, chain_file, io
):
    line, box = Line(lab, getattr(lab.server, family)), Box(lab, chain_file(TIGERS), f"--io={io}")
    shifted, plain, held = line.connect(), line.connect(), line.connect()
    assert (carry(shifted, b"a cat"), carry(plain, b"a dog")) == (b"a tiger", b"a dog")
    held[0].sendall(b"ca")  # the box acknowledges it, and the server never gets it
    until(lambda: Control(lab.state).stats()["counters"]["flows_dependent"] == 2)
    box.kill()
    with lab.wire(chain_file(then)) as successor:
        assert all(map(is_reset, [*shifted, *held]))
        assert carry(plain, b"a cat") == (b"a tiger" if then == TIGERS else b"a cat")
    assert "resetting 2 connections" in successor.log


def test_connections_behind_a_nat_are_reset_on_both_sides(lab, chain_file):
    chain = chain_file(
        'chain = Chain(Replace(b"cat", b"tiger"), NAT("192.0.2.99"), Replace(b"x", b"y"))'
    )
    line, box = Line(lab), Box(lab, chain)
    assert carry(ends := line.connect(), b"a cat") == b"a tiger"
    box.kill()
    with lab.wire(chain):
        assert all(map(is_reset, ends))


def test_lost_resets_let_no_wrong_byte_through(lab, chain_file):
    need("nft")
    line, box = Line(lab), Box(lab, chain_file(TIGERS))
    assert carry(ends := line.connect(), b"a cat") == b"a tiger"
    box.kill()
    deaf = b"table ip t { chain c { type filter hook input priority 0; tcp flags rst drop; }; }"
    for host in lab.client, lab.server:
        host.run("nft", "-f-", input=deaf)
    Box(lab, chain_file("chain = Chain()")).kill()
    with lab.wire(chain_file("chain = Chain()")):
        lab.client.run("nft", "flush", "ruleset")
        ends[0].sendall(b"0123456789\n")
        assert is_reset(ends[0])
        ends[1].setblocking(False)
        with pytest.raises(BlockingIOError):
            ends[1].recv(100)


@pytest.mark.parametrize("new", [b"tiger", b"CAT", b""])
@pytest.mark.parametrize("victim", ["box", "worker"])
def test_a_kill_in_mid_transfer_ends_in_a_reset_or_in_the_right_bytes(
    victim, new, lab, chain_file, io
):
    chain, rng = chain_file(f"chain = Chain(Replace(b'cat', {new}))"), random.Random(0)
    line, box, outcomes = Line(lab), Box(lab, chain, f"--io={io}"), []

    def send(end, data):
        with contextlib.suppress(ConnectionError), end:
            for at in range(0, len(data), 50_000):
                end.sendall(data[at : at + 50_000])
                time.sleep(0.01)

    def receive(end, expected, edited):
        got = bytearray()
        try:
            while piece := end.recv(1 << 20):
                got += piece
            outcomes.append((edited, "whole" if got == expected else "wrong"))
        except ConnectionResetError:
            outcomes.append((edited, "reset" if expected.startswith(got) else "wrong"))

    threads = []
    for word in [b"cat", b"dog"] * 2:
        data = b"".join(b"%d %s " % (rng.getrandbits(999), word) for _ in range(8000))
        client, server = line.connect()
        threads.append(threading.Thread(target=send, args=[client, data]))
        threads.append(
            threading.Thread(
                target=receive, args=[server, data.replace(b"cat", new), word == b"cat"]
            )
        )
    for thread in threads:
        thread.start()
    time.sleep(0.2)
    if victim == "box":
        box.kill()
        Box(lab, chain, f"--io={io}")
    else:
        os.kill(children(box.process.pid)[0], signal.SIGKILL)
    for thread in threads:
        thread.join()
    assert len(outcomes) == 4
    assert [how for _, how in outcomes if how == "wrong"] == []
    assert [how for edited, how in outcomes if not edited] == ["whole"] * 2


def test_sigterm_drains_and_then_resets_what_is_shifted(lab, chain_file):
    line, box = Line(lab), Box(lab, chain_file(TIGERS), "--drain=2")
    ending, lingering, plain = line.connect(), line.connect(), line.connect()
    assert carry(ending, b"cat") == carry(lingering, b"cat") == b"tiger"
    box.process.terminate()
    time.sleep(0.6)
    newcomer = next(live.sockets_in(lab, lab.client))
    newcomer.setblocking(False)
    newcomer.connect_ex((lab.server.ipv4, 7))
    assert carry(ending, b"a cat") == b"a tiger"
    ending[0].close()
    assert ending[1].recv(1) == b""
    assert all(map(is_reset, lingering))
    assert "dropped: draining" in box.process.stderr.read()
    assert box.process.wait() == 0
    with lab.wire(chain_file(TIGERS)):
        assert carry(plain, b"a cat") == b"a tiger"


def test_a_drain_ends_as_soon_as_nothing_depends_on_the_box(lab, chain_file):
    line, box = Line(lab), Box(lab, chain_file(TIGERS), "--drain=1000")
    assert carry(ends := line.connect(), b"cat") == b"tiger"
    box.process.terminate()
    for end in ends:
        end.close()
    assert box.process.wait(20) == 0
    assert not Path(lab.state).exists()


@pytest.mark.parametrize("io", ["packet", "xdp", "packet 2"], indirect=True)
@pytest.mark.parametrize(
    ("word", "named"),
    [(b"loop", "was stuck for 1 s in Fragile"), (b"crash", "(Segmentation fault) in Fragile")],
)
def test_a_failed_worker_is_named_and_replaced(word, named, lab, chain_file, io):
    line = Line(lab)
    with lab.wire(chain_file(FRAGILE), "--patience=1") as box:
        plain = line.connect()
        assert carry(plain, b"a dog") == b"a dog"
        before = Control(lab.state).stats()["counters"]["frames_in"]
        poison(lab, word)
        until(lambda: named in box.log)
        assert carry(plain, b"a cat" * 50_000) == b"a tiger" * 50_000
        counters = Control(lab.state).stats()["counters"]
        assert counters["worker_failures"] == 1 and counters["frames_in"] >= before
    assert word == b"crash" or "in process" in box.log


@pytest.mark.parametrize("policy", ["open", "closed"])
def test_a_worker_that_keeps_failing_waits_and_meanwhile_the_policy_holds(policy, lab, chain_file):
    line = Line(lab)
    with lab.wire(chain_file(FRAGILE), f"--on-failure={policy}") as box:
        control = Control(lab.state)
        for failures in 1, 2, 3:
            until(lambda: control.stats()["workers"][0]["state"] == "forwarding")
            assert carry(shifted := line.connect(), b"cat") == b"tiger"
            poison(lab, b"crash")
            until(lambda n=failures: control.stats()["counters"]["worker_failures"] == n)
        assert "it is replaced in 2 s" in box.log
        assert carry(ends := line.connect(), b"cat") == (b"cat" if policy == "open" else b"tiger")
        assert all(map(is_reset, shifted))
        until(lambda: control.stats()["workers"][0]["state"] == "forwarding")
        assert carry(ends, b"cat") == b"tiger"


def test_workers_end_with_the_supervisor(lab, chain_file):
    box = Box(lab, chain_file("chain = Chain()"), "--workers=2")
    assert len(children(box.process.pid)) == 2
    box.process.kill()
    assert box.process.stderr.read() == ""  # which they all hold open


def test_two_boxes_cannot_share_a_state_folder(lab, chain_file):
    with lab.wire(chain := chain_file("chain = Chain()")):
        second = lab.box.run(
            *COMMAND, "run", chain, "inside", "outside", f"--state={lab.state}", check=False
        )
        assert b"another box is running" in second.stderr
        assert Control(lab.state).stats()["workers"][0]["state"] == "forwarding"


IN_PROCESS = """
import sys, threading
from middleclick import Chain, run
from middleclick.vnfs import Replace
stop = threading.Event()
threading.Thread(target=lambda: (sys.stdin.read(), stop.set())).start()
chain = Chain(Replace(b"cat", b"tiger"))
summary = run(chain, "inside", "outside", stop=stop, drain=0, ready=lambda: print(flush=True))
print(summary.counters["edits"])
"""


def test_run_forwards_in_the_process_of_its_caller(lab):
    line = Line(lab)
    box = lab.box.start(COMMAND[0], "-c", IN_PROCESS, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    box.stdout.readline()
    assert carry(ends := line.connect(), b"cat") == b"tiger"
    assert box.communicate(timeout=20)[0] == b"1\n"
    assert all(map(is_reset, ends))
