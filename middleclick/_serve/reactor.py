"""The supervisor's loop, and the sockets on which it answers one request for each connection."""

import contextlib
import select
import socket
import time
from collections.abc import Callable

from middleclick._outlet import Outlet

TICK = 0.25
CLIENTS = 32
CLIENT_SECONDS = 10


class Reactor:
    def __init__(self) -> None:
        self.readers: dict[int, Callable[[], object]] = {}
        self.outlets: set[Outlet] = set()
        self.chores: list[Callable[[], object]] = []
        """Done after every turn."""

    def turn(self, seconds: float = TICK) -> None:
        poll = select.poll()
        waiting = {o.fd for o in self.outlets if not o.is_empty and not o.error}
        for fd in {*self.readers, *waiting}:
            poll.register(
                fd, select.POLLIN * (fd in self.readers) | select.POLLOUT * (fd in waiting)
            )
        for fd, happened in poll.poll(seconds * 1000):
            if happened != select.POLLOUT and fd in self.readers:
                self.readers[fd]()
        for outlet in self.outlets:
            outlet.pump()
        for chore in self.chores:
            chore()


class Client:
    def __init__(self, listener: "Listener", connection: socket.socket) -> None:
        connection.setblocking(False)
        self.connection, self.outlet = connection, Outlet(connection.fileno())
        self.deadline = time.monotonic() + CLIENT_SECONDS
        self.is_answered = self.is_gone = False
        self._listener = listener
        self._request: bytearray | None = bytearray()

    def read(self) -> None:
        try:
            data = self.connection.recv(1 << 16)
        except BlockingIOError:
            return
        except OSError:
            data = b""
        if not data:
            self._listener.drop(self)
        elif (request := self._request) is not None:
            request += data
            end, limit = self._listener.end, self._listener.limit
            if len(request) > limit:
                self._listener.drop(self)
            elif end in request[-len(data) - len(end) :]:
                self._request, self.deadline = None, float("inf")
                self._listener.handle(self, bytes(request))

    def answer(self, data: bytes, *, last: bool = True) -> None:
        if self.is_gone:
            return
        self.outlet.put(data)
        if last:
            self.is_answered, self.deadline = True, time.monotonic() + CLIENT_SECONDS


class Listener:
    """A request runs up to `end`. A client that is too slow, too long-winded or the oldest of too
    many is dropped."""

    def __init__(
        self,
        reactor: Reactor,
        listening: socket.socket,
        end: bytes,
        limit: int,
        handle: Callable[[Client, bytes], object],
    ) -> None:
        self.end, self.limit, self.handle = end, limit, handle
        self._reactor, self._socket = reactor, listening
        self._clients: list[Client] = []
        listening.setblocking(False)
        listening.listen()
        reactor.readers[listening.fileno()] = self._accept
        reactor.chores.append(self._sweep)

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            client = Client(self, self._socket.accept()[0])
            if len(self._clients) == CLIENTS:
                self.drop(min(self._clients, key=lambda other: other.deadline))
            self._clients.append(client)
            self._reactor.readers[client.outlet.fd] = client.read
            self._reactor.outlets.add(client.outlet)

    def _sweep(self) -> None:
        for client in list(self._clients):
            done = client.is_answered and client.outlet.is_empty
            if done or client.outlet.error or time.monotonic() > client.deadline:
                self.drop(client)

    def drop(self, client: Client) -> None:
        client.is_gone = True
        self._clients.remove(client)
        del self._reactor.readers[client.outlet.fd]
        self._reactor.outlets.discard(client.outlet)
        client.connection.close()

    def close(self) -> None:
        """Also in a worker, which inherits the sockets."""
        while self._clients:
            self.drop(self._clients[0])
        self._socket.close()
