"""The control socket. A request is a line of JSON, and so is its answer."""

import contextlib
import json
import os
import signal
import socket
import struct
import threading
import time
from collections import deque
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from middleclick._errors import ChainError, MiddleClickError, UsageError, printable
from middleclick._faults import logger
from middleclick._serve.post import Post
from middleclick._serve.reactor import Client, Listener
from middleclick._serve.source import Source
from middleclick._serve.state import SOCKET, State
from middleclick._serve.worker import count_blocks

if TYPE_CHECKING:
    from middleclick._serve.supervisor import Supervisor
    from middleclick._tenants.tenant import Tenant

REQUEST_LIMIT = 16 << 20
FLOW_LIMIT = 10_000
LOAD_SECONDS = 20
_ANSWER_SECONDS = 2 * LOAD_SECONDS


@contextlib.contextmanager
def _time_limit() -> Iterator[None]:
    """A chain file that never returns must not take the supervisor with it."""

    def ring(*_: object) -> None:
        raise ChainError(f"the chain takes more than {LOAD_SECONDS} s to load")

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    outer = signal.signal(signal.SIGALRM, ring)
    signal.alarm(LOAD_SECONDS)
    try:
        yield
    finally:
        signal.alarm(0)
        signal.signal(signal.SIGALRM, outer)


