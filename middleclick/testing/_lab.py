"""Network namespaces with a client, a server and a place for the box between them."""

import contextlib
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from typing import Any, Self

from middleclick._errors import MiddleClickError
from middleclick._files import Path
from middleclick._programs import find_program

_TOOLS = {"nft": "nftables", "ip": "iproute2", "unshare": "util-linux", "nsenter": "util-linux"}
_PATIENCE = 20.0
_LOSS = """table bridge loss {
    chain forward {
        type filter hook forward priority 0
        meta l4proto { tcp, udp } numgen random mod 1000000 < %d counter drop
    }
}
"""


class LabError(MiddleClickError):
    """The lab cannot be set up here, or something in it failed."""


def _tool(name: str) -> str:
    if path := find_program(name):
        return path
    raise LabError(f"the lab needs the command {name}; install {_TOOLS.get(name, 'it')}")


class Host:
    """One network namespace. It has no name, and lasts only as long as its lab."""

    _enter: list[str]

    def __init__(self, lab: "Lab", ipv4: str = "", ipv6: str = "") -> None:
        self.ipv4, self.ipv6 = ipv4, ipv6
        self._lab = lab
        if os.geteuid() == 0:
            unshare = [_tool("unshare"), "--net"]
        elif lab._hosts:
            unshare = [*lab._hosts[0]._enter, _tool("unshare"), "--net"]
        else:
            unshare = [_tool("unshare"), "--user", "--map-root-user", "--net"]
        # The namespace is held by a process that ends with our pipe, even if we are killed.
        pipes: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        self._holder = lab._start([*unshare, "sh", "-c", "echo made; read _"], **pipes)
        assert self._holder.stdout
        if not self._holder.stdout.readline():
            reason = self._holder.communicate()[1].decode().strip()
            raise LabError(
                f"cannot make a network namespace ({reason});"
                " run as root, or allow unprivileged user namespaces"
            )
        user = [] if os.geteuid() == 0 else ["--user", "--preserve-credentials"]
        self._enter = [_tool("nsenter"), "--target", str(self._holder.pid), *user, "--net"]
        lab._hosts.append(self)
        self.run("ip", "link", "set", "lo", "up")

    def _ip(self, *commands: str) -> None:
        self.run("ip", "-batch", "-", input="\n".join([*commands, ""]).encode())

    def _link(self, name: str, other: "Host", other_name: str) -> None:
        self._ip(
            f"link add {name} type veth peer name {other_name} netns {other._holder.pid}",
            f"link set {name} addrgenmode none",
            f"link set {name} up",
        )

    def _command(self, command: tuple[Path, ...]) -> list[str]:
        program, *arguments = (os.fspath(word) for word in command)
        return [*self._enter, _tool(program), *arguments]

    def run(self, *command: Path, **options: Any) -> "subprocess.CompletedProcess[Any]":
        """Like `subprocess.run`. By default it captures the output, checks, and waits 60 s."""
        check = options.pop("check", True)
        if "stdout" not in options and "stderr" not in options:
            options["capture_output"] = True
        result = subprocess.run(self._command(command), **{"timeout": 60, **options})
        if check and result.returncode:
            said = result.stderr or ""
            said = said if isinstance(said, str) else said.decode(errors="replace")
            raise LabError(f"{command[0]} failed with status {result.returncode}: {said.strip()}")
        return result

    def start(self, *command: Path, **options: Any) -> "subprocess.Popen[Any]":
        """Like `subprocess.Popen`. The process is killed when the lab closes."""
        return self._lab._start(self._command(command), **options)

    def wait_for_port(self, port: int) -> None:
        """Waits until something here listens on a TCP port."""
        deadline = time.monotonic() + _PATIENCE
        while time.monotonic() < deadline:
            for table in ("tcp", "tcp6"):
                path = f"/proc/{self._holder.pid}/net/{table}"
                with contextlib.suppress(FileNotFoundError), open(path) as file:
                    rows = [line.split() for line in file]
                    if any(row[1].endswith(f":{port:04X}") and row[3] == "0A" for row in rows):
                        return
            time.sleep(0.01)
        raise LabError(f"nothing listens on port {port} after {_PATIENCE:.0f} s")


