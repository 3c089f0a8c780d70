"""The command as people call it, rightly and wrongly."""

import gzip
import json
import os
import pty
import resource
import signal
import subprocess
import time

import pytest

from support import tshark
from support.captures import conversation
from support.tools import COMMAND, ROOT, middleclick, output_of

TIGERS = 'chain = Chain(Replace(b"cat", b"tiger"))\n'
NOISY = """
    class Noisy(StreamVNF):
        context = TCP()
        async def process(self, stream):
            async for line in stream.lines():
                print("chatter")
                self.emit("line", text=line)
    chain = Chain(Noisy())
"""


@pytest.fixture
def capture(tmp_path):
    (path := tmp_path / "in.pcap").write_bytes(conversation())
    return path


def streams(path):
    return sorted(tshark.analyse(path).streams.values())


@pytest.mark.parametrize("form", ["pcap", "nsecpcap", "modpcap", "pcapng"])
def test_replay_edits_and_keeps_the_format_and_times(form, capture, chain_file, tmp_path):
    source, out = tmp_path / "converted", tmp_path / "out"
    output_of("editcap", "-F", form, capture, source)
    result = middleclick("replay", chain_file(TIGERS), source, "-o", out)
    assert (result.returncode, result.stdout) == (0, "")
    assert "frames: 10 in" in result.stderr
    assert "edits: 2" in result.stderr
    assert streams(out) == [b"a tiger\n", b"no tiger\n"]
    assert out.read_bytes()[:4] == source.read_bytes()[:4]
    assert tshark.fields(out, "frame.time_epoch") == tshark.fields(source, "frame.time_epoch")


def test_pipes_carry_the_capture_and_nothing_else(chain_file):
    result = middleclick(
        "replay", chain_file(NOISY), "-", "-o", "-", input=conversation(), text=False
    )
    assert result.stdout == conversation()
    assert b"chatter" in result.stderr


def test_dev_null_stays_a_device(capture, chain_file):
    assert middleclick("replay", chain_file(TIGERS), capture, "-o", "/dev/null").returncode == 0
    assert not os.path.isfile("/dev/null")


def test_events_are_json_lines_of_plain_ascii(chain_file, tmp_path, capture):
    capture.write_bytes(conversation(b"\x1b[2J\xff\n"))
    middleclick("replay", chain_file(NOISY), capture, "--events", tmp_path / "events")
    text = (tmp_path / "events").read_text(encoding="ascii")
    assert "\x1b" not in text
    assert [json.loads(line)["text"] for line in text.splitlines()] == ["\x1b[2J\xff\n", "no cat\n"]


def test_inside_decides_the_order_of_the_chain(capture, chain_file, tmp_path):
    chain = chain_file('chain = Chain(Replace(b"cat", b"dog"), Replace(b"dog", b"fox"))')
    middleclick("replay", chain, capture, "-o", tmp_path / "a")
    middleclick("replay", chain, capture, "-o", tmp_path / "b", "--inside", "192.0.2.2/31")
    assert streams(tmp_path / "a") == [b"a fox\n", b"no dog\n"]
    assert streams(tmp_path / "b") == [b"a dog\n", b"no fox\n"]


@pytest.mark.parametrize("flag", ["-o", "--events"])
@pytest.mark.parametrize("alias", ["same", "symlink", "hardlink", "stdin", "chain"])
def test_an_output_is_never_an_input(alias, flag, capture, chain_file, tmp_path):
    chain = chain_file(TIGERS)
    (tmp_path / "symlink").symlink_to(capture)
    (tmp_path / "hardlink").hardlink_to(capture)
    target = {"same": capture, "stdin": capture, "chain": chain}.get(alias, tmp_path / alias)
    before = target.read_bytes()
    with capture.open() as stdin:
        source = "-" if alias == "stdin" else capture
        result = middleclick("replay", chain, source, flag, target, stdin=stdin)
    assert (result.returncode, target.read_bytes()) == (2, before)
    assert "is both the" in result.stderr


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "it is empty"),
        (b"hello, world, this is some text", "neither pcap nor pcapng"),
        (gzip.compress(conversation())[:10] + b"\xff" * 99, "its gzip data is damaged"),
        (conversation() + b"\xff" * 16, "is damaged at byte 737"),
    ],
    ids=["empty", "text", "gzip", "damaged"],
)
def test_a_bad_capture_leaves_the_old_output_alone(content, message, capture, chain_file, tmp_path):
    capture.write_bytes(content)
    (out := tmp_path / "out").write_text("precious")
    result = middleclick("replay", chain_file(TIGERS), capture, "-o", out)
    assert (result.returncode, out.read_text()) == (1, "precious")
    assert message in result.stderr
    assert sorted(os.listdir(tmp_path)) == ["chain.py", "in.pcap", "out"]


def test_a_cut_capture_is_processed_up_to_the_cut(capture, chain_file, tmp_path):
    capture.write_bytes(conversation()[:-10])
    result = middleclick("replay", chain_file(TIGERS), capture, "-o", tmp_path / "out")
    assert result.returncode == 0
    assert "ends in the middle of a packet" in result.stderr
    assert streams(tmp_path / "out") == [b"a tiger\n", b"no tiger\n"]


