"""Keeps the workers running, and ends them."""

import contextlib
import importlib
import json
import os
import pathlib
import signal
import socket
import threading
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

from middleclick._board import ENGINE, total_counters, vnf_counts, vnfs_by_name
from middleclick._engine import Summary
from middleclick._errors import MiddleClickError
from middleclick._events import Event, own_event
from middleclick._faults import logger
from middleclick._files import Path
from middleclick._live_events import EventFile, open_events
from middleclick._native import lib
from middleclick._ports import Ports
from middleclick._serve.commands import Commands
from middleclick._serve.post import Post, Settings, Site
from middleclick._serve.reactor import Listener, Reactor
from middleclick._serve.source import Source
from middleclick._serve.state import State, default_folder
from middleclick._serve.system import Systemd, drop_privileges, find_user
from middleclick._serve.worker import EVENT

_SO_SNDBUFFORCE = 32
_HANDOVER_BUFFER = 4 << 20
_PAUSES = 0, 1, 2, 4, 8, 16, 30
"""Seconds before a worker is replaced, by how many before it have failed soon after their start."""
_SOON = 60
_STOP_PATIENCE = 30


class Supervisor:
    def __init__(self, stack: contextlib.ExitStack, settings: Settings, source: Source) -> None:
        self.source = source
        self.reactor, self.systemd, self.settings = Reactor(), Systemd(), settings
        self.posts: list[Post] = []
        self.own_counts: Counter[str] = Counter(worker_failures=0, reloads=0, reloads_failed=0)
        self.is_stopping = False
        self._stack, self._started = stack, time.monotonic()
        self._listeners: list[Listener] = []
        self._stop_signals = 0
        self._failures: Counter[int] = Counter()
        self._due: dict[int, float] = {}
        """When each post whose worker has failed gets the chain again."""
        self._unannounced: dict[int, bytes] = {}

    def open(
        self,
        inside: str,
        outside: str | None,
        io: str,
        state: Path | None,
        events: Path | Callable[[Event], object] | None,
        metrics: str | None,
        user: str | None,
    ) -> None:
        """Does all that takes privileges, and then drops them."""
        stack, share, owner = self._stack, self.source.share, find_user(user)
        Ports.check(inside, outside, io)
        first_tag = (self.source.tags or (1,))[0]
        names = inside, outside, f"tag{first_tag}" if first_tag > 1 else None
        folder = pathlib.Path(state) if state else default_folder(*filter(None, names))
        self._state = State(stack, folder, owner)
        self._ports = Ports(stack, inside, outside, io, share)
        self._events = open_events(stack, events)
        if isinstance(self._events, EventFile):
            self.reactor.outlets.add(self._events.outlet)
        self._commands = Commands(self)
        self._listeners.append(self._commands.listen(stack, self._state))
        if metrics is not None:
            from middleclick._serve.metrics import listen

            self._listeners.append(listen(stack, self.reactor, metrics, self.stats))
        stack.callback(self._close_listeners)
        pairs = [self._handover_sockets() for _ in range(share.workers if share.workers > 1 else 0)]
        site = Site(
            self.settings,
            self.reactor,
            self._ports,
            self._state,
            [pair[0] for pair in pairs],
            [pair[1] for pair in pairs],
            events is not None,
            self._take,
            self._close_listeners,
        )
        self.posts = [Post(site, number) for number in range(share.workers)]
        if owner:
            self._state.give_to(owner)
        # Starting a worker and logging a fault must not depend on what can still be read.
        for module in "multiprocessing.popen_fork", "traceback":
            importlib.import_module(module)
        drop_privileges(owner)
        for path in self.source.path, os.__file__, __file__:
            if not os.access(path, os.R_OK):
                logger().warning(
                    "%s cannot be read without privileges, so reloads and imports may fail", path
                )

    def _handover_sockets(self) -> tuple[int, int]:
        inbox, outbox = map(self._stack.enter_context, socket.socketpair(type=socket.SOCK_DGRAM))
        for option in socket.SO_SNDBUF, _SO_SNDBUFFORCE:
            with contextlib.suppress(PermissionError):
                outbox.setsockopt(socket.SOL_SOCKET, option, _HANDOVER_BUFFER)
        return inbox.fileno(), outbox.fileno()

    def _close_listeners(self) -> None:
        for listener in self._listeners:
            listener.close()

    def _take(self, kind: bytes, content: bytes) -> None:
        if kind != EVENT:
            self._commands.show_tap(content)
        elif isinstance(self._events, EventFile):
            self._events.outlet.put(content)
        elif self._events:
            self._events(json.loads(content))

    def emit(self, name: str, /, **fields: object) -> None:
        if self._events:
            self._events(own_event(time.time(), name, **fields))

    def _chores(self) -> None:
        self.systemd.feed_watchdog()
        if isinstance(self._events, EventFile):
            self.own_counts["events_lost"] += self._events.tend()

    def _take_signals(self) -> None:
        def on_stop(*_: object) -> None:
            self._stop_signals += 1

        handlers = {
            signal.SIGINT: on_stop,
            signal.SIGTERM: on_stop,
            signal.SIGHUP: self._commands.hang_up,
        }
        if threading.current_thread() is threading.main_thread():
            for number, handler in handlers.items():
                self._stack.callback(signal.signal, number, signal.signal(number, handler))

    def run(self, ready: Callable[[], object] | None, stop: threading.Event) -> Summary:
        self._take_signals()
        self.reactor.chores.append(self._chores)
        self._stack.callback(self._state.tidy)
        for post in self.posts:
            self._stack.callback(post.kill)
        try:
            self._begin()
            if ready:
                ready()
            while not (stop.is_set() or self._stop_signals):
                self.reactor.turn()
                for post in self.posts:
                    self._look_after(post)
                self._commands.run_waiting()
            self._drain()
        except OSError as error:
            raise MiddleClickError(f"cannot keep the workers running: {error}") from error
        finally:
            self._end()
        if isinstance(self._events, EventFile):
            self.own_counts["events_lost"] += self._events.finish()
        return Summary(self.stats()["counters"], time.monotonic() - self._started)

    def _begin(self) -> None:
        if fresh := self._state.bury():
            logger().warning(
                "resetting %d connections that depended on the last run",
                len(fresh) // lib.MC_JOURNAL_ENTRY,
            )
        for post in self.posts:
            post.start(self.source, b"" if post.number else fresh)
        while not all(post.is_ready for post in self.posts):
            self.reactor.turn()
            for post in self.posts:
                if post.is_stuck(self.settings.patience):
                    post.kill(show_stack=True)
                if not post.is_alive:
                    fate = post.clear()
                    raise post.fatal or MiddleClickError(
                        f"worker {post.number} {fate} as it started"
                    )
        logger().info("ready: %s", self._ports)
        self.systemd.tell("READY=1", f"STATUS={self._ports}")

    def _look_after(self, post: Post) -> None:
        stuck = post.is_alive and post.is_stuck(self.settings.patience)
        if stuck or (post.process and not post.is_alive):
            self._note_failure(post, stuck=stuck)
        if (due := self._due.get(post.number)) is None:
            return
        is_due = time.monotonic() >= due
        if is_due and post.process:
            post.kill()
            post.clear()
            self._state.bury(post.number)
        if is_due or (self.settings.fails_open and not post.process):
            post.start(self.source, self._unannounced.pop(post.number, b""), bypass=not is_due)
            self._commands.welcome(post)
        if is_due:
            del self._due[post.number]

    def _note_failure(self, post: Post, *, stuck: bool) -> None:
        label, was_bypass = post.board.running, post.is_bypass
        post.kill(show_stack=True)
        fate = post.clear()
        if post.fatal:
            raise post.fatal
        lost = self._state.bury(post.number)
        self._unannounced[post.number] = self._unannounced.get(post.number, b"") + lost
        if not was_bypass:
            soon = time.monotonic() - post.started < _SOON
            count = self._failures[post.number] = self._failures[post.number] * soon + 1
            self._due[post.number] = time.monotonic() + _PAUSES[min(count, len(_PAUSES)) - 1]
        vnf = self.source.names[label] if 0 < label < len(self.source.names) else None
        how = f"was stuck for {self.settings.patience:g} s" if stuck else fate
        pause = round(self._due[post.number] - time.monotonic())
        way = "unchecked" if self.settings.fails_open else "dropped"
        then = f"in {pause} s, and until then its traffic is {way}" if pause > 0 else "now"
        logger().error(
            "worker %d %s%s; it is replaced %s", post.number, how, f" in {vnf}" if vnf else "", then
        )
        self.own_counts["worker_failures"] += 1
        self.emit("worker_failed", worker=post.number, reason=how, vnf=vnf)

    def _drain(self) -> None:
        """Every worker goes on until all are done, as one may be handed another's frames."""
        self.is_stopping = True
        self.systemd.tell("STOPPING=1")
        deadline = time.monotonic() + self.settings.drain
        asked = {post: post.ask("drain") for post in self.posts if post.process}
        while time.monotonic() < deadline and self._stop_signals < 2:
            self._clear_ended(self.settings.patience)
            heard = all(
                not post.process or number in post.answers for post, number in asked.items()
            )
            if heard and not self.stats()["counters"]["flows_dependent"]:
                return

    def _end(self) -> None:
        self.is_stopping = True
        for post in self.posts:
            if post.process:
                post.ask("stop")
        while any(post.process for post in self.posts):
            self._clear_ended(_STOP_PATIENCE)

    def _clear_ended(self, patience: float) -> None:
        self.reactor.turn()
        for post in self.posts:
            if self._stop_signals > 2 or post.is_stuck(patience):
                post.kill(show_stack=True)
            if post.process and not post.is_alive:
                post.clear()

    def stats(self) -> dict[str, Any]:
        boards = [post.board for post in self.posts]
        counters = Counter(total_counters(boards))
        counters.update(self.own_counts)
        current = ENGINE, *vnfs_by_name(self.source.share.plan)
        counts = vnf_counts(boards, self.source.names)
        return {
            "chain": self.source.path,
            "uptime": time.monotonic() - self._started,
            "counters": dict(counters),
            "vnfs": {name: counts[name] for name in current if name in counts},
            "workers": [
                {
                    "pid": post.process and post.process.pid,
                    "state": "down"
                    if not post.is_ready
                    else "bypass"
                    if post.is_bypass
                    else "forwarding",
                }
                for post in self.posts
            ],
        }
