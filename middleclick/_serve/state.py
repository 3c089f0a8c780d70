"""The state folder: a lock, the control socket, the workers' journals, and the graves."""

import contextlib
import fcntl
import os
import pwd
import stat
import time
from pathlib import Path

from middleclick._errors import MiddleClickError
from middleclick._native import lib

_JOURNAL, _GRAVES = "journal-1-", "graves-1-"
"""The number is the format."""
_LOCK_WAIT = 3
SOCKET = "control"


def default_root() -> Path:
    if os.geteuid() == 0 and os.access("/run", os.W_OK):
        return Path("/run/middleclick")
    if given := os.environ.get("XDG_RUNTIME_DIR"):
        return Path(given, "middleclick")
    return Path(f"/tmp/middleclick-{os.geteuid()}")


def default_folder(*interfaces: str) -> Path:
    """Two network namespaces can have interfaces of the same names."""
    root = default_root()
    try:
        root.mkdir(0o755, exist_ok=True)
        status = root.lstat()
    except OSError as error:
        raise MiddleClickError(f"cannot make {root}: {error.strerror}; give --state") from None
    if status.st_uid != os.geteuid() or not stat.S_ISDIR(status.st_mode) or status.st_mode & 0o022:
        raise MiddleClickError(f"{root} is someone else's to change; remove it, or give --state")
    return root / "-".join([*interfaces, str(os.stat("/proc/self/ns/net").st_ino)])


class State:
    def __init__(
        self, stack: contextlib.ExitStack, folder: Path, owner: pwd.struct_passwd | None
    ) -> None:
        self.folder = folder
        try:
            with contextlib.suppress(FileExistsError):
                folder.mkdir(0o700, parents=True)
                stack.callback(self._remove_if_empty)
            self.fd = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
            stack.callback(os.close, self.fd)
            status = os.fstat(self.fd)
            owners = os.geteuid(), owner and owner.pw_uid
            if status.st_mode & 0o022 or status.st_uid not in owners:
                raise MiddleClickError(
                    f"others can write to the state folder {folder}; give it mode 700"
                )
            self._lock()
            if owner:
                os.fchown(self.fd, owner.pw_uid, owner.pw_gid)
        except OSError as error:
            raise MiddleClickError(
                f"cannot use the state folder {folder}: {error.strerror}"
            ) from None

    def _lock(self) -> None:
        """The workers of a box that was killed a moment ago may still hold it."""
        deadline = time.monotonic() + _LOCK_WAIT
        while True:
            try:
                return fcntl.flock(self.fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                if time.monotonic() > deadline:
                    raise MiddleClickError(
                        f"another box is running with the state folder {self.folder}"
                    ) from None
                time.sleep(0.02)

    def _remove_if_empty(self) -> None:
        with contextlib.suppress(OSError):
            self.folder.rmdir()

    def _open(self, name: str, flags: int) -> int:
        return os.open(name, flags | os.O_NOFOLLOW, 0o600, dir_fd=self.fd)

    def remove(self, name: str) -> None:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(name, dir_fd=self.fd)

    def new_journal(self, worker: int) -> int:
        """The worker's last one must have been buried."""
        return self._open(f"{_JOURNAL}{worker}", os.O_RDWR | os.O_CREAT | os.O_EXCL)

    def _read(self, name: str) -> bytes:
        with open(name, "rb", opener=self._open) as file:
            return file.read()

    def bury(self, worker: int | None = None) -> bytes:
        """Turns a dead worker's journal, or all journals, into graves, and returns those."""
        size, buried = lib.MC_JOURNAL_ENTRY, []
        for name in os.listdir(self.fd):
            if name == f"{_JOURNAL}{worker}" or (worker is None and name.startswith(_JOURNAL)):
                data = self._read(name)
                entries = [
                    data[at : at + size]
                    for at in range(0, len(data) - size + 1, size)
                    if any(data[at : at + 4])
                ]
                if entries:
                    self._keep(b"".join(entries))
                self.remove(name)
                buried += entries
        return b"".join(buried)

    def _keep(self, graves: bytes) -> None:
        with open(f"{_GRAVES}{os.urandom(6).hex()}", "xb", opener=self._open) as file:
            file.write(graves)

    def graves(self) -> bytes:
        """Those that have not had their time."""
        found, size = [], lib.MC_JOURNAL_ENTRY
        for name in os.listdir(self.fd):
            if not name.startswith(_GRAVES):
                continue
            if time.time() - os.stat(name, dir_fd=self.fd).st_mtime > lib.MC_GRAVE_SECONDS:
                self.remove(name)
            else:
                found.append((data := self._read(name))[: len(data) - len(data) % size])
        return b"".join(found)

    def tidy(self) -> None:
        """At the end. A journal that still has entries waits for the next start, however late."""
        for name in os.listdir(self.fd):
            if name.startswith(_JOURNAL):
                data = self._read(name)
                if not any(any(data[at :: lib.MC_JOURNAL_ENTRY]) for at in range(4)):
                    self.remove(name)

    def give_to(self, owner: pwd.struct_passwd) -> None:
        for name in os.listdir(self.fd):
            if name == SOCKET or name.startswith((_JOURNAL, _GRAVES)):
                os.chown(name, owner.pw_uid, owner.pw_gid, dir_fd=self.fd, follow_symlinks=False)
