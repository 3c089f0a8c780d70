"""Reloading, watching and steering a box that is running."""

import json
import os
import pty
import re
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from middleclick import Control, MiddleClickError
from middleclick._bench.boxes import NGINX
from support import live, tshark
from support.live import Line, carry, children, until
from support.tools import COMMAND, ROOT, middleclick, need


def replacing(new):
    return f'chain = Chain(Replace(b"cat", {new}))'


def ctl(lab, *arguments):
    return middleclick("ctl", f"--state={lab.state}", *arguments)


def datagrams(lab):
    return live.sockets_in(lab, lab.client, kind=socket.SOCK_DGRAM)


@pytest.mark.parametrize("io", ["packet", "xdp", "packet 2"], indirect=True)
def test_new_flows_take_the_new_chain_and_old_ones_stay(lab, chain_file, io):
    line = Line(lab)
    with lab.wire(chain_file(replacing(b"tiger"))) as box:
        assert carry(first := line.connect(), b"cat") == b"tiger"
        chain_file(replacing(b"lion"))
        assert ctl(lab, "reload").returncode == 0
        assert carry(second := line.connect(), b"cat") == b"lion"
        chain_file(replacing(b"lynx"))
        box.process.send_signal(signal.SIGHUP)
        until(lambda: box.log.count("reloaded") == 2)
        assert [carry(ends, b"cat") for ends in (first, second, line.connect())] == [
            b"tiger",
            b"lion",
            b"lynx",
        ]
        assert sorted(f["old_chain"] for f in Control(lab.state).flows()) == [False, True, True]
    assert "edits: 5" in box.log


def test_a_broken_chain_leaves_the_old_one_running(lab, chain_file):
    line = Line(lab)
    with lab.wire(chain_file(replacing(b"tiger")), "--workers=2") as box:
        for text, error in (
            ("chain = Chain(Replac())", "chain.py:4: NameError"),
            ("chain = Chain(NAT('192.0.2.9'))", "needs another split"),
            (
                (
                    f"import os\nassert os.getpid() == {box.process.pid}, 'in a worker'\nchain ="
                    " Chain()"
                ),
                "in a worker",
            ),
        ):
            chain_file(text)
            result = ctl(lab, "reload")
            assert result.returncode and error in result.stderr and error in box.log
            assert carry(line.connect(), b"cat") == b"tiger"


def test_a_reload_reads_the_modules_beside_the_chain_again(lab, chain_file, tmp_path):
    line = Line(lab)
    (tmp_path / "words.py").write_text("NEW = b'tiger'")
    with lab.wire(chain_file("from words import NEW\n" + replacing("NEW"))):
        (tmp_path / "words.py").write_text("NEW = b'leopard'")
        Control(lab.state).reload()
        assert carry(line.connect(), b"cat") == b"leopard"


def test_beyond_sixteen_chains_the_oldest_is_ended(lab, chain_file):
    line, made = Line(lab), []
    with lab.wire(chain_file(replacing(b"tiger"))):
        for _ in range(16):
            made.append(line.connect())
            assert carry(made[-1], b"cat") == b"tiger"
            Control(lab.state).reload()
        assert all(map(live.is_reset, made[0]))
        assert carry(made[1], b"cat") == b"tiger"


