"""One worker's place, as the supervisor sees it: the process that fills it, and its successors."""

import contextlib
import faulthandler
import fcntl
import mmap
import multiprocessing
import os
import signal
import socket
import struct
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any

from middleclick._board import GAUGES, counter_names
from middleclick._crew import fate_of, flush_files, ignore_group_signals
from middleclick._engine import Limits
from middleclick._errors import MiddleClickError
from middleclick._forwarder import Forwarder
from middleclick._native import ffi
from middleclick._ports import Ports
from middleclick._record import Fields, Value
from middleclick._serve.reactor import TICK, Reactor
from middleclick._serve.source import Source
from middleclick._serve.state import State
from middleclick._serve.system import die_with
from middleclick._serve.worker import HEADER, Pipe, Worker

_START_PATIENCE = 60
_SEND_SECONDS = 5
_LAST_WAIT = 2


class Settings(Value):
    limits: Limits
    busy_poll: float
    drain: float
    patience: float
    fails_open: bool


class Site(Fields):
    """What all posts share."""

    settings: Settings
    reactor: Reactor
    ports: Ports
    state: State
    inboxes: list[int]
    outboxes: list[int]
    wants_events: bool
    take: Callable[[bytes, bytes], object]
    """Gets the kind and the content of each message on a worker's pipe."""
    forget_sockets: Callable[[], object]
    """Closes, in a worker, the sockets that the supervisor listens and answers on."""


class Post:
    def __init__(self, site: Site, number: int) -> None:
        self.number = number
        self.board = ffi.from_buffer("mc_board *", mmap.mmap(-1, ffi.sizeof("mc_board")))
        self.process: multiprocessing.process.BaseProcess | None = None
        self.is_ready = self.is_bypass = False
        self.fatal: BaseException | None = None
        """What the worker has ended the whole run with."""
        self.answers: dict[int, tuple[str, Any]] = {}
        self.started = 0.0
        self._site = site
        self._beats, self._silence, self._looked = 0, 0.0, 0.0
        self._asked = 0

    def start(self, source: Source, fresh: bytes, *, bypass: bool = False) -> None:
        site, context = self._site, multiprocessing.get_context("fork")
        flush_files()
        with contextlib.ExitStack() as theirs:
            ours, other = socket.socketpair()
            ours.setsockopt(
                socket.SOL_SOCKET, socket.SO_SNDTIMEO, struct.pack("ll", _SEND_SECONDS, 0)
            )
            self._channel, channel = Connection(ours.detach()), Connection(other.detach())
            theirs.callback(channel.close)
            self._pipe, pipe = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
            theirs.callback(os.close, pipe)
            with contextlib.suppress(OSError):
                fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, 1 << 20)
            theirs.callback(os.close, journal := site.state.new_journal(self.number))
            given = (
                source.bypass() if bypass else source,
                channel,
                pipe,
                journal,
                site.state.graves(),
                fresh,
                bypass,
            )
            process = context.Process(target=self._work, args=(os.getpid(), *given))
            process.start()
        self.process, self.is_bypass, self.is_ready = process, bypass, False
        self.started = self._looked = time.monotonic()
        self._silence, self._unread = 0, bytearray()
        site.reactor.readers |= {self._channel.fileno(): self._hear, self._pipe: self._read_pipe}

    def _work(
        self,
        parent: int,
        source: Source,
        channel: Connection,
        fd: int,
        journal: int,
        graves: bytes,
        fresh: bytes,
        bypass: bool,
    ) -> None:
        site, share, pipe = self._site, source.share.of(self.number), Pipe(fd)
        die_with(parent)
        ignore_group_signals()
        faulthandler.register(signal.SIGUSR1, all_threads=False)
        site.forget_sockets()
        if 1 < share.workers <= len(cores := sorted(os.sched_getaffinity(0))):
            os.sched_setaffinity(0, {cores[self.number]})
        config = {
            "busy_poll": int(site.settings.busy_poll * 1e9),
            "inbox": site.inboxes[self.number] if site.inboxes else -1,
            "outboxes": site.outboxes,
            "wake": channel.fileno(),
            "journal": journal,
            "inherited": bool(self.started),  # an earlier worker has had this post
            "sample": True,
            "stands_in": bypass,
        }
        events = pipe.event if site.wants_events else None
        try:
            with Forwarder(
                share, site.ports, self.board, site.settings.limits, events, config
            ) as forwarder:
                Worker(forwarder, source, channel, pipe).run(graves, fresh)
        except (MiddleClickError, SystemExit, KeyboardInterrupt) as error:
            channel.send((0, "fatal", error))
        finally:
            pipe.outlet.finish(_LAST_WAIT)
            flush_files()

    def _hear(self) -> None:
        try:
            number, what, value = self._channel.recv()
        except (EOFError, OSError):
            self._site.reactor.readers.pop(self._channel.fileno(), None)
            if self.process:
                self.process.join(TICK)
            return
        if what == "ready":
            self.is_ready = True
        elif what == "fatal":
            self.fatal = value
        elif number == self._asked:
            self.answers = {number: (what, value)}

    def _read_pipe(self) -> bool:
        try:
            data = os.read(self._pipe, 1 << 20)
        except BlockingIOError:
            return False
        if not data:
            self._site.reactor.readers.pop(self._pipe, None)
        self._unread += data
        while len(self._unread) >= HEADER.size:
            kind, size = HEADER.unpack_from(self._unread)
            if len(self._unread) < (end := HEADER.size + size):
                break
            self._site.take(kind, bytes(self._unread[HEADER.size : end]))
            del self._unread[:end]
        return bool(data)

    def ask(self, name: str, *arguments: object) -> int:
        """Returns the number under which the answer will be in `answers`."""
        self._asked += 1
        try:
            self._channel.send((self._asked, name, arguments))
        except OSError:  # half a request would garble all later ones
            self.kill()
        return self._asked

    @property
    def is_alive(self) -> bool:
        return bool(self.process and self.process.is_alive())

    def is_stuck(self, patience: float) -> bool:
        """Time for which the supervisor was not running itself does not count."""
        waited, self._looked = time.monotonic() - self._looked, time.monotonic()
        self._silence = (
            self._silence + min(waited, 2 * TICK) if self.board.beats == self._beats else 0
        )
        self._beats = self.board.beats
        return self._silence > (patience if self.is_ready else max(patience, _START_PATIENCE))

    def kill(self, *, show_stack: bool = False) -> None:
        if self.process and self.process.pid and self.is_alive:
            if show_stack:
                os.kill(self.process.pid, signal.SIGUSR1)
                self.process.join(0.05)
            self.process.kill()
            self.process.join()

    def clear(self) -> str:
        """Takes the last words of a worker that has ended. Returns how it did."""
        assert self.process
        readers = self._site.reactor.readers
        while self._channel.fileno() in readers and self._channel.poll():
            self._hear()
        while self._read_pipe():
            continue
        for fd in self._channel.fileno(), self._pipe:
            readers.pop(fd, None)
        self._channel.close()
        os.close(self._pipe)
        for gauge in GAUGES:
            self.board.counters[counter_names().index(gauge)] = 0
        fate = fate_of(self.process)
        self.process.close()
        self.process, self.is_ready = None, False
        return fate
