"""Runs a chain between two network interfaces."""

import errno
import os
import struct
from collections.abc import Callable
from contextlib import ExitStack
from threading import Event as Flag
from typing import Any

from middleclick._chain import Chain
from middleclick._engine import Engine, Limits, Summary
from middleclick._errors import MiddleClickError, UsageError
from middleclick._events import Event, json_lines
from middleclick._files import Path, appending
from middleclick._native import ffi, lib

_SIOCGIFFLAGS, _SIOCGIFMTU, _SIOCGIFHWADDR = 0x8913, 0x8921, 0x8927
_IFF_UP, _ARPHRD_ETHER = 1, 1


def run(
    chain: Chain,
    inside: str,
    outside: str,
    *,
    events: Path | Callable[[Event], object] | None = None,
    limits: Limits | None = None,
    ready: Callable[[], object] | None = None,
    stop: Flag | None = None,
) -> Summary:
    """Forwards between two interfaces through `chain`, until `stop` is set or Ctrl-C.

    `events` is a file to append JSON lines to, or a function that gets each event as a dict.
    `ready` is called once frames are being forwarded.
    """
    if inside == outside:
        raise UsageError(f"{inside} is both the inside and the outside; name two interfaces")
    names = inside, outside
    indexes, mtus = zip(*map(_inspect, names), strict=True)
    with ExitStack() as stack:
        if events is not None and not callable(events):
            name = os.fspath(events)
            events = json_lines(stack.enter_context(appending(name)), name, flush=True)
        engine = stack.enter_context(
            Engine(chain, live=True, offload=True, mtu=min(mtus), events=events, limits=limits)
        )
        error = ffi.new("mc_error *")
        if not (wire := lib.mc_wire_new(engine.native, *indexes, error)):
            raise _failure(error, names)
        stack.callback(lib.mc_wire_free, wire)
        try:
            if ready:
                ready()
            while not (stop and stop.is_set()):
                if engine.call(lib.mc_wire_step, wire, error) == lib.MC_STEP_FAILED:
                    raise _failure(error, names)
        finally:
            # Without the box, the two ends of an edited connection disagree on its numbers.
            engine.call(lib.mc_wire_finish, wire)
        return engine.summary()


def _inspect(name: str) -> tuple[int, int]:
    """The index and the MTU of an interface that is fit for use."""
    import fcntl
    import socket

    known = {interface: index for index, interface in socket.if_nameindex()}
    if name not in known:
        raise MiddleClickError(f"there is no interface {name!r}; there are: {', '.join(known)}")
    request = struct.pack("16s24x", os.fsencode(name))
    with socket.socket(socket.AF_UNIX) as probe:
        (flags,) = struct.unpack_from("H", fcntl.ioctl(probe, _SIOCGIFFLAGS, request), 16)
        (hardware,) = struct.unpack_from("H", fcntl.ioctl(probe, _SIOCGIFHWADDR, request), 16)
        (mtu,) = struct.unpack_from("i", fcntl.ioctl(probe, _SIOCGIFMTU, request), 16)
    if hardware != _ARPHRD_ETHER:
        raise MiddleClickError(f"{name} is not an Ethernet interface; use a NIC, a veth or a tap")
    if not flags & _IFF_UP:
        raise MiddleClickError(f"the interface {name} is down; run: ip link set {name} up")
    return known[name], mtu


def _failure(error: Any, names: tuple[str, str]) -> MiddleClickError:
    name = names[error.output]
    if error.code in (errno.EPERM, errno.EACCES):
        return MiddleClickError(
            f"no permission to use {name}: raw frames need CAP_NET_RAW; run as root, or grant it"
        )
    if error.code == errno.ENODEV:
        return MiddleClickError(f"the interface {name} is gone")
    action = ffi.string(error.text).decode()
    return MiddleClickError(f"{name}: cannot {action}: {os.strerror(error.code)}")