@pytest.mark.parametrize("more", ["", ", NAT('192.0.2.99')"])
def test_reloading_under_wrk_fails_no_request(more, lab, chain_file):
    need("nginx", "wrk")
    Path(lab.folder, "page").write_text("a cat " * 2000)
    Path(lab.folder, "nginx.conf").write_text(
        NGINX.format(
            name="n",
            site="keepalive_timeout 60; server { listen 80; root .; keepalive_requests 50; }",
        )
    )
    Path(lab.folder, "check.lua").write_text("""
        function response(status, headers, body)
            local word = body:match("^a (%a+) ")
            if body ~= ("a " .. word .. " "):rep(2000) or word == "cat" then print("WRONG") end
            if not _G["saw" .. word] then _G["saw" .. word] = true; print("saw " .. word) end
        end
    """)
    lab.server.start("nginx", "-e", "stderr", "-p", lab.folder, "-c", "nginx.conf")
    lab.server.wait_for_port(80)
    text = 'chain = Chain(Replace(b"cat", b"{}").on(HTTP()){})'
    with lab.wire(chain_file(text.format("tiger", more))) as box:
        arguments = "-t1", "-c16", "-d60", "--timeout=20", "-s", Path(lab.folder, "check.lua")
        wrk = lab.client.start(
            "wrk", *arguments, f"http://{lab.server.ipv4}/page", stdout=subprocess.PIPE, text=True
        )
        control = Control(lab.state)

        def count(name):
            return control.stats()["counters"][name]

        for word in "lion", "lynx", "puma", "ocelot", None:
            until(lambda start=count("tcp_connections"): count("tcp_connections") > start + 24, 40)  # noqa: B008
            if word:
                chain_file(text.format(word, more))
                control.reload()
        wrk.send_signal(signal.SIGINT)
        said = wrk.communicate()[0]
    assert set(re.findall(r"saw (\w+)", said)) == {"tiger", "lion", "lynx", "puma", "ocelot"}
    assert not re.search("WRONG|Socket errors|Non-2xx", said), said
    assert not re.search("on receive|on send|no flow|by vnf", box.log), box.log


def test_fragments_of_an_old_flow_stay_with_the_old_chain(lab, chain_file):
    server = next(live.sockets_in(lab, lab.server, kind=socket.SOCK_DGRAM))
    server.bind(("", 7))
    old, new = (next(ports := datagrams(lab)), next(ports))
    with lab.wire(chain_file('chain = Chain(Replace(b"cat", b"dog").on(UDP()))')):
        old.sendto(b"cat", (lab.server.ipv4, 7))
        assert server.recv(9000) == b"dog"
        chain_file('chain = Chain(Replace(b"cat", b"rat").on(UDP()))')
        Control(lab.state).reload()
        for port, word in (old, b"dog"), (new, b"rat"):
            port.sendto(b"cat" * 2000, (lab.server.ipv4, 7))
            assert server.recv(9000) == word * 2000


def test_rules_lists_and_back_ends_can_be_read_and_set(lab, chain_file):
    line = Line(lab)
    chain = chain_file("""
        class Tag(StreamVNF):
            context, access, exposes, word = TCP(), Access.RESIZE, ("word",), "tiger"

            async def process(self, stream):
                async for match in stream.find(b"cat"):
                    match.replace(self.word.encode())

        rules = Switch({"udp": [Firewall(["drop udp port 1"])]})
        chain = Chain(rules, DNSFilter(["a.example"]), Tag())
    """)
    with lab.wire(chain):
        control = Control(lab.state)
        exposed = {
            "Firewall.rules": ["drop udp port 1"],
            "DNSFilter.entries": ["a.example"],
            "Tag.word": "tiger",
        }
        assert json.loads(ctl(lab, "get").stdout) == exposed
        ends = line.connect()
        assert ctl(lab, "set", "Tag.word", "lion").returncode == 0
        assert ctl(lab, "set", "Firewall.rules", '["drop udp port 2"]').returncode == 0
        control.set("DNSFilter.entries", ["b.example"])
        assert carry(ends, b"cat") == b"lion"
        for port, sender in zip((1, 2, 2), datagrams(lab), strict=False):
            sender.sendto(b"x", (lab.server.ipv4, port))
        until(lambda: control.stats()["vnfs"]["Firewall"]["drops"] == 2)
        for name, value, error in (
            ("Firewall.rules", '["drop udp prot 2"]', "entry 1"),
            ("Firewall.rules", '["drop udp"', "not JSON"),
            ("DNSFilter.entries", "7", "cannot set DNSFilter.entries"),
            ("Tag.access", "0", "there is Firewall.rules, "),
        ):
            result = ctl(lab, "set", name, value)
            assert (result.returncode, error in result.stderr) == (2, True), result.stderr
        assert list(control.get().values()) == [["drop udp port 2"], ["b.example"], "lion"]


