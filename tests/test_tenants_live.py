"""Tenants on a wire between real TCP stacks, and `ctl tenant`."""

import json
import os
import signal
import socket
import time
from pathlib import Path

import pytest

from middleclick import Access, Control, MiddleClickError
from support import live, peer, tools
from support.live import Line, carry, is_reset, until
from support.tenants import RING, STAMP, TIGERS, WITNESS, on_word

LIONS = TIGERS.replace("tiger", "lion")


@pytest.fixture
def master(chain_file):
    """Writes a master's chain file from its tenants."""

    def write(*tenants):
        arguments = [t._arguments() | {"access": t.access} for t in tenants]
        calls = (
            ", ".join(
                f"{k}={'Access.' + v.name if k == 'access' else repr(v)}" for k, v in a.items()
            )
            for a in arguments
        )
        return chain_file(f"chain = Chain({', '.join(f'Tenant({call})' for call in calls)})")

    return write


def named(box, name):
    return next(tenant for tenant in box.tenants() if tenant["name"] == name)


class Datagrams:
    def __init__(self, lab):
        self._lab, self._servers = lab, live.sockets_in(lab, lab.server, kind=socket.SOCK_DGRAM)
        self._client = next(live.sockets_in(lab, lab.client, kind=socket.SOCK_DGRAM))
        self._ports = {}

    def send(self, port, data):
        if port not in self._ports:
            self._ports[port] = next(self._servers)
            self._ports[port].bind(("", port))
        self._client.sendto(data, (self._lab.server.ipv4, port))

    def carry(self, port, data, seconds=20):
        """What arrives, or None."""
        self.send(port, data)
        self._ports[port].settimeout(seconds)
        try:
            return self._ports[port].recv(9000)
        except TimeoutError:
            return None


@pytest.mark.parametrize(
    ("lab", "io", "blocks", "size"),
    [(0, "packet", 50, 10**6), (0, "xdp", 10, 10**6), (0.02, "packet", 1, 500_000)],
    indirect=["lab", "io"],
)
def test_a_transfer_through_two_editors_arrives_exact(lab, io, blocks, size, tenant, master):
    def editor(name, old, new, tile):
        return tenant(
            name, f"r = Replace({old}, {new}); r.hold_timeout = 300; chain = Chain(r)", tile
        )

    seats = (
        editor("own", peer.WORD, b"[removed]" * 20, f"host {lab.client.ipv4}"),
        editor("shared", b"\1\2", b"", f"tcp dst port {peer.PORT}"),
        tenant("reader", "chain = Chain(FlowCounter())", "", Access.READ),
    )
    with lab.wire(master(*seats)):
        live.transfer(
            lab,
            lab.server.ipv4,
            blocks,
            lambda d: d.replace(peer.WORD, b"[removed]" * 20).replace(b"\1\2", b""),
            size,
        )
        assert [t["frames"]["refused"] + t["failures"] for t in Control(lab.state).tenants()] == [
            0
        ] * 3


def test_a_tenant_sends_unprompted(lab, tenant, master):
    body = 'vnf = Replace(b"cat", b"tiger"); vnf.hold_timeout = 0.3; chain = Chain(vnf)'
    with lab.wire(master(tenant("t", body, "tcp"))):
        client, server = Line(lab).connect()
        client.send(b"ca")  # the tenant acknowledges it, so nothing more comes
        assert server.recv(2, socket.MSG_WAITALL) == b"ca"


def test_add_replace_and_remove(lab, chain_file):
    tigers, lions = chain_file(TIGERS, "tigers.py"), chain_file(LIONS, "lions.py")

    def ctl(*words, status=0):
        done = tools.middleclick("ctl", "tenant", *words, "--state", lab.state)
        assert done.returncode == status, done.stderr
        return done.stdout + done.stderr

    with lab.wire(chain_file("chain = Chain()"), "--events", f"{lab.folder}/events"):
        line, box = Line(lab), Control(lab.state)
        assert carry(line.connect(), b"cat") == b"cat"
        ctl("add", "alice", tigers, "--tile", f"host {lab.client.ipv4}", "--access", "resize")
        assert carry(first := line.connect(), b"cat") == b"tiger"
        assert "already" in ctl("add", "alice", tigers, "--tile", "tcp", status=2)
        assert "granted Access.READ" in ctl("add", "bob", tigers, "--tile", "tcp", status=1)
        assert "there is no tenant 'bob'" in ctl("remove", "bob", status=2)
        assert "broken.py:4" in ctl("replace", "alice", chain_file("(", "broken.py"), status=1)
        assert ctl("list").splitlines()[1].split()[:4] == ["alice", "forwarding", "RESIZE", "own"]

        ctl("replace", "alice", lions)
        box.reload()  # the file does not name alice, so she stays
        assert (carry(first, b"cat"), carry(second := line.connect(), b"cat")) == (
            b"tiger",
            b"lion",
        )
        pid = json.loads(ctl("list", "--format=json"))[0]["pid"]

        ctl("remove", "alice")
        assert all(is_reset(end) for end in (*first, *second))
        assert (carry(line.connect(), b"cat"), box.tenants()) == (b"cat", [])
        until(lambda: not os.path.exists(f"/proc/{pid}"))
    events = [
        json.loads(line)["event"] for line in Path(lab.folder, "events").read_text().splitlines()
    ]
    assert events == ["tenant_added", "tenant_replaced", "reloaded", "tenant_removed"]


