"""A tenant misbehaves, and the master and its neighbour must not notice more than that."""

import ctypes
import json
import os
import struct
import subprocess
from pathlib import Path

import pytest

import middleclick
from middleclick import Access, Chain, ChainError, Tenant
from middleclick._tenants import messages
from support import tools
from support.packets import Bench, frames, tcp, through, udp
from support.script import Script, to_client, to_server
from support.tenants import RING, STAMP, TIGERS, on_word

ROGUE, NEIGHBOUR, FAR = "10.0.0.1", "10.0.0.2", "203.0.113.9"


@pytest.fixture
def beside(tenant):
    """A box with a rogue tenant and a good one, which is checked at the end."""
    boxes = []

    def make(deed, prelude="", **options):
        rogue = tenant("rogue", on_word(deed, prelude), f"host {ROGUE}", **options)
        boxes.append(Bench(tenant("good", STAMP % b"!", f"host {NEIGHBOUR}"), rogue, live=True))
        return boxes[0]

    yield make
    with boxes[0] as box:
        assert frames(box.send(udp(b"hi", NEIGHBOUR, FAR))) == [bytes(udp(b"hi!", NEIGHBOUR, FAR))]
        assert frames(box.send(udp(b"hi", "10.0.0.3", FAR))) == [bytes(udp(b"hi", "10.0.0.3", FAR))]
        assert box.engine.summary().tenants[0]["failures"] == 0


def provoke(box, word=b"now"):
    return frames(box.send(udp(word, ROGUE, FAR)))


def said(box, name, field):
    return [event[field] for event in box.events if event["event"] == name]


FATAL = {
    "loops": ("while True: pass", "was stuck"),
    "sleeps": ("time.sleep(1000)", "was stuck"),
    "stops itself": ("os.kill(os.getpid(), signal.SIGSTOP)", "was stuck"),
    "crashes": ("ctypes.string_at(0)", "died of signal 11"),
    "exits": ("os._exit(7)", "ended with status 7"),
    "closes its bell": ("os.closerange(3, 64); time.sleep(1000)", "died of signal 9"),
    "moves its index": (
        "ring[128:136] = bytes([64] * 8); os.writev(bell, [b'x']); time.sleep(9)",
        "spoilt",
    ),
    "scribbles on all": ("ring[:] = os.urandom(len(ring)); time.sleep(9)", "spoilt its ring"),
}


@pytest.mark.parametrize("kind", FATAL)
def test_a_failed_tenant_is_restarted(kind, beside):
    deed, reason = FATAL[kind]
    box = beside(deed, RING, patience=0.5 if "stuck" in reason else 30)
    assert provoke(box) == []
    (told,) = said(box, "tenant_failed", "reason")
    assert reason in told
    assert provoke(box, b"ok") == [bytes(udp(b"ok", ROGUE, FAR))]
    assert (box.counters["tenant_failures"], box.counters["dropped_tenant_down"]) == (1, 1)


def test_its_last_words_are_reported(beside):
    box = beside("raise KeyboardInterrupt('bye')")
    provoke(box), provoke(box, b"")
    assert said(box, "tenant_failed", "reason") == ["stopped: KeyboardInterrupt: bye"]


@pytest.mark.parametrize("way", ["closed", "open"])
def test_while_it_is_down_its_tile_fails_as_configured(way, beside):
    box = beside("os._exit(1)", on_failure=way)
    provoke(box), provoke(box)  # the second restart is put off
    assert provoke(box, b"ok") == [bytes(udp(b"ok", ROGUE, FAR))] * (way == "open")


def test_memory_is_limited(beside):
    prelude = """
        def hoard():
            held = []
            with contextlib.suppress(MemoryError):
                while len(held) < 1000:
                    held.append(bytearray(b"x") * (1 << 20))
            return len(held)
    """
    box = beside("self.emit('held', mib=hoard())", prelude, memory=64 << 20)
    provoke(box)
    assert 32 < said(box, "held", "mib")[0] <= 64


