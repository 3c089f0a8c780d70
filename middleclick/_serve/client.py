"""The other end of the control socket."""

import contextlib
import json
import os
import pathlib
import select
import socket
import struct
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

from middleclick._errors import MiddleClickError, UsageError
from middleclick._files import Path, appending, blaming
from middleclick._serve.state import SOCKET, default_root
from middleclick._vnf import Access

if TYPE_CHECKING:
    from middleclick._tenants.tenant import Tenant

_ANSWER_SECONDS = 90
_TAP_INTERFACES = (
    "before, from inside",
    "before, from outside",
    "after, from inside",
    "after, from outside",
)


def _connect(folder: pathlib.Path) -> socket.socket:
    connection = socket.socket(socket.AF_UNIX)
    try:
        connection.settimeout(_ANSWER_SECONDS)
        with contextlib.ExitStack() as stack:
            stack.callback(os.close, fd := os.open(folder, os.O_PATH | os.O_DIRECTORY))
            connection.connect(f"/proc/self/fd/{fd}/{SOCKET}")
    except OSError:
        connection.close()
        raise
    return connection


def _only_box() -> pathlib.Path:
    found = []
    for folder in sorted(default_root().glob("*")):
        try:
            _connect(folder).close()
        except PermissionError:
            pass
        except OSError:
            continue
        found.append(folder)
    if not found:
        raise MiddleClickError(
            f"no box is running under {default_root()}; be its user, or give --state"
        )
    if len(found) > 1:
        raise UsageError(
            f"several boxes are running; give --state with one of: {', '.join(map(str, found))}"
        )
    return found[0]


def _block(kind: int, body: bytes) -> bytes:
    return struct.pack(f"II{len(body)}sI", kind, len(body) + 12, body, len(body) + 12)


def _tap_head() -> bytes:
    """A pcapng section, and an Ethernet interface in nanoseconds for each place of the tap."""
    head = _block(0x0A0D0D0A, struct.pack("=IHHq", 0x1A2B3C4D, 1, 0, -1))
    for name in map(str.encode, _TAP_INTERFACES):
        options = struct.pack(f"HH{len(name) + -len(name) % 4}sHHB7x", 2, len(name), name, 9, 1, 9)
        head += _block(1, struct.pack("HHI", 1, 0, 0) + options)
    return head


class Control:
    """A running box, by its state folder. Without one, it is the only box of this user."""

    def __init__(self, state: Path | None = None) -> None:
        self._folder = pathlib.Path(state) if state else _only_box()

    @contextlib.contextmanager
    def _request(
        self, command: str, **arguments: object
    ) -> Iterator[tuple[Any, socket.socket, bytes]]:
        """Gives the result, the connection, and what came after the result."""
        with contextlib.ExitStack() as stack:
            received = bytearray()
            try:
                connection = stack.enter_context(_connect(self._folder))
                connection.sendall(json.dumps({"command": command, **arguments}).encode() + b"\n")
                while b"\n" not in received and (piece := connection.recv(1 << 20)):
                    received += piece
            except PermissionError:
                raise MiddleClickError(f"the box at {self._folder} is another user's") from None
            except (FileNotFoundError, ConnectionRefusedError, NotADirectoryError):
                raise MiddleClickError(f"no box is running at {self._folder}") from None
            except OSError as error:
                raise MiddleClickError(
                    f"the box at {self._folder} does not answer: {error}"
                ) from None
            line, whole, rest = bytes(received).partition(b"\n")
            if not whole:
                raise MiddleClickError(f"the box at {self._folder} hung up")
            if "error" in (answer := json.loads(line)):
                raise (UsageError if answer["wrong_call"] else MiddleClickError)(answer["error"])
            yield answer["result"], connection, rest

    def _result(self, command: str, **arguments: object) -> Any:
        with self._request(command, **arguments) as (result, _, _):
            return result

    def stats(self) -> dict[str, Any]:
        """`chain`, `uptime`, `counters`, `vnfs` and `workers`."""
        return dict(self._result("stats"))

    def flows(self, limit: int = 100) -> list[dict[str, Any]]:
        return list(self._result("flows", limit=limit))

    def reload(self) -> None:
        """Returns once new flows take the chain file as it is now. Raises if that is broken."""
        self._result("reload")

    def get(self, name: str | None = None) -> dict[str, Any]:
        """What the VNFs expose: all of it, one "VNF"'s, or one "VNF.attribute"."""
        return dict(self._result("get", name=name))

    def set(self, name: str, value: object) -> None:
        self._result("set", name=name, value=value)

    def tenants(self) -> list[dict[str, Any]]:
        return list(self._result("tenants"))

    def add_tenant(self, tenant: "Tenant") -> None:
        """Returns once it forwards. Raises, with nothing changed, if it does not load."""
        self._result("add_tenant", arguments=tenant._arguments())

    def replace_tenant(self, name: str, **changes: Any) -> None:
        """Loads its file again. `changes` are arguments of `Tenant`; the others stay."""
        if isinstance(access := changes.get("access"), Access):
            changes["access"] = access.name
        if "chain_file" in changes:
            changes["chain_file"] = os.path.abspath(changes["chain_file"])
        if (files := changes.get("files")) is not None:
            listed = [files] if isinstance(files, str | os.PathLike) else files
            changes["files"] = list(map(os.path.abspath, listed))
        self._result("replace_tenant", name=name, changes=changes)

    def remove_tenant(self, name: str) -> None:
        self._result("remove_tenant", name=name)

    def tap(
        self, output: Path, seconds: float | None = None, ready: Callable[[], object] | None = None
    ) -> int:
        """Writes the traffic before and after the chain as pcapng, for so long or until the box
        stops. `ready` is called once it has begun. Returns the number of frames."""
        name, frames = os.fspath(output), 0
        if name != "-" and os.path.isfile(name):
            raise UsageError(f"{name} exists; name a new file")
        with self._request("tap") as (_, connection, rest), appending(name) as file, blaming(name):
            file.write(_tap_head())
            file.flush()
            if ready:
                ready()
            waiting, deadline = (
                bytearray(rest),
                time.monotonic() + (1e8 if seconds is None else seconds),
            )
            while (left := deadline - time.monotonic()) > 0:
                if not select.select([connection], [], [], min(left, 60))[0]:
                    continue
                if not (piece := connection.recv(1 << 20)):
                    break
                waiting += piece
                at = 0
                while at + 8 <= len(waiting) and at + (
                    size := struct.unpack_from("I", waiting, at + 4)[0]
                ) <= len(waiting):
                    at, frames = at + size, frames + 1
                file.write(waiting[:at])
                file.flush()
                del waiting[:at]
        return frames