def test_missing_and_unwritable_files_are_named(capture, chain_file, tmp_path):
    chain = chain_file(TIGERS)

    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))

    for arguments, options, message in [
        ([tmp_path / "nope"], {}, "cannot read"),
        ([tmp_path], {}, "Is a directory"),
        ([capture, "-o", tmp_path / "no/out"], {}, "no/out: No such file"),
        ([capture, "-o", "/dev/full"], {}, "No space left"),
        ([capture, "-o", tmp_path / "out"], {"preexec_fn": small_disk}, "File too large"),
    ]:
        result = middleclick("replay", chain, *arguments, **options)
        assert (result.returncode, result.stderr.count("\n")) == (1, 1)
        assert message in result.stderr
    assert sorted(os.listdir(tmp_path)) == ["chain.py", "in.pcap"]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_no_output(number, chain_file, tmp_path):
    command = [*COMMAND, "replay", chain_file(TIGERS), "-", "-o", tmp_path / "out"]
    restore = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731
    with subprocess.Popen(command, stdin=subprocess.PIPE, preexec_fn=restore) as process:
        os.write(process.stdin.fileno(), conversation())
        while not any(path.stat().st_size for path in tmp_path.glob(".*.part")):
            assert process.poll() is None
            time.sleep(0.01)
        process.send_signal(number)
        assert process.wait(20) == 1
    assert os.listdir(tmp_path) == ["chain.py"]


def test_progress_shows_on_a_terminal(chain_file):
    master, slave = pty.openpty()
    command = [*COMMAND, "replay", chain_file(TIGERS), "-"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=slave) as process:
        os.write(process.stdin.fileno(), conversation())
        shown = b""
        while b"737 B" not in shown:
            shown += os.read(master, 1000)
    os.close(master)
    os.close(slave)
    assert (shown[:4], process.returncode) == (b"\r\x1b[K", 0)


VNF = "class V(StreamVNF):\n    context = TCP()\n"
PROCESS = "    async def process(self, stream): pass\n"


@pytest.mark.parametrize(
    ("body", "line", "mend"),
    [
        ("x = 1\nchain = Chain(\n", 5, "SyntaxError"),
        ("x = 1\n", 4, "add chain = Chain("),
        ("chain = [1]\n\nx = 1", 4, "write chain = Chain(*vnfs)"),
        ('chain = Replace(b"a", b"b")', 4, "write chain = Chain(Replace(...))"),
        ("chain = Chain(Replace)", 4, "write Replace()"),
        ('chain = Chain([Replace(b"a", b"b")])', 4, "Chain(*vnfs)"),
        ('chain = Chain(Replace("a", "b"))', 4, 'write Replace(b"old", b"new")'),
        ("del Chain\nchain = Chain()", 5, "from middleclick import Chain"),
        ("from middleclick import TCP", 4, "from middleclick.contexts import TCP"),
        ('c = TCP("prot 80")', 4, "column 1: 'prot' cannot start a test; did you mean"),
        ('c = TCP("udp port 53")', 4, "no TCP traffic can match"),
        ('c = TCP(side="both")', 4, '"client" or "server"'),
        (VNF + "    def process(self, stream): pass\n", 4, "async def process"),
        (VNF + "    access = 'write'\n" + PROCESS, 4, "must be Access.READ"),
        (VNF + "    class State:\n        n: u8\n" + PROCESS, 4, "class State(Scratchpad)"),
        (VNF + "    class State(Scratchpad):\n        n: int\n", 6, "use u8"),
        (VNF + "    async def proces(self, s): pass\nchain = Chain(V())", 7, "does nothing"),
        ("class V(StreamVNF):\n    context = TCP\n", 4, "call it: TCP()"),
        ("class V(StreamVNF):\n" + PROCESS + "chain = Chain(V())", 6, "has no context"),
        ("def f():\n    return 1 / 0\nf()", 5, "ZeroDivisionError"),
    ],
)
def test_a_wrong_chain_gives_file_line_and_mend(body, line, mend, capture, chain_file):
    path = chain_file(body)
    result = middleclick("replay", path, capture)
    assert result.returncode == 2
    assert result.stderr.startswith(f"middleclick: {path}:{line}: ")
    assert mend in result.stderr
    assert "Traceback" not in result.stderr


def test_wrong_calls_exit_with_2(capture, chain_file):
    chain = chain_file(TIGERS)
    for arguments, message in [
        ([], "COMMAND"),
        (["replay", capture, chain], "the chain comes first"),
        (["replay", "nope.py", capture], "cannot read the chain file"),
        (["replay", chain, capture, "--inside", "lan"], "not a network"),
        (["replay", chain, capture, "--max-flows", "0"], "must be from 1"),
        (["run", chain, "a", "a"], "name two interfaces"),
    ]:
        result = middleclick(*arguments)
        assert (result.returncode, message in result.stderr) == (2, True), result.stderr


def test_the_demo_also_from_the_root_of_a_checkout(tmp_path):
    for folder in tmp_path, ROOT:
        result = middleclick("demo", cwd=folder)
        assert "[removed] at dawn. Repeat: [removed] at dawn." in result.stdout
