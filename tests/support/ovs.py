"""Open vSwitch with the userspace datapath, in place of a lab's box.

client -- 1 [switch] 2 -- server
          3, 4: host 1    5, 6: host 2    ...
"""

import itertools
import json
import os
import select
import signal
import socket
import struct
from pathlib import Path

from middleclick import Bridge, Control, Wiring, load_chain
from middleclick.testing._lab import Host
from support.live import sockets_in, until
from support.tools import missing, need

_SOL_PACKET, _PACKET_AUXDATA, _PACKET_IGNORE_OUTGOING = 263, 8, 23
_VLAN_VALID, _ALL = 0x10, 3


def _plain(host, name, mtu):
    """The userspace datapath neither finishes checksums nor cuts up segments."""
    host.run("ethtool", "-K", name, "tx", "off", "gso", "off", "gro", "off")
    host._ip(f"link set {name} mtu {mtu} up")


class Running:
    def __init__(self, lab, host, chain_file, options):
        self.state = Path(lab.folder, f"state-{os.urandom(4).hex()}")
        self._events = self.state.with_suffix(".json")
        own = "--trust-tags", "--drain=0", f"--state={self.state}", f"--events={self._events}"
        self._running = lab._run_on(host, chain_file, *own, *options)
        self.process, self.control = self._running.process, Control(self.state)

    @property
    def log(self):
        return self._running.log

    @property
    def events(self):
        return [json.loads(line) for line in self._events.read_text().split("\n")[:-1]]

    def verdict(self):
        """What it last made of the switch's answers."""
        states = [event["state"] for event in self.events if event["event"] == "switch"]
        return states[-1] if states else None

    def agreed(self):
        until(lambda: self.verdict() == "agrees")
        return self

    @property
    def counters(self):
        return self.control.stats()["counters"]

    def stop(self):
        self.process.terminate()
        assert self.process.wait(30) == 0, self.log

    def kill(self):
        os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()


class Switch:
    def __init__(self, lab):
        need("ovs-vswitchd", "ovsdb-server", "ovsdb-tool", "ovs-vsctl", "ovs-ofctl", "ethtool")
        if not os.access("/dev/net/tun", os.W_OK):
            missing("the userspace datapath needs /dev/net/tun")
        self.lab, self.hosts = lab, {}
        self.folder = Path(lab.folder, "ovs")
        self.folder.mkdir()
        names = "OVS_RUNDIR", "OVS_LOGDIR", "OVS_DBDIR", "OVS_SYSCONFDIR"
        self.environment = os.environ | dict.fromkeys(names, str(self.folder))
        self.address = f"unix:{self.folder}/br0.mgmt"
        self.bridge = Bridge(self.address)
        self.tool("ovsdb-tool", "create")
        self._start("ovsdb-server", f"--remote=punix:{self.folder}/db.sock")
        until((self.folder / "db.sock").exists)
        self.tool("ovs-vsctl", "--no-wait", "init")
        self.daemon = self._start("ovs-vswitchd", "--disable-system")
        self.vsctl("add-br br0 -- set bridge br0 datapath_type=netdev fail_mode=secure")
        for number, name, host in (1, "inside", lab.client), (2, "outside", lab.server):
            _plain(host, "eth0", 1500)
            self._plug(name, number)

    def _start(self, *command):
        options = "-vconsole:off", "-vsyslog:off", "--pidfile", "--log-file"
        return self.lab.box.start(*command, *options, env=self.environment)

    def tool(self, *command, **options):
        return self.lab.box.run(*command, env=self.environment, text=True, **options).stdout

    def vsctl(self, words):
        return self.tool("ovs-vsctl", "--timeout=30", *words.split())

    def ofctl(self, action, *arguments, **options):
        return self.tool("ovs-ofctl", "-OOpenFlow13", action, "br0", *arguments, **options)

    def rules(self):
        return sorted(self.ofctl("dump-flows", "--no-stats").splitlines())

    def settle(self):
        """Waits until its cache has nothing of earlier rules."""
        self.tool("ovs-appctl", "revalidator/purge")

    def _plug(self, name, number):
        _plain(self.lab.box, name, 1504)
        self.vsctl(f"add-port br0 {name} -- set interface {name} ofport_request={number}")

    def ports(self, number):
        """Those of a host, which is made when first asked for."""
        ports = 2 * number + 1, 2 * number + 2
        if number not in self.hosts:
            host = self.hosts[number] = Host(self.lab)
            for name, port in zip(("inside", "outside"), ports, strict=True):
                host._link(name, self.lab.box, f"{name}{number}")
                _plain(host, name, 1504)
                self.lab.box._ip(f"link set {name}{number} addrgenmode none")
                self._plug(f"{name}{number}", port)
        return ports

    def apply(self, chain_file, pool=None, forget=False, **options):
        """For host 1 alone, or for a pool of hosts by their numbers."""
        boxes = {number: self.ports(number) for number in pool} if pool else self.ports(1)
        self.bridge.apply(load_chain(chain_file), Wiring(1, 2, boxes, **options), forget=forget)

    def run(self, chain_file, *options, host=1):
        self.ports(host)
        return Running(self.lab, self.hosts[host], chain_file, options)

    def boxes(self):
        return {box["number"]: box for box in self.bridge.status()[0]["boxes"]}

    def await_states(self, *states):
        until(lambda: tuple(box["state"] for box in self.boxes().values()) == states)
        self.settle()


class Taps:
    """Sends frames from the client (side 0) and the server, and collects those whose source is one
    of `sources` or that are barriers. A chain must have a VNF on barriers, and let them pass."""

    BARRIER = "ether proto 0x88b6"

    def __init__(self, lab, sources):
        self._sources, self._numbers = sources, itertools.count()
        self.arrived = [[], []]
        self._ports = []
        for host in lab.client, lab.server:
            host._ip("link set eth0 mtu 1504")
            port = next(sockets_in(lab, host, socket.AF_PACKET, socket.SOCK_RAW, keep=False))
            lab._cleanup.enter_context(port)
            for option in _PACKET_AUXDATA, _PACKET_IGNORE_OUTGOING:
                port.setsockopt(_SOL_PACKET, option, 1)
            port.bind(("eth0", _ALL))
            self._ports.append(port)

    def _receive(self, side):
        frame, ((_, _, about),), *_ = self._ports[side].recvmsg(65536, 100)
        status, tag, kind = struct.unpack("I12xHH", about)
        return frame[:12] + struct.pack("!HH", kind, tag) * bool(status & _VLAN_VALID) + frame[12:]

    def send(self, frames, side):
        """Returns once the box has dealt with them."""
        barrier = bytes.fromhex("02000000000b 02000000000a 88b6") + next(self._numbers).to_bytes(50)
        for frame in *frames, barrier:
            self._ports[side].send(bytes(frame))
        while ready := select.select(self._ports, [], [], 20)[0]:
            for at in map(self._ports.index, ready):
                if (frame := self._receive(at)) == barrier:
                    return
                if frame[6:12] in self._sources:
                    self.arrived[at].append(frame)
        raise AssertionError("the barrier did not come through")

    def take(self):
        """What the client and the server have got."""
        for side in 0, 1, 0:
            self.send([], side)
        arrived, self.arrived = self.arrived, [[], []]
        return arrived
