"""The master's end of the process that tenants are forked from.

That one is a fresh interpreter, so a tenant inherits none of the master's memory or descriptors,
and still starts at once and shares most of its pages with the others.
"""

import atexit
import json
import os
import signal
import socket
import subprocess
import sys
import threading
from collections.abc import Iterable
from typing import Any

import middleclick._native
from middleclick._errors import ChainError, MiddleClickError
from middleclick._tenants.tenant import Tenant

_ENVIRONMENT = (
    "CC",
    "LANG",
    "LC_ALL",
    "LD_LIBRARY_PATH",
    "MIDDLECLICK_WITHOUT",
    "PATH",
    "TMPDIR",
    "TZ",
)
_BOOT = """import sys
sys.path += sys.argv[2:]
from middleclick._tenants.midwife import main
main(int(sys.argv[1]))"""
_START_SECONDS, _ANSWER_SECONDS = 30, 3
_lock = threading.RLock()
_current: "Nursery | None" = None


def nursery() -> "Nursery":
    """This process's own. It is started when first needed, and again if it has died."""
    global _current
    with _lock:
        if not _current or _current.owner != os.getpid() or _current.process.poll() is not None:
            _current = Nursery()
        return _current


def _homes() -> list[str]:
    """Where the package is, in case only this process knows."""
    backend = os.path.dirname(sys.modules["_cffi_backend"].__file__ or "")
    return [os.path.dirname(os.path.dirname(middleclick._native.__file__)), backend]


class Nursery:
    def __init__(self) -> None:
        self.owner = os.getpid()
        self._socket, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        try:
            with theirs:
                self.process = subprocess.Popen(
                    [sys.executable, "-Ic", _BOOT, str(theirs.fileno()), *_homes()],
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.DEVNULL,
                    pass_fds=[theirs.fileno()],
                    cwd="/",
                    env={name: os.environ[name] for name in _ENVIRONMENT if name in os.environ},
                    start_new_session=True,  # Ctrl-C is for the master, which then drains
                )
        except OSError as error:
            self._socket.close()
            raise MiddleClickError(
                f"cannot run {sys.executable} for the tenants: {error.strerror}"
            ) from None
        atexit.register(self._close)
        self._socket.settimeout(_START_SECONDS)
        self._lacks, self._common = self._ask(["hello"])
        self._socket.settimeout(_ANSWER_SECONDS)

    def _close(self) -> None:
        """Its tenants die with it."""
        self._socket.close()
        if self.owner == os.getpid():
            self.process.kill()
            self.process.wait()

    def _ask(self, request: list[object], fds: Iterable[int] = ()) -> Any:
        with _lock:
            try:
                socket.send_fds(self._socket, [json.dumps(request).encode()], list(fds))
                answer, problem = json.loads(self._socket.recv(1 << 16))
            except (OSError, ValueError):
                self._close()
                raise MiddleClickError(
                    "the process that starts the tenants does not answer"
                ) from None
        if problem:
            raise MiddleClickError(f"cannot start a process: {problem}")
        return answer

    def check(self, tenants: Iterable[Tenant]) -> None:
        """Raises if one of them cannot be isolated here."""
        for tenant in tenants:
            if not tenant._requires_isolation:
                continue
            if self._lacks:
                raise MiddleClickError(
                    f"tenant {tenant.name} cannot be isolated, as this system has no"
                    f" {' and no '.join(self._lacks)}; if you trust its code, give it"
                    " require_isolation=False"
                )
            for path in map(os.path.realpath, [tenant._file, *tenant._files]):
                if folder := next((f for f in self._common if path.startswith(f + os.sep)), None):
                    raise ChainError(
                        f"tenant {tenant.name}: every tenant can read {folder}; move {path}"
                        " out of it"
                    )

    def start(self, memory: int, bell: int, cpu: float) -> int:
        """Takes the ring's descriptors, and returns a process id, which lasts until `end`."""
        return int(self._ask(["start", cpu], [memory, bell]))

    def end(self, pid: int, *, wait: bool) -> str:
        """With `wait`, it says how the process ended."""
        try:
            code = self._ask(["end", pid, wait])
        except MiddleClickError:
            return "died with the process that starts the tenants"
        if code is not None and code < 0:
            return f"died of signal {-code} ({signal.strsignal(-code)})"
        return f"ended with status {code}"