def test_a_new_back_end_gets_the_new_connections(lab, chain_file):
    lab.server._ip("address add 192.0.2.3/24 dev eth0")
    line = Line(lab, "192.0.2.80")
    with lab.wire(chain_file('chain = Chain(LoadBalancer("192.0.2.80", ["192.0.2.2"]))')):
        old = line.connect()
        Control(lab.state).set("LoadBalancer.backends", ["192.0.2.3"])
        new = line.connect()
        assert [ends[1].getsockname()[0] for ends in (old, new)] == ["192.0.2.2", "192.0.2.3"]
        assert carry(old, b"still here") == b"still here"


BUSY = """
    import time

    class Slow(PacketVNF):
        context = IP("udp")
        access = Access.FILTER

        def process(self, batch):
            self.emit("seen", payload=batch[0].payload)
            end = time.process_time() + 0.02 * (batch[0].dport == 1)
            while time.process_time() < end:
                pass
            batch[0].drop()

    Slow.__name__ = "Slow\\x1b[2J"
    chain = Chain(Slow(), Replace(b"cat", b"tiger"))
"""


def test_stats_top_and_metrics_agree(lab, chain_file):
    need("curl")
    line = Line(lab)
    with lab.wire(chain_file(BUSY), "--metrics=9100"):
        assert carry(line.connect(), b"cat cat") == b"tiger tiger"
        for _, port in zip(range(16), datagrams(lab), strict=False):
            port.sendto(b"<b>\x1b[31m", (lab.server.ipv4, 1))
        until(lambda: Control(lab.state).stats()["counters"]["dropped_by_vnf"] == 16)
        vnfs = json.loads(ctl(lab, "stats", "--format=json").stdout)["vnfs"]
        slow = vnfs["Slow\x1b[2J"]
        assert (slow["drops"], slow["events"], vnfs["Replace"]["edits"]) == (16, 16, 2)
        assert slow["seconds"] > 5 * vnfs["Replace"]["seconds"]

        page = lab.box.run(
            "curl", "-sSf", "--noproxy", "*", "127.0.0.1:9100/metrics", text=True
        ).stdout
        samples = {
            (s.name, *s.labels.values()): s.value
            for f in text_string_to_metric_families(page)
            for s in f.samples
        }
        assert samples["middleclick_dropped_total", "by_vnf"] == 16
        assert (
            samples["middleclick_per_vnf_edits_total", "Replace"]
            == samples["middleclick_edits_total",]
            == 2
        )
        assert lab.box.run("ss", "-Hltn", text=True).stdout.split()[3] == "127.0.0.1:9100"

        ours, theirs = pty.openpty()
        subprocess.run(
            [*COMMAND, "top", f"--state={lab.state}", "--count=1", "--interval=0.1"],
            stdout=theirs,
            check=True,
        )
        screen = os.read(ours, 1 << 16).decode().removeprefix("\x1b[H\x1b[J")
        os.close(ours), os.close(theirs)
        for text in screen, ctl(lab, "stats").stdout, ctl(lab, "flows").stdout:
            assert "\x1b" not in text and "Slow\\x1b[2J" in text
        assert "drops: by_vnf 16" in screen and "> 192.0.2.2:1 " in screen