def test_a_reload_restarts_only_the_tenants_that_have_changed(lab, tenant, master):
    same, gone = tenant("same", TIGERS, "tcp"), tenant("gone", STAMP % b"g", "udp port 2")
    with lab.wire(master(same, gone, tenant("edited", STAMP % b"1", "udp port 1"))):
        box, udp, ends = Control(lab.state), Datagrams(lab), Line(lab).connect()
        before = carry(ends, b"cat"), udp.carry(1, b""), udp.carry(2, b"")
        pid = named(box, "same")["pid"]
        master(same, tenant("edited", STAMP % b"22", "udp port 1"))
        box.reload()
        until(lambda: udp.carry(1, b"", 1) == b"22")
        assert (*before, carry(ends, b"cat"), udp.carry(2, b"")) == (
            b"tiger",
            b"1",
            b"g",
            b"tiger",
            b"",
        )
        assert named(box, "same")["pid"] == pid


def test_a_device_that_gets_a_tile_leaves_the_default_without_a_wrong_byte(lab, tenant, master):
    with lab.wire(master(tenant("portal", TIGERS, default=True))):
        line = Line(lab)
        assert carry(ends := line.connect(), b"cat") == b"tiger"
        Control(lab.state).add_tenant(tenant("known", LIONS, f"host {lab.client.ipv4}"))
        ends[0].send(b"more")
        assert all(map(is_reset, ends))
        assert carry(line.connect(), b"cat") == b"lion"


@pytest.mark.parametrize("victim", ["tenant", "nursery", "worker"])
def test_after_a_crash_edited_connections_are_reset_and_new_ones_work(victim, lab, tenant, master):
    with lab.wire(master(tenant("t", TIGERS, "tcp", on_failure="open"))):
        line, box = Line(lab), Control(lab.state)
        assert carry(ends := line.connect(), b"cat") == b"tiger"
        worker, old = box.stats()["workers"][0]["pid"], named(box, "t")["pid"]
        os.kill(
            {"tenant": old, "nursery": live.children(worker)[0], "worker": worker}[victim],
            signal.SIGKILL,
        )
        assert all(map(is_reset, ends))
        until(lambda: box.stats()["workers"][0]["state"] == "forwarding")
        until(lambda: named(box, "t")["pid"] not in (None, old))
        assert carry(line.connect(), b"cat") == b"tiger"


def test_a_stop_resets_what_depends_on_a_tenant_and_ends_its_sessions(lab, tenant, master):
    seat = tenant("t", TIGERS.replace("Chain(", "Chain(FlowCounter(), "), "tcp")
    with lab.wire(master(seat), "--events", f"{lab.folder}/events"):
        assert carry(ends := Line(lab).connect(), b"cat") == b"tiger"
        box = Control(lab.state)
        until(lambda: box.stats()["counters"]["flows_dependent"] == 1)
        pid = named(box, "t")["pid"]
    assert all(map(is_reset, ends))
    assert json.loads(Path(lab.folder, "events").read_text().splitlines()[0])["tenant"] == "t"
    until(lambda: not os.path.exists(f"/proc/{pid}/exe"))


HOARD = """
    def hoard():
        return [bytearray(b"x") * 10**6 for _ in range(10**4)]
"""
DEEDS = {
    "loops": "while True: pass",
    "scribbles": "while True: ring[:] = os.urandom(len(ring)); os.write(bell, b'x')",
    "hoards": "with contextlib.suppress(MemoryError): hoard()\n                os.abort()",
    "chatters": "while True: self.emit('noise'); print('noise')",
}


def test_neighbours_are_served_while_tenants_misbehave(lab, tenant, master):
    rogues = [
        tenant(name, on_word(deed, RING + HOARD), f"udp port {port}", patience=3, memory=64 << 20)
        for port, (name, deed) in enumerate(DEEDS.items(), 1)
    ]
    seats = *rogues, tenant("good", TIGERS, "tcp"), tenant("broken", "(", "udp port 9")
    with lab.wire(master(*seats), "--events", os.devnull) as running:
        box, udp, ends = Control(lab.state), Datagrams(lab), Line(lab).connect()
        for port in range(1, 5):
            udp.send(port, b"now")
        for _ in range(6000):  # more than the ring of the one that loops can hold
            udp.send(1, bytes(1400))

        def all_have_failed():
            assert carry(ends, b"cat") == b"tiger"
            return all(named(box, name)["failures"] for name in DEEDS)

        until(all_have_failed, 60)
        for port in range(1, 5):
            until(lambda port=port: udp.carry(port, b"ok", 0.2) == b"ok")
        counters = box.stats()["counters"]
        assert counters["dropped_tenant_full"] and counters["events_lost"]
        assert (named(box, "good")["failures"], counters["worker_failures"]) == (0, 0)
        assert (udp.carry(9, b"", 0.2), "tenant broken did not load" in running.log) == (None, True)
        assert "logs too much" in running.log and len(running.log) < 200_000


def test_the_share_of_the_cpu(lab, tenant, master):
    with lab.wire(master(tenant("t", on_word("while True: pass"), "udp", cpu=0.2, patience=100))):
        clock = ~named(Control(lab.state), "t")["pid"] << 3 | 2
        Datagrams(lab).send(1, b"now")
        started, used = time.monotonic(), time.clock_gettime(clock)
        until(lambda: time.clock_gettime(clock) - used > 0.3)
        assert 0.3 / (time.monotonic() - started) < 0.4


def test_a_monitor_port_has_readers_only(lab, tenant, master):
    command = *tools.COMMAND, "run", master(tenant("t", WITNESS, "arp", Access.READ)), "inside"
    lab.box.start(*command, "--state", lab.state)
    until(lambda: os.path.exists(f"{lab.state}/control"))
    box = Control(lab.state)
    until(lambda: box.stats()["workers"][0]["state"] == "forwarding")
    Datagrams(lab).send(1, b"")
    until(lambda: named(box, "t")["reported"].get("events"))
    with pytest.raises(MiddleClickError, match="can only have READ"):
        box.add_tenant(tenant("u", TIGERS, "tcp"))
