"""Several boxes behind one Open vSwitch, between real TCP stacks."""

import hashlib
import http.client
import os
import signal
import socket
import struct
import sys
import threading
from pathlib import Path

import pytest

from middleclick._bench.boxes import NGINX
from support import origin, services
from support.live import Line, carry, is_reset, sockets_in, until
from support.tools import need

TIGERS = 'chain = Chain(Replace(b"cat", b"tiger"))'
PUBLIC = {"192.0.2.2": "192.0.2.99", "2001:db8::2": "2001:db8::99"}


def start(switch, chain, numbers, *options):
    boxes = {number: switch.run(chain, *options, host=number) for number in numbers}
    switch.apply(chain, numbers)
    switch.await_states(*["ready"] * len(numbers))
    return boxes


def ports_of(box):
    """The client ports of its open connections."""
    flows = [flow["flow"] for flow in box.control.flows(1000) if flow["state"] == "open"]
    return {int(flow.split()[1].rpartition(":")[2]) for flow in flows if flow.startswith("tcp")}


def port(end):
    return end.getsockname()[1]


def spread(line, boxes):
    """Edited connections, by their box. Each box has at least two."""
    made = []
    while True:
        made += [line.connect() for _ in range(8)]
        assert all(carry(ends, b"a cat") == b"a tiger" for ends in made[-8:])
        has = {number: ports_of(box) for number, box in boxes.items()}
        found = {n: [ends for ends in made if port(ends[0]) in has[n]] for n in boxes}
        assert sum(map(len, found.values())) == len(made) < 100
        if all(len(own) > 1 for own in found.values()):
            return found


class Download(threading.Thread):
    """Reads slowly until it is told to finish."""

    def __init__(self, lab, clients):
        super().__init__(daemon=True)
        self.finish, self.body, self.error = threading.Event(), bytearray(), None
        self._connection = http.client.HTTPConnection(lab.server.ipv4)
        self._connection.sock = next(clients)
        self._connection.sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 32768)
        self._connection.sock.connect((lab.server.ipv4, 80))
        self.port = port(self._connection.sock)
        self._connection.request("GET", "/page")
        self._response = self._connection.getresponse()
        self.start()

    def run(self):
        try:
            while piece := self._response.read(2000):
                self.body += piece
                if len(self.body) > 1_000_000:
                    self.finish.wait(200)
                self.finish.wait(0.05)
        except OSError as error:
            self.error = error


def test_downloads_are_exact_while_boxes_are_added_drained_and_killed(lab, switch, chain_file):
    need("nginx", "curl")
    page = origin.text(1_500_000)
    edited = page.replace(b"cat", b"tiger")
    Path(lab.folder, "page").write_bytes(page)
    site = "server { listen 80 sndbuf=65536; root .; send_timeout 300; }"
    Path(lab.folder, "nginx.conf").write_text(NGINX.format(name="nginx", site=site))
    lab.server.start("nginx", "-e", "stderr", "-p", lab.folder, "-c", "nginx.conf")
    lab.server.wait_for_port(80)
    chain = chain_file('chain = Chain(Replace(b"cat", b"tiger").on(HTTP("port 80")))')
    boxes, clients = start(switch, chain, [1, 2]), sockets_in(lab, lab.client)
    on = {1: [], 2: [], 3: []}

    def begin(until_on):
        """Starts downloads until each of these boxes has a new one, and no other has."""
        fresh = set()
        while fresh != until_on:
            download = Download(lab, clients)
            (number,) = (n for n, box in boxes.items() if download.port in ports_of(box))
            assert number in until_on and len(on[number]) < 40
            on[number].append(download)
            fresh.add(number)

    begin({1, 2})
    boxes[3] = switch.run(chain, host=3)
    switch.apply(chain, [1, 2, 3])
    switch.await_states("ready", "ready", "ready")
    begin({1, 2, 3})

    switch.apply(chain, [1, 2, 3], draining=[1])
    switch.await_states("draining", "ready", "ready")
    for _ in range(3):
        begin({2, 3})
    assert switch.boxes()[1]["flows"] == len(on[1])

    boxes.pop(2).kill()
    switch.await_states("draining", "down", "ready")
    for _ in range(3):
        begin({3})
    for number, downloads in on.items():
        for download in downloads:
            download.finish.set()
            download.join(60)
            assert not download.is_alive()
            if number == 2:
                assert isinstance(download.error, ConnectionResetError)
                assert edited.startswith(download.body)
            else:
                assert download.error is None
                assert hashlib.sha1(download.body).digest() == hashlib.sha1(edited).digest()
            download._connection.close()

    until(lambda: switch.boxes()[1]["flows"] == 0)
    boxes[1].stop()
    switch.apply(chain, [3])
    url = f"http://{lab.server.ipv4}/page"
    assert lab.client.run("curl", "-sS", "-m60", "--noproxy", "*", url).stdout == edited


