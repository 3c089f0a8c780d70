"""Opens the two interfaces for each worker, and says why when that cannot be done."""

import errno
import os
from contextlib import ExitStack
from typing import Any

from middleclick._engine import Share
from middleclick._errors import MiddleClickError, UsageError
from middleclick._interfaces import Interface, inspect
from middleclick._native import ffi, lib

_XDP_MTU = 4096 - 256 - 22
"""A page, less the kernel's headroom and a link header with two tags."""
_INSTEAD = "; or use --io packet"


class Ports:
    """`native` has each worker's `mc_ports`. They are closed with the stack."""

    @staticmethod
    def check(inside: str, outside: str | None, io: str) -> list[Interface]:
        if inside == outside:
            raise UsageError(f"{inside} is both the inside and the outside; name two interfaces")
        if io not in ("packet", "xdp"):
            raise UsageError(f'io is "packet" or "xdp", not {io!r}')
        if io == "xdp" and outside is None:
            raise UsageError("AF_XDP would take the frames that it watches; use --io packet")
        return [inspect(name) for name in (inside, outside) if name is not None]

    def __init__(
        self, stack: ExitStack, inside: str, outside: str | None, io: str, share: Share
    ) -> None:
        self.interfaces = self.check(inside, outside, io)
        self.is_monitor = outside is None
        self.mtu = min(interface.mtu for interface in self.interfaces)
        if share.classes and self.mtu > 1500:  # what it has beyond that is for the switch's tag
            self.mtu = max(self.mtu - 4, 1500)
        self.offload = io == "packet"
        self.native: list[Any] = []
        error, groups = ffi.new("mc_error *"), ffi.new("int[2]")
        xdp = None if self.offload else self._attach(stack, share.workers)
        for number in range(share.workers):
            split = ffi.new("mc_split *", share.of(number).native())
            if xdp:
                ports = lib.mc_xdp_ports_open(xdp, split, error)
            else:
                indexes = [interface.index for interface in self.interfaces] + [0]
                ports = lib.mc_packet_ports_open(indexes, split, groups, error)
            if not ports:
                raise self.failure(error)
            stack.callback(lib.mc_ports_close, ports)
            self.native.append(ports)

    def __str__(self) -> str:
        names = " and ".join(interface.name for interface in self.interfaces)
        copies = "zero-copy" if lib.mc_ports_zero_copy(self.native[0]) else "copying"
        kind = "AF_PACKET" if self.offload else f"AF_XDP, {copies}"
        return f"{'watching' if self.is_monitor else 'forwarding between'} {names} ({kind})"

    def _attach(self, stack: ExitStack, workers: int) -> Any:
        sides = []
        for interface in self.interfaces:
            if obstacle := xdp_obstacle(interface, workers):
                raise MiddleClickError(obstacle + _INSTEAD)
            # A veth hands over what its peer's stack left for a network card to finish.
            sides.append(
                (
                    interface.index,
                    interface.receive_queues,
                    interface.mtu,
                    interface.driver == "veth",
                )
            )
        error = ffi.new("mc_error *")
        if not (xdp := lib.mc_xdp_new(sides, error)):
            raise self.failure(error)
        stack.callback(lib.mc_xdp_free, xdp)
        return xdp

    def failure(self, error: Any) -> MiddleClickError:
        interface = self.interfaces[error.output]
        name, action = interface.name, ffi.string(error.text).decode()
        if error.code == errno.ENODEV:
            return MiddleClickError(f"the interface {name} is gone")
        if error.code in (errno.EPERM, errno.EACCES):
            needs = (
                "raw frames need CAP_NET_RAW"
                if self.offload
                else "AF_XDP needs CAP_BPF, CAP_NET_ADMIN and CAP_NET_RAW"
            )
            return MiddleClickError(
                f"no permission to use {name}: {needs}; run as root, or grant that"
            )
        reason = os.strerror(error.code)
        if not self.offload:
            reason = _xdp_reason(interface, error.code) + _INSTEAD
        return MiddleClickError(f"{name}: cannot {action}: {reason}")


def xdp_obstacle(interface: Interface, workers: int) -> str | None:
    name, queues = interface.name, min(interface.receive_queues, interface.send_queues)
    channels = f"rx {workers} tx {workers}" if interface.driver == "veth" else f"combined {workers}"
    if interface.mtu > _XDP_MTU:
        return f"AF_XDP takes an MTU of up to {_XDP_MTU}, and {name} has {interface.mtu}; lower it"
    if queues < workers:
        return (
            f"AF_XDP needs a queue for each worker, and {name} has {queues}; run: ethtool -L"
            f" {name} {channels}"
        )
    if interface.receive_queues > lib.MC_MAX_QUEUES:
        return f"{name} has more than {lib.MC_MAX_QUEUES} queues; run: ethtool -L {name} {channels}"
    if interface.strips_tags and interface.driver != "veth":
        return (
            f"{name} takes VLAN tags out of frames, and AF_XDP would lose them; run: ethtool -K"
            f" {name} rxvlan off"
        )
    return None


def _xdp_reason(interface: Interface, code: int) -> str:
    reasons = {
        errno.EOPNOTSUPP: (
            f"its driver, {interface.driver}, has no XDP, or none with this MTU or LRO"
        ),
        errno.EBUSY: "another XDP program or socket has it",
        errno.EEXIST: "another XDP program has it",
        errno.ERANGE: "the MTU of its peer is too large for XDP; lower that",
        errno.ENOSPC: "its peer has more queues to send on than it has to receive; see ethtool -L",
        errno.ENOBUFS: "the limit on locked memory is too low; raise ulimit -l",
        errno.EAFNOSUPPORT: "this kernel has no AF_XDP",
    }
    if code == errno.EINVAL:
        return "the driver refuses its present settings (see dmesg), or Linux is older than 5.10"
    return reasons.get(code) or os.strerror(code)
