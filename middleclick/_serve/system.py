"""What the operating system is asked for: fewer privileges, and systemd's attention."""

import contextlib
import ctypes
import os
import pwd
import signal
import socket
import time

from middleclick._errors import MiddleClickError, UsageError

_PR_SET_PDEATHSIG, _PR_CAPBSET_DROP, _PR_SET_NO_NEW_PRIVS = 1, 24, 38
_CAPABILITY_VERSION_3 = 0x20080522
_libc = ctypes.CDLL(None, use_errno=True)


def _prctl(option: int, value: int) -> int:
    return int(_libc.prctl(option, *map(ctypes.c_ulong, (value, 0, 0, 0))))


def find_user(name: str | None) -> pwd.struct_passwd | None:
    try:
        return None if name is None else pwd.getpwnam(name)
    except KeyError:
        raise UsageError(f"there is no user {name!r}") from None


def drop_privileges(user: pwd.struct_passwd | None) -> None:
    """Gives up every capability, and the means to gain one."""
    for capability in range(64):
        _prctl(_PR_CAPBSET_DROP, capability)  # fails without CAP_SETPCAP, and is then not needed
    if user:
        try:
            os.initgroups(user.pw_name, user.pw_gid)
            os.setgid(user.pw_gid)
            os.setuid(user.pw_uid)
        except OSError as error:
            raise MiddleClickError(f"cannot become {user.pw_name}: {error.strerror}") from None
    header, nothing = (ctypes.c_uint32 * 2)(_CAPABILITY_VERSION_3, 0), (ctypes.c_uint32 * 6)()
    if _libc.capset(header, nothing) or _prctl(_PR_SET_NO_NEW_PRIVS, 1):
        raise MiddleClickError(f"cannot drop privileges: {os.strerror(ctypes.get_errno())}")


def die_with(parent: int) -> None:
    """A stuck worker would otherwise keep the interfaces from the next start."""
    _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    if os.getppid() != parent:
        os._exit(1)


class Systemd:
    """The sd_notify protocol. Without systemd it does nothing."""

    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        watchdog = os.environ.get("WATCHDOG_USEC", "")
        self._interval = int(watchdog) / 4e6 if watchdog.isdecimal() else float("inf")
        self._fed = time.monotonic()

    def tell(self, *lines: str) -> None:
        if self._address:
            with (
                contextlib.suppress(OSError),
                socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as out,
            ):
                out.sendto("\n".join(lines).encode(), socket.MSG_DONTWAIT, self._address)

    def feed_watchdog(self) -> None:
        if time.monotonic() - self._fed >= self._interval:
            self._fed = time.monotonic()
            self.tell("WATCHDOG=1")