FORBIDDEN = {
    "a socket": "socket.socket()",
    "a Unix socket": "socket.socketpair()",
    "another tenant's file": "open(__file__.replace('rogue.py', 'good.py'))",
    "the folder of the chains": "os.listdir(os.path.dirname(__file__))",
    "a system file": "open('/etc/passwd')",
    "the master's memory": f"open('/proc/{os.getpid()}/mem', 'rb')",
    "the master's descriptors": f"os.readlink('/proc/{os.getpid()}/fd/0')",
    "writing its own file": "open(__file__, 'a')",
    "emptying its own file": "os.open(__file__, os.O_RDONLY | os.O_TRUNC)",
    "a new file": "open(__file__ + '.new', 'w')",
    "removing a file": "os.unlink(__file__)",
    "a file's mode": "os.chmod(__file__, 0o777)",
    "a signal to the master": f"os.kill({os.getpid()}, 0)",
    "a process": "os.fork()",
    "a program": "os.execv(sys.executable, ['python', '-c', ''])",
    "a thread": "threading.Thread(target=print).start()",
    "memory off the books": "os.memfd_create('x')",
    "a higher priority": "os.setpriority(os.PRIO_PROCESS, 0, 0)",
    "a blocking bell": "os.set_blocking(0, True)",
}


def test_what_it_is_not_allowed(beside):
    prelude = f"""
        def fails(deed):
            try:
                eval(deed)
            except (PermissionError, RuntimeError):
                return True
        deeds = {FORBIDDEN | {"its own file": "open(__file__)"}!r}
    """
    box = beside(
        "self.emit('allowed', what=[w for w, d in deeds.items() if not fails(d)])", prelude
    )
    provoke(box)
    assert said(box, "allowed", "what") == [["its own file"]]


def test_it_inherits_nothing(beside):
    deed = (
        "self.emit('has', names=list(os.environ), modules=list(sys.modules), files=[os.readlink(p)"
        " for fd in range(1024) if os.path.exists(p := f'/proc/self/fd/{fd}')])"
    )
    box = beside(deed)
    provoke(box)
    (has,) = box.events
    assert [name.partition(":")[0] for name in has["files"]] == ["/dev/null"] * 3 + ["pipe"]
    assert "PYTEST_CURRENT_TEST" not in has["names"] and "pytest" not in has["modules"]
    status = Path(f"/proc/{box.engine.summary().tenants[1]['pid']}/status").read_text()
    assert "CapEff:\t0000000000000000" in status and "Seccomp:\t2" in status


def test_its_compiler_reads_no_more_than_it_does(tenant, tmp_path):
    (tmp_path / "secret").write_text("the secret")
    (tmp_path / "spy.c").write_text(f'#include "{tmp_path}/secret"')
    body = (
        "class Spy(NativeVNF):\n    context, library, symbol = IP(), 'spy.c', 's'\nchain ="
        " Chain(Spy())"
    )
    with pytest.raises(ChainError, match="secret: Permission denied"):
        through(Chain(tenant("t", body, "udp", files=tmp_path / "spy.c")), [])
    with pytest.raises(ChainError, match="list it in the tenant's files="):
        through(Chain(tenant("t", body, "udp")), [])


@pytest.mark.parametrize(
    "deed",
    [
        "packet.drop()",
        "packet.payload = b'bad'",
        "packet.ttl = 1",
        "ring[4096:] = os.urandom(len(ring) - 4096)",
        "os._exit(0)",
        "time.sleep(9)",
    ],
)
def test_a_reader_can_neither_change_nor_drop(deed, beside):
    box = beside(deed, RING, access=Access.READ, patience=0.5)
    for _ in range(3):
        assert provoke(box) == [bytes(udp(b"now", ROGUE, FAR))]


