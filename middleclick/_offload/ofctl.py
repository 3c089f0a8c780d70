"""Talks to a switch through Open vSwitch's own command."""

import re
import subprocess
from collections.abc import Iterable
from typing import NamedTuple

from middleclick._errors import MiddleClickError, UsageError
from middleclick._programs import find_program

_SECONDS = 60


class Rule(NamedTuple):
    """As the switch lists it."""

    fields: dict[str, str]
    actions: str

    @classmethod
    def parse(cls, line: str) -> "Rule":
        head, _, actions = line.partition("actions=")
        pairs = (word.partition("=") for word in re.split(r"[, ]+", head.strip(", ")))
        return cls({name: value for name, _, value in pairs}, actions.strip())

    def value(self, name: str, default: int = 0) -> int:
        return int(self.fields[name].partition("/")[0], 0) if name in self.fields else default


class Ofctl:
    def __init__(self, bridge: str) -> None:
        if not isinstance(bridge, str) or not bridge or bridge.startswith("-"):
            raise UsageError(f"a bridge is a name such as br0, or unix:PATH; not {bridge!r:.80}")
        self.bridge = bridge

    def _run(self, *arguments: str, more: tuple[str, ...] = (), lines: Iterable[str] = ()) -> str:
        if not (program := find_program("ovs-ofctl")):
            raise MiddleClickError("the command ovs-ofctl is missing; install openvswitch-switch")
        command = program, "--protocols=OpenFlow13", "--no-names", *arguments, self.bridge, *more
        given = "".join(f"{line}\n" for line in lines)
        try:
            result = subprocess.run(
                command, input=given, capture_output=True, errors="replace", timeout=_SECONDS
            )
        except subprocess.TimeoutExpired:
            raise MiddleClickError(
                f"the switch {self.bridge} has not answered in {_SECONDS} s; it has either all of a"
                " change, or none"
            ) from None
        if result.returncode:
            raise self._failure(result.stderr)
        return result.stdout

    def _failure(self, said: str) -> MiddleClickError:
        lines = [line.removeprefix("ovs-ofctl: ") for line in said.strip().splitlines()] or [""]
        if refusal := re.search(r"Error (OFP\w+) for: [^:]*: *(.*)", said):
            return MiddleClickError(
                f"the switch {self.bridge} refused a rule with {refusal[1]}, and keeps its old"
                f" rules: {refusal[2]:.200}"
            )
        if "version negotiation failed" in said:
            return MiddleClickError(
                f"the switch {self.bridge} does not allow OpenFlow 1.3; add OpenFlow13 to the"
                " bridge's protocols"
            )
        if re.search("not a bridge or a socket|failed to (connect|open)|connecting to", said):
            return MiddleClickError(
                f"cannot reach the switch {self.bridge}; is ovs-vswitchd running, and may this user"
                f" talk to it? ({lines[-1]:.200})"
            )
        return MiddleClickError(f"the switch {self.bridge} failed: {lines[0]:.200}")

    def ports(self) -> dict[str, int]:
        found = re.findall(r"^ (\d+)\((.*)\): addr", self._run("dump-ports-desc"), re.MULTILINE)
        return {name: int(number) for number, name in found}

    def rules(self) -> list[Rule]:
        lines = self._run("--no-stats", "dump-flows").splitlines()
        return [Rule.parse(line) for line in lines if "actions=" in line]

    def change(self, lines: Iterable[str]) -> None:
        """All of them, or none."""
        self._run("--bundle", "add-flows", more=("-",), lines=lines)

    def send(self, frames: Iterable[tuple[int, bytes]]) -> None:
        """Each on its port."""
        form = "packet-out in_port=controller packet={1} actions=output:{0}"
        self._run("bundle", more=("-",), lines=(form.format(p, f.hex()) for p, f in frames))