@pytest.mark.parametrize("address", PUBLIC)
def test_both_ends_of_a_dead_box_s_connection_are_reset(address, lab, switch, chain_file):
    chain = chain_file(TIGERS)
    boxes = start(switch, chain, [1, 2])
    on = spread(Line(lab, address), boxes)
    boxes[2].kill()
    switch.await_states("ready", "down")
    talking, *idle = on[2]
    talking[0].sendall(b"a cat\n")
    assert is_reset(talking[0]) and is_reset(talking[1])
    switch.apply(chain, [1])
    assert all(is_reset(end) for ends in idle for end in ends)
    assert all(carry(ends, b"a cat") == b"a tiger" for ends in on[1])


def test_a_lone_box_keeps_its_connections_when_it_becomes_a_pool(lab, switch, chain_file):
    chain, line = chain_file(TIGERS), Line(lab)
    switch.apply(chain)
    boxes = {1: switch.run(chain).agreed(), 2: switch.run(chain, host=2)}
    before = spread(line, {1: boxes[1]})[1] + spread(line, {1: boxes[1]})[1]
    for _ in range(2):
        switch.apply(chain, [1, 2])
    assert carry(before[0], b"a cat") == b"a tiger"
    switch.await_states("ready", "ready")
    spread(line, boxes)
    assert all(carry(ends, b"a cat") == b"a tiger" for ends in before)


def test_no_box_takes_up_another_s_connection_when_the_pins_are_lost(lab, switch, chain_file):
    """Nor if the ports suggest that the server is the client, as the higher is the server's."""
    chain = chain_file('chain = Chain(Replace(b"cat", b"tiger").on(TCP("dst port 65000")))')
    boxes = start(switch, chain, [1, 2])
    on = spread(Line(lab, port=65000), boxes)
    switch.bridge.remove()
    switch.apply(chain, [1])
    switch.await_states("ready")
    for ends in on[2]:
        ends[0].sendall(b"a cat\n")
        assert is_reset(ends[0])
        ends[1].sendall(b"a cat\n")
        assert is_reset(ends[1])
    assert all(carry(ends, b"a cat") == b"a tiger" for ends in on[1])


def test_a_box_that_is_told_to_stop_gets_no_new_flows(lab, switch, chain_file):
    boxes, line = start(switch, chain_file(TIGERS), [1, 2], "--drain=100"), Line(lab)
    on = spread(line, boxes)
    boxes[1].process.terminate()
    switch.await_states("draining", "ready")
    spread(line, {2: boxes[2]})
    for ends in on[1]:
        assert carry(ends, b"a cat") == b"a tiger"
        for end in ends:
            end.close()
    assert boxes[1].process.wait(30) == 0


def test_connections_that_end_by_a_reset_are_not_waited_for(lab, switch, chain_file):
    on = spread(Line(lab), start(switch, chain_file(TIGERS), [1]))
    assert switch.boxes()[1]["flows"] == len(on[1])
    for number, ends in enumerate(on[1]):
        ends[number % 2].setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        ends[number % 2].close()
        assert is_reset(ends[not number % 2])
    until(lambda: switch.boxes()[1]["flows"] == 0)


def test_a_worker_that_fails_open_lets_nothing_of_a_pool_through(lab, switch, chain_file):
    chain = chain_file("chain = Chain(FlowCounter().on(UDP()))")
    box = start(switch, chain, [1], "--on-failure=open")[1]
    sender, listener = (
        next(sockets_in(lab, host, kind=socket.SOCK_DGRAM)) for host in (lab.client, lab.server)
    )
    listener.bind(("", 7))

    def worker(state):
        until(lambda: box.control.stats()["workers"][0]["state"] == state)
        return box.control.stats()["workers"][0]["pid"]

    for failures in 1, 2, 3, 4:  # the last brings a pause of 4 s
        os.kill(worker("forwarding"), signal.SIGKILL)
        until(lambda n=failures: box.counters["worker_failures"] == n)
    worker("bypass")
    before = box.counters["dropped_on_receive"]
    sender.sendto(b"early", (lab.server.ipv4, 7))
    until(lambda: box.counters["dropped_on_receive"] > before)
    worker("forwarding")
    switch.await_states("ready")
    sender.sendto(b"late", (lab.server.ipv4, 7))
    assert listener.recv(9) == b"late"


def serve(lab, *addresses):
    lab.server.start(sys.executable, services.__file__, "serve", *addresses)
    lab.server.wait_for_port(80)