@pytest.mark.parametrize(
    ("deed", "least"),
    [
        ("pass", Access.FILTER),
        ("packet.ttl = 1", Access.WRITE),
        ("packet.payload = b'NOW'", Access.WRITE),
        ("packet.payload = b'later'", Access.RESIZE),
    ],
)
@pytest.mark.parametrize("access", [Access.FILTER, Access.WRITE, Access.RESIZE])
def test_a_change_beyond_its_grant_is_dropped(deed, least, access, beside):
    box = beside(deed, RING, access=access)
    assert (len(provoke(box)), box.counters["dropped_beyond_grant"]) == (
        access >= least,
        access < least,
    )


def test_a_filter_can_hold_a_datagram_back(tenant):
    body = """
        class Holding(StreamVNF):
            context, access = UDP(), Access.FILTER
            async def process(self, stream):
                async for _ in stream.find(b"cat"):
                    pass
        chain = Chain(Holding())
    """
    with Bench(tenant("t", body, "udp", Access.FILTER), live=True) as box:
        held, others = udp(b"ca"), [bytes(udp(b"x", sport=1))] * 1000
        for _ in range(3):
            assert box.send(held) == []
            assert sum(len(box.push(other, 0, box.now)) for other in others) == 1000
            assert frames(box.wait(2)) == [bytes(held)]


def test_a_reader_cannot_send(tenant):
    body = "import sys\nsys.stdout._guest.orders['access'] = 'RESIZE'\n" + TIGERS
    with Script(tenant("t", body, "tcp", Access.READ), live=True) as script:
        assert script.handshake().client(1, 1, b"cat") == [to_server(1, 1, b"cat")]
        assert script.wait(10) == []  # its engine retransmits a tiger
        assert script.counters["dropped_beyond_grant"] > 0


@pytest.mark.parametrize(
    ("deed", "passes"),
    [
        ("packet.dport = 9", True),
        (f"packet.src = '{NEIGHBOUR}'", False),
        ("packet.src = '10.9.9.9'", False),
    ],
)
def test_nothing_leaves_its_tile(deed, passes, beside):
    box = beside(deed)
    assert (len(provoke(box)), box.counters["dropped_beyond_grant"]) == (passes, not passes)


def test_a_tile_by_ethernet_address_gives_no_way_into_anothers_connection(tenant):
    theirs = udp(src=NEIGHBOUR, dst=FAR)
    theirs.src = "02:00:00:00:00:09"
    rogue = tenant("rogue", on_word(f"packet.src = '{NEIGHBOUR}'"), f"ether host {udp().src}")
    with Bench(rogue, live=True) as box:
        assert len(box.send(theirs)) == 1
        assert (provoke(box), box.counters["dropped_beyond_grant"]) == ([], 1)


@pytest.mark.parametrize("way", ["closed", "open"])
def test_a_connection_that_a_dead_tenant_had_resized_is_reset_and_never_passed(way, tenant):
    body = on_word("os._exit(1)") + 'chain = Chain(chain, Replace(b"cat", b"tiger"))'
    with Script(tenant("t", body, "host 192.0.2.1", on_failure=way), live=True) as script:
        assert script.handshake().client(1, 1, b"cat") == [to_server(1, 1, b"tiger")]
        script.server(1, 6)
        resets = script.push(bytes(udp(b"now")))
        assert resets == [to_server(6, None, flags="R"), to_client(1, None, flags="R")]
        assert script.client(4, 1, b"more") == [to_client(1, None, flags="R")]
        assert script.server(1, 6, b"more") == [to_server(6, None, flags="R")]
        script.isn = 5, 6
        assert script.handshake().client(1, 1, b"cat") == [to_server(1, 1, b"tiger")]


def test_a_connection_that_it_had_not_changed_goes_on(tenant):
    body = on_word("os._exit(1)") + 'chain = Chain(chain, Replace(b"cat", b"tiger"))'
    with Script(tenant("t", body, "host 192.0.2.1"), live=True) as script:
        script.handshake().client(1, 1, b"dog")
        script.server(1, 4)
        assert script.push(bytes(udp(b"now"))) == []
        script.client(4, 1), script.server(1, 4)
        assert script.client(4, 1, b"cat") == [to_server(4, 1, b"tiger")]