def test_a_reader_that_stalls_loses_events_and_no_traffic(lab, chain_file):
    line, fifo = Line(lab), Path(lab.folder, "events")
    os.mkfifo(fifo)
    reader = os.open(fifo, os.O_RDONLY | os.O_NONBLOCK)
    chain = chain_file("""
        class Loud(StreamVNF):
            context = TCP()

            async def process(self, stream):
                async for _ in stream.find(b"!"):
                    self.emit("noise", text="x" * 100_000)

        chain = Chain(Loud())
    """)
    with lab.wire(chain, f"--events={fifo}") as box:
        ends = line.connect()
        assert all(carry(ends, b"!" * 20) == b"!" * 20 for _ in range(15))
        until(lambda: Control(lab.state).stats()["counters"]["events_lost"] > 100)
        assert os.read(reader, 100).startswith(b'{"time": ')
        os.close(reader)
    assert "events that could not be written: 300" in box.log


@pytest.mark.parametrize("io", ["packet", "packet 2"], indirect=True)
def test_a_tap_shows_the_traffic_before_and_after(lab, chain_file, tmp_path, io):
    line, output = Line(lab), tmp_path / "tap.pcapng"
    with lab.wire(chain_file(replacing(b"tiger"))):
        command = *COMMAND, "ctl", "tap", output, f"--state={lab.state}"
        with subprocess.Popen(command, stderr=subprocess.PIPE) as tap:
            assert tap.stderr.readline() == b"tapping\n"
            assert carry(line.connect(), b"cat") == b"tiger"
            until(lambda: b"tiger" in output.read_bytes())
            tap.send_signal(signal.SIGINT)
        assert "exists; name a new file" in ctl(lab, "tap", output).stderr
    assert tshark.fields(output, "frame.interface_name", "tcp.payload", where="tcp.len > 2") == [
        ["before, from inside", b"cat\n".hex()],
        ["after, from inside", b"tiger\n".hex()],
    ]


def test_the_socket_is_its_owners_and_survives_bad_requests(lab, chain_file):
    with lab.wire(chain_file("chain = Chain()")):
        path = Path(lab.state, "control")
        assert [p.stat().st_mode & 0o777 for p in (path, path.parent)] == [0o600, 0o700]
        silent = [socket.socket(socket.AF_UNIX) for _ in range(40)]
        for client in silent:
            client.connect(str(path))
        for request in (
            b"\xff",
            b"[]",
            b'{"command": []}',
            b'{"command": "flows", "limit": -1}',
            b"[" * 99999,
        ):
            with socket.socket(socket.AF_UNIX) as client:
                client.connect(str(path))
                client.sendall(request + b"\n")
                assert json.loads(client.recv(9999))["wrong_call"]
        for client in silent:
            client.close()
        assert not lab.box.run("ss", "-Hltn").stdout
    with pytest.raises(MiddleClickError, match="no box is running"):
        Control(lab.state).stats()


def test_privileges_are_dropped(lab, chain_file):
    with lab.wire(chain_file("chain = Chain()")) as box:
        for pid in box.process.pid, *children(box.process.pid):
            status = Path(f"/proc/{pid}/status").read_text()
            assert set(re.findall(r"Cap\w+:\s+(\w+)", status)) == {"0" * 16}
            assert "NoNewPrivs:\t1" in status


def test_it_can_become_another_user(lab, chain_file):
    if os.geteuid():
        pytest.skip("there is no other user in a user namespace")
    line = Line(lab)
    with lab.wire(chain_file(replacing(b"tiger")), "--user=nobody") as box:
        assert carry(line.connect(), b"cat") == b"tiger"
        pid = Control(lab.state).stats()["workers"][0]["pid"]
        assert "Uid:\t65534\t65534\t65534" in Path(f"/proc/{pid}/status").read_text()
    assert "edits: 1" in box.log