class Running:
    """A chain that is running in the lab."""

    def __init__(self, process: "subprocess.Popen[bytes]", log: str) -> None:
        self.process = process
        self._log = log

    @property
    def log(self) -> str:
        """What it has written to standard error. The summary is there once it has stopped."""
        with open(self._log, errors="replace") as file:
            return file.read()


class Lab:
    """A context manager for three namespaces in a row. It needs no root.

        client eth0 -- inside [box] outside -- eth0 server

    Nothing connects `inside` to `outside` until `wire` runs a chain there. Offloads are left at
    their defaults, and there is no route to anywhere else. With `loss`, each of the two links drops
    that share of its TCP and UDP frames, both ways; that needs the command nft.
    """

    def __init__(self, *, loss: float = 0) -> None:
        if not 0 <= loss < 1:
            raise LabError(f"loss is a share from 0 up to 1, not {loss!r}")
        self._hosts: list[Host] = []
        self._cleanup = contextlib.ExitStack()
        try:
            self.folder = self._cleanup.enter_context(tempfile.TemporaryDirectory(prefix="lab-"))
            """A scratch folder that is removed with the lab."""
            self.state = os.path.join(self.folder, "state")
            """The state folder of the chain that `wire` runs, for `Control`."""
            self.box = Host(self)
            self.client = Host(self, "192.0.2.1", "2001:db8::1")
            self.server = Host(self, "192.0.2.2", "2001:db8::2")
            self._between = Host(self) if loss else None
            self._connect("inside", self.client)
            self._connect("outside", self.server)
            if self._between:
                self._between.run("nft", "-f", "-", input=(_LOSS % (loss * 1e6)).encode())
        except BaseException:
            self.close()
            raise

    def _connect(self, name: str, host: Host) -> None:
        if between := self._between:
            self.box._link(name, between, f"{name}-a")
            between._link(f"{name}-b", host, "eth0")
            between._ip(
                f"link add {name} type bridge mcast_snooping 0",
                *(f"link set {name}-{end} master {name} up" for end in "ab"),
                f"link set {name} up",
            )
        else:
            self.box._link(name, host, "eth0")
        host._ip(f"address add {host.ipv4}/24 dev eth0", "link set eth0 up")
        if os.path.exists("/proc/net/if_inet6"):
            host._ip(f"address add {host.ipv6}/64 dev eth0 nodad")

    def _start(self, command: list[str], **options: Any) -> "subprocess.Popen[Any]":
        process = subprocess.Popen(command, start_new_session=True, **options)
        self._cleanup.enter_context(process)
        self._cleanup.callback(_kill, process)
        return process

    def _run_on(self, host: Host, chain_file: Path, *options: str) -> Running:
        command = sys.executable, "-m", "middleclick", "run", chain_file, "inside", "outside"
        descriptor, log = tempfile.mkstemp(dir=self.folder)
        with open(descriptor, "wb") as file:
            running = Running(host.start(*command, *options, stderr=file), log)
        deadline = time.monotonic() + _PATIENCE
        while "ready: " not in running.log:
            if running.process.poll() is not None or time.monotonic() > deadline:
                raise LabError(f"the chain did not start:\n{running.log}")
            time.sleep(0.01)
        return running

    @contextlib.contextmanager
    def wire(self, chain_file: Path, *options: str) -> Iterator[Running]:
        """Runs `middleclick run CHAIN inside outside OPTIONS` in the box for the block.

        Unless OPTIONS say otherwise, it does not drain at the end.
        """
        running = self._run_on(self.box, chain_file, "--drain=0", f"--state={self.state}", *options)
        try:
            yield running
        finally:
            running.process.terminate()
            with contextlib.suppress(subprocess.TimeoutExpired):
                running.process.wait(_PATIENCE)
            _kill(running.process)
        if running.process.wait():
            raise LabError(f"the chain ended with status {running.process.wait()}:\n{running.log}")

    def close(self) -> None:
        """Ends the lab's processes, and with them its namespaces."""
        self._cleanup.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _kill(process: "subprocess.Popen[Any]") -> None:
    """Kills the process and its children. Once it is reaped, its id may be someone else's."""
    if process.returncode is None:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