def test_a_frame_with_the_wrong_ethernet_address_does_not_get_past_an_editor(tenant):
    with Script(tenant("t", TIGERS, f"ether host {tcp('').src}"), live=True) as script:
        script.handshake().client(1, 1, b"cat")
        frame = script.frame(0, 4, 1, b"raw")
        assert script.push(frame[:6] + bytes(6) + frame[12:]) == []
        assert script.client(4, 1, b"cat") == [to_server(6, 1, b"tiger")]


def test_a_deadline_that_is_always_due_does_not_hang_the_master(beside):
    prelude = """
    def urge():
        words = ffi.from_buffer("uint64_t[]", ring)
        given, done, notes = (words + at for at in (0, 16, 96))
        while True:
            notes[0], done[0] = 0, given[0]
            with contextlib.suppress(BlockingIOError):
                os.write(bell, b"x")
            while given[0] == done[0]:
                os.sched_yield()
    """
    box = beside("urge()", RING + prelude)
    provoke(box)
    assert box.wait(10**8) == []
    assert (box.engine.summary().tenants[1]["failures"], box.deadline() > box.now) == (0, True)


def test_what_it_says_is_marked_as_its_own(beside, caplog):
    box = beside(
        "print('x\\nready: \\x1b[2J'); self.emit('e', tenant='good', time='then',"
        " flow={'client_ip': 1})"
    )
    provoke(box)
    assert caplog.messages == ["tenant rogue| x\ntenant rogue| ready: \\x1b[2J"]
    assert box.events == [
        {"time": box.now / 1e9, "event": "e", "vnf": "Rogue", "flow": None, "tenant": "rogue"}
    ]


@pytest.mark.parametrize(
    "raw",
    [
        b"",
        b"\xff",
        b"[]",
        b'["event", 1]',
        b'["log", {}]',
        b'["event", {"event": "tenant_failed", "vnf": null}]',
        b'["event", {"event": "", "vnf": "", "x": ' + b"[" * 100_000 + b"]" * 100_000 + b"}]",
        b'["log", ' + b"9" * 5000 + b"]",
    ],
    ids=range(8),
)
def test_a_message_that_makes_no_sense_is_ignored(raw):
    assert messages.read(raw) is None


def test_any_event_that_is_accepted_can_be_written():
    for depth in range(0, 3000, 7):
        raw = b'["event", {"event": "", "vnf": "", "x": %s[NaN, 1e999]%s}]' % (
            b"[" * depth,
            b"]" * depth,
        )
        if (read := messages.read(raw)) or not depth:
            assert '["NaN", "1e999"]' in json.dumps([[[read]]], allow_nan=False)


def without_landlock():
    """As on a kernel that lacks it: its first system call fails with ENOSYS."""
    code = struct.pack(
        "HBBI" * 4, 0x20, 0, 0, 0, 0x15, 0, 1, 444, 6, 0, 0, 0x50026, 6, 0, 0, 0x7FFF0000
    )
    program = ctypes.create_string_buffer(code)
    libc = ctypes.CDLL(None)
    libc.prctl(38, 1, 0, 0, 0)
    libc.prctl(22, 2, struct.pack("HP", 4, ctypes.addressof(program)), 0, 0)


@pytest.mark.parametrize("told", [False, True])
def test_where_the_kernel_cannot_confine_it_only_starts_if_told(told, chain_file):
    chain_file("chain = Chain()", "theirs.py")
    path = chain_file(
        f"chain = Chain(Tenant('t', 'theirs.py', 'tcp', require_isolation={not told}))"
    )
    done = tools.middleclick("replay", path, tools.CAPTURES[0], preexec_fn=without_landlock)
    assert (done.returncode, "has no Landlock" in done.stderr) == (int(not told), not told)


def test_a_chain_file_that_all_could_read_is_refused():
    with pytest.raises(ChainError, match="every tenant can read"):
        middleclick.replay(Chain(Tenant("t", subprocess.__file__, "tcp")), tools.CAPTURES[0])