class Commands:
    """`stats` is answered at once. The others need the workers, and take turns."""

    def __init__(self, supervisor: "Supervisor") -> None:
        self._box = supervisor
        self._waiting: deque[tuple[Client, Any]] = deque()
        self._taps: list[Client] = []
        self._hung_up = False

    def listen(self, stack: contextlib.ExitStack, state: State) -> Listener:
        listening = stack.enter_context(socket.socket(socket.AF_UNIX))
        state.remove(SOCKET)
        # Through the descriptor, the path is short enough for a socket whatever the folder's is.
        listening.bind(f"/proc/self/fd/{state.fd}/{SOCKET}")
        stack.callback(state.remove, SOCKET)
        os.chmod(SOCKET, 0o600, dir_fd=state.fd)
        return Listener(self._box.reactor, listening, b"\n", REQUEST_LIMIT, self._receive)

    def hang_up(self, *_: object) -> None:
        self._hung_up = True

    def _receive(self, client: Client, line: bytes) -> None:
        peer = client.connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
        try:
            request = json.loads(line)
            name = request["command"]
        except (ValueError, TypeError, KeyError, RecursionError):
            return _refuse(client, UsageError('a request is a line like {"command": "stats"}'))
        if struct.unpack("3I", peer)[1] not in (0, os.geteuid()):
            _refuse(client, MiddleClickError("only the box's own user may control it"))
        elif name == "stats":
            _answer(client, self._box.stats())
        elif self._box.is_stopping:
            _refuse(client, MiddleClickError("the box is stopping"))
        else:
            self._waiting.append((client, request))

    def run_waiting(self) -> None:
        if self._hung_up:
            self._hung_up = False
            with contextlib.suppress(MiddleClickError):  # it has been logged
                self._reload()
        if self._taps and all(client.is_gone for client in self._taps):
            self._taps.clear()
            self._tell_all("tap", False)
        while self._waiting:
            client, request = self._waiting.popleft()
            try:
                if not client.is_gone:
                    _answer(client, self._run(client, request), last=request["command"] != "tap")
            except MiddleClickError as error:
                _refuse(client, error)

    def _run(self, client: Client, request: Any) -> Any:
        match request:
            case {"command": "flows", "limit": int(limit)} if 0 < limit <= FLOW_LIMIT:
                return [flow for own in self._ask("flows", limit) for flow in own][:limit]
            case {"command": "flows"}:
                raise UsageError(f"the limit must be from 1 to {FLOW_LIMIT}")
            case {"command": "reload"}:
                return self._reload()
            case {"command": "get", "name": str() | None as name}:
                return self._get(name)
            case {"command": "set", "name": str(name), "value": value}:
                return self._set(name, value)
            case {"command": "tenants"}:
                return [tenant for own in self._ask("tenants") for tenant in own]
            case {"command": "add_tenant", "arguments": {"name": str(name)} as arguments}:
                if name in self._box.source.tenants:
                    raise UsageError(f"there is a tenant {name} already; replace it")
                return self._seat(arguments, "tenant_added")
            case {"command": "replace_tenant", "name": str(name), "changes": dict(changes)}:
                kind = (
                    {"tile": None, "default": False} if {"tile", "default"} & set(changes) else {}
                )
                old = self._tenant(name)._arguments()
                return self._seat(old | kind | changes | {"name": name}, "tenant_replaced")
            case {"command": "remove_tenant", "name": str(name)}:
                return self._unseat(name)
            case {"command": "tap"}:
                self._ask("tap", True, bypass=True)
                self._taps = [*(other for other in self._taps if not other.is_gone), client]
                return None
        raise UsageError(f"{request!r:.80} is not a request that this box knows")

    def _tell_all(self, name: str, *arguments: object) -> None:
        for post in self._box.posts:
            if post.process:
                post.ask(name, *arguments)

    def _ask(self, name: str, *arguments: object, bypass: bool = False) -> list[Any]:
        """The answers of the workers that have the chain."""
        box = self._box
        asked = {
            p: p.ask(name, *arguments)
            for p in box.posts
            if p.process and (bypass or not p.is_bypass)
        }
        deadline = time.monotonic() + _ANSWER_SECONDS
        while silent := [post for post, number in asked.items() if number not in post.answers]:
            for post in silent:
                if (
                    not post.is_alive
                    or post.is_stuck(box.settings.patience)
                    or time.monotonic() > deadline
                ):
                    raise MiddleClickError(f"worker {post.number} does not answer")
            box.reactor.turn()
        answers = [post.answers[number] for post, number in asked.items()]
        for what, value in answers:
            if what == "refused":
                raise MiddleClickError(value)
        return [value for _, value in answers]

    def _switch(self, source: Source, *change: object) -> None:
        """No worker takes the new chain until all have it ready."""
        try:
            self._ask("prepare", source.names, change)
        except MiddleClickError:
            self._tell_all("abandon")
            raise
        self._box.source = source
        with contextlib.suppress(MiddleClickError):  # its replacement starts with the new chain
            self._ask("commit")

    def _reload(self) -> None:
        box = self._box
        box.systemd.tell("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")
        try:
            with _time_limit():
                source = box.source.reloaded()
            self._switch(source, "reloaded")
        except MiddleClickError as error:
            logger().error(
                "the old chain goes on, as the new one failed: %s", printable(str(error))
            )
            box.own_counts["reloads_failed"] += 1
            box.emit("reload_failed", error=str(error))
            raise
        finally:
            box.systemd.tell("READY=1")
        logger().info("reloaded %s", printable(source.path))
        box.own_counts["reloads"] += 1
        box.emit("reloaded")

    def _get(self, name: str | None) -> dict[str, Any]:
        """Where the workers differ, the value is {"workers": [each one's]}."""
        source = self._box.source
        paths = [p for p in source.exposed() if name in (None, p, p.rpartition(".")[0])]
        if name is not None and not paths:
            source.value(name)
        answers = self._ask("get", paths) or [{path: source.value(path) for path in paths}]
        columns = {path: [answer[path] for answer in answers] for path in paths}
        return {p: v[0] if v.count(v[0]) == len(v) else {"workers": v} for p, v in columns.items()}

    def _set(self, path: str, value: Any) -> None:
        source = self._box.source
        with _time_limit():
            changed = source.changed(path, value) if source.is_compiled(path) else None
            if not changed:
                source.assign(path, value)
        if changed:
            self._switch(changed, "changed", path, value)
        else:
            self._ask("set", path, value)
        self._box.emit("set", name=path)

    def _tenant(self, name: str) -> "Tenant":
        if not (tenant := self._box.source.tenants.get(name)):
            raise UsageError(f"there is no tenant {name!r:.80}")
        return tenant

    def _seat(self, arguments: dict[str, Any], event: str) -> None:
        from middleclick._tenants.tenant import Tenant

        box, tenant = self._box, Tenant._from_arguments(arguments)
        box.source.with_tenant(tenant.name, tenant)  # what is refused changes nothing
        if box.source.share.plan.tenants is None:
            self._switch(box.source.with_room_for_tenants(), "with_room_for_tenants")
        if not self._ask("seat", tenant._arguments()):
            raise MiddleClickError("the box's worker is down; try again")
        box.source = box.source.with_tenant(tenant.name, tenant)
        box.emit(event, tenant=tenant.name)

    def _unseat(self, name: str) -> None:
        self._box.source = self._box.source.with_tenant(self._tenant(name).name, None)
        with contextlib.suppress(MiddleClickError):  # its replacement starts without the tenant
            self._ask("unseat", name)
        self._box.emit("tenant_removed", tenant=name)

    def welcome(self, post: Post) -> None:
        if self._taps:
            post.ask("tap", True)

    def show_tap(self, blocks: bytes) -> None:
        for client in self._taps:
            client.answer(blocks, last=False)
            if client.outlet.take_lost():
                self._box.own_counts["tap_lost"] += count_blocks(blocks)


def _answer(client: Client, result: Any, *, last: bool = True) -> None:
    client.answer(json.dumps({"result": result}).encode() + b"\n", last=last)


def _refuse(client: Client, error: MiddleClickError) -> None:
    answer = {"error": str(error), "wrong_call": isinstance(error, UsageError)}
    client.answer(json.dumps(answer).encode() + b"\n")
