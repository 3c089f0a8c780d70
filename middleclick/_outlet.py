"""Writing that never waits for a reader."""

import os
import select
import stat
import time

LIMIT = 8 << 20


class Outlet:
    """Takes whole messages. One that finds LIMIT bytes waiting is dropped.

    The descriptor is borrowed and left as it is, since standard output is shared with others.
    """

    def __init__(self, fd: int) -> None:
        self.fd, self.lost = fd, 0
        self.error: OSError | None = None
        """Of the latest write, if that failed."""
        self._waiting = bytearray()
        self._poll = select.poll()
        self._poll.register(fd, select.POLLOUT)
        may_block = os.get_blocking(fd) and not stat.S_ISREG(os.fstat(fd).st_mode)
        self._piece = select.PIPE_BUF if may_block else 1 << 20

    @property
    def is_empty(self) -> bool:
        return not self._waiting

    def offer(self, message: bytes) -> bool:
        """False if there is no room for it."""
        if has_room := len(self._waiting) < LIMIT:
            self._waiting += message
        self.pump()
        return has_room

    def put(self, message: bytes) -> None:
        """The same, but a message without room is counted in `lost`."""
        self.lost += not self.offer(message)

    def pump(self) -> None:
        while self._waiting and self._poll.poll(0):
            try:
                del self._waiting[: os.write(self.fd, self._waiting[: self._piece])]
            except BlockingIOError:
                return
            except OSError as error:
                self.error = error
                return
            self.error = None

    def finish(self, seconds: float) -> bytes:
        """Waits for so long, and returns what has not been written."""
        deadline = time.monotonic() + seconds
        while self._waiting and (left := deadline - time.monotonic()) > 0:
            self._poll.poll(left * 1000)
            self.pump()
            if self.error:
                break
        return bytes(self._waiting)

    def take_lost(self) -> int:
        lost, self.lost = self.lost, 0
        return lost