def test_systemd_hears_of_readiness_and_is_fed(lab, chain_file, monkeypatch):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(address := f"{lab.folder}/notify")
        systemd.settimeout(20)
        monkeypatch.setenv("NOTIFY_SOCKET", address)
        monkeypatch.setenv("WATCHDOG_USEC", "1000000")
        heard = []
        with lab.wire(chain_file("chain = Chain()")):
            until(
                lambda: (
                    heard.append(systemd.recv(999).split()[0]) or heard[-3:] == [b"WATCHDOG=1"] * 3
                )
            )
            Control(lab.state).reload()
        until(lambda: heard.append(systemd.recv(999).split()[0]) or heard[-1] == b"STOPPING=1")
    assert [word for word in heard if word != b"WATCHDOG=1"] == [
        b"READY=1",
        b"RELOADING=1",
        b"READY=1",
        b"STOPPING=1",
    ]


def test_systemd_accepts_the_unit(tmp_path):
    need("systemd-analyze")
    unit = (ROOT / "deploy/middleclick.service").read_text()
    command = str(Path(sys.executable).with_name("middleclick"))
    (path := tmp_path / "middleclick.service").write_text(
        unit.replace("/opt/middleclick/bin/middleclick", command)
    )
    result = subprocess.run(["systemd-analyze", "verify", path], capture_output=True, text=True)
    assert (result.returncode, "middleclick" in result.stderr) == (0, False), result.stderr


def test_one_interface_is_only_watched(lab, chain_file):
    lab.box._ip(
        "link add sw type bridge",
        *(f"link set {n} master sw" for n in ("inside", "outside")),
        "link set sw up",
    )
    line, events = Line(lab), Path(lab.folder, "events")
    command = *COMMAND, "run", f"--events={events}", f"--state={lab.state}"
    refused = lab.box.run(*command, chain_file(replacing(b"x")), "inside", check=False, text=True)
    assert (refused.returncode, "Replace has Access.RESIZE" in refused.stderr) == (2, True)
    chain = chain_file('chain = Chain(WordMatcher(b"cat", b"ok"))')
    box = lab.box.start(*command, chain, "inside", stderr=subprocess.PIPE, text=True)
    assert box.stderr.readline().startswith("ready: watching inside")
    assert carry(line.connect(), b"a cat") == b"a cat"
    until(lambda: events.read_text().count("\n") == 2)
    assert [json.loads(text)["word"] for text in events.read_text().splitlines()] == ["cat", "ok"]
    until(lambda: live.tcp_counter(lab.server, "InSegs") == live.tcp_counter(lab.client, "OutSegs"))


def test_the_doctor_gives_mends_that_work(lab, monkeypatch):
    def doctor(*prefix):
        return lab.box.run(*prefix, *COMMAND, "doctor", "inside", "outside", check=False, text=True)

    lab.box._ip(
        "link add sw type bridge",
        "link set inside master sw",
        "link set outside mtu 1400",
        "address add 192.0.2.9/24 dev outside",
    )
    result = doctor()
    mends = re.findall(r"mend: (ip .*)", result.stdout)
    assert (result.returncode, len(mends)) == (1, 3)
    for mend in mends:
        lab.box.run(*mend.split())
    assert (doctor().returncode, "mend: ip" in doctor().stdout) == (0, False)
    assert (
        "CAP_NET_RAW is missing"
        in doctor("setpriv", "--bounding-set=-net_raw", "--inh-caps=-net_raw").stdout
    )
    monkeypatch.setenv("MIDDLECLICK_WITHOUT", "libhs.so.5")
    assert "mend: apt-get install libvectorscan5" in doctor().stdout


def test_ctl_finds_the_only_box_by_itself(lab, chain_file, monkeypatch):
    root = Path(lab.folder, "run")
    monkeypatch.setattr("middleclick._serve.client.default_root", lambda: root)
    (root / "stale").mkdir(parents=True)
    chain = chain_file("chain = Chain()")
    with pytest.raises(MiddleClickError, match="no box is running"):
        Control()
    with lab.wire(chain, f"--state={root}/a"):
        assert Control().stats()["chain"] == str(chain)
        with lab.wire(chain, f"--state={root}/b"), pytest.raises(MiddleClickError, match="several"):
            Control()