@pytest.mark.parametrize(("server", "workers"), [("192.0.2.2", 1), ("2001:db8::2", 2)])
def test_boxes_share_the_address_of_a_nat(server, workers, lab, switch, chain_file):
    need("ping")
    public, family = PUBLIC[server], socket.AF_INET6 if ":" in server else socket.AF_INET
    chain = chain_file(f"chain = Chain(Replace(b'cat', b'tiger'), NAT({public!r}))")
    boxes, line = start(switch, chain, [1, 2, 3], f"--workers={workers}"), Line(lab, server)
    on = spread(line, boxes)
    for number, own in on.items():
        outside = [ends[1].getpeername() for ends in own]
        assert {(peer[0], peer[1] // 2 % 8 + 1) for peer in outside} == {(public, number)}

    # Fragments, errors and the answers to pings show the switch no port.
    serve(lab, server)
    for limit in "ipv4/icmp_ratelimit", "ipv6/icmp/ratelimit":
        lab.server.run("tee", f"/proc/sys/net/{limit}", input=b"0")
    datagrams = sockets_in(lab, lab.client, family, socket.SOCK_DGRAM)
    for size in [10, 5000] * 8:
        asker = next(datagrams)
        asker.connect((server, 7))
        asker.send(b"x" * size)
        assert asker.recv(9000) == public.encode() + b" " + b"x" * size
        asker.connect((server, 9))
        asker.send(b"x")
        with pytest.raises(ConnectionRefusedError):
            asker.recv(9)
        if size == 10:
            lab.client.run("ping", "-c1", "-w10", "-s3000", server)

    boxes[3].kill()
    switch.apply(chain, [1, 2])
    assert all(is_reset(end) for ends in on[3] for end in ends)
    assert all(carry(ends, b"a cat") == b"a tiger" for ends in on[1] + on[2])


def test_each_box_of_a_routing_nat_finds_the_router(lab, switch, chain_file):
    lab.server._ip("address flush dev eth0", "address add 198.51.100.1/24 dev eth0")
    lab.client._ip("route add default via 192.0.2.254")
    nat = 'NAT("198.51.100.99/24", gateway="192.0.2.254", filtering="anyone")'
    chain = chain_file(f"chain = Chain(Replace(b'cat', b'tiger'), {nat})")
    boxes = start(switch, chain, [1, 2, 3])
    spread(Line(lab, "198.51.100.1"), boxes)

    # No pin leads to a mapped port from a new peer.
    known, stranger = (next(sockets_in(lab, lab.server, kind=socket.SOCK_DGRAM)) for _ in "ab")
    known.bind(("", 7))
    for asker, _ in zip(
        sockets_in(lab, lab.client, kind=socket.SOCK_DGRAM), range(12), strict=False
    ):
        asker.sendto(b"x", ("198.51.100.1", 7))
        stranger.sendto(b"hello", known.recvfrom(9)[1])
        assert asker.recv(9) == b"hello"


@pytest.mark.parametrize("source", [None, "192.0.2.254/24"])
def test_a_load_balancer_in_a_pool(source, lab, switch, chain_file):
    balancer = f'LoadBalancer("192.0.2.80", ["192.0.2.2"], source={source!r})'
    chain = chain_file(f"chain = Chain(Replace(b'cat', b'tiger'), {balancer})")
    on = spread(Line(lab, "192.0.2.80"), start(switch, chain, [1, 2]))
    for number, own in on.items() if source else ():
        assert {ends[1].getpeername()[1] // 2 % 8 + 1 for ends in own} == {number}


def test_a_listed_key_keeps_a_host_on_one_box(lab, switch, chain_file):
    chain = chain_file('chain = Chain(FlowCounter(session=("ip.src",)).on(IP("udp")))')
    boxes = start(switch, chain, [1, 2])
    senders = sockets_in(lab, lab.client, kind=socket.SOCK_DGRAM)
    listener = next(sockets_in(lab, lab.server, kind=socket.SOCK_DGRAM))
    listener.bind(("", 7))
    hosts = [f"192.0.2.{n}" for n in range(10, 30)]
    lab.client._ip(*(f"address add {host}/24 dev eth0" for host in hosts))
    lab.server._ip(*(f"address add 192.0.2.{n}/24 dev eth0" for n in range(40, 44)))
    for host in hosts:
        for n in range(40, 44):
            (sender := next(senders)).bind((host, 0))
            sender.sendto(b"x", (f"192.0.2.{n}", 7))
            assert listener.recv(9) == b"x"
    counts = []
    for box in boxes.values():
        box.stop()
        counts.append([event["packets"] for event in box.events if "packets" in event])
    assert all(counts) and counts[0] + counts[1] == [4] * len(hosts)
