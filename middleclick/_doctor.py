"""Checks whether this machine, and these interfaces, can be a box."""

import ctypes
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

from middleclick._errors import MiddleClickError, UsageError
from middleclick._interfaces import Interface, has_ipv4_address, inspect
from middleclick._native import lib
from middleclick._ports import xdp_obstacle
from middleclick._record import Value

_CAPABILITIES = {"CAP_NET_ADMIN": 12, "CAP_NET_RAW": 13, "CAP_BPF": 39}
_LIBRARIES = (
    ("libpcre2-8.so.0", "libpcre2-8-0", "regular expressions"),
    ("libhs.so.5", "libvectorscan5", "fast search for many literals"),
    ("libz.so.1", "zlib1g", "gzip and deflate in HTTP"),
    ("libbrotlienc.so.1", "libbrotli1", "Brotli in HTTP"),
    ("libzstd.so.1", "libzstd1", "Zstandard in HTTP"),
)


class Finding(Value):
    """A "problem" stops a box from working; after a "warning" it works less well."""

    level: Literal["ok", "warning", "problem"]
    text: str
    mend: str = ""


def _problem(message: str) -> Finding:
    text, _, mend = message.rpartition("; ")
    if not text or mend.startswith("there are"):
        return Finding("problem", message)
    return Finding("problem", text, mend.removeprefix("run: "))


def _machine(io: str, workers: int) -> Iterator[Finding]:
    release, needed = os.uname().release, (5, 10) if io == "xdp" else (4, 20)
    if tuple(map(int, re.findall(r"\d+", release)[:2])) >= needed:
        yield Finding("ok", f"Linux {release}")
    else:
        yield Finding(
            "problem", f"Linux {release} is too old", "use {}.{} or later".format(*needed)
        )
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    for name, bit in _CAPABILITIES.items():
        mend = f"run as root, or with AmbientCapabilities={name}, or --cap-add {name[4:]}"
        if int(status["CapEff"], 16) >> bit & 1:
            yield Finding("ok", name)
        elif io == "xdp" or name == "CAP_NET_RAW":
            yield Finding("problem", f"{name} is missing", mend)
        elif name == "CAP_NET_ADMIN":
            yield Finding("warning", f"{name} is missing, so the queues are shorter", mend)
    if lib.mc_landlock_version():
        yield Finding("ok", "Landlock, for tenants")
    else:
        yield Finding(
            "warning",
            "no tenants: Landlock is missing",
            "use Linux 5.13 or later, with landlock in lsm=",
        )
    if workers > (cores := len(os.sched_getaffinity(0))):
        yield Finding(
            "warning", f"{workers} workers would share {cores} cores", f"--workers {cores}"
        )


def _libraries() -> Iterator[Finding]:
    for file, package, use in _LIBRARIES:
        try:
            if file in os.environ.get("MIDDLECLICK_WITHOUT", ""):
                raise OSError
            ctypes.CDLL(file)
        except OSError:
            yield Finding("warning", f"no {use}: {file} is missing", f"apt-get install {package}")
        else:
            yield Finding("ok", f"{file}, for {use}")


def _interface(interface: Interface, io: str, workers: int, *, inline: bool) -> Iterator[Finding]:
    name = interface.name
    yield Finding(
        "ok", f"{name}: {interface.driver}, MTU {interface.mtu}, {interface.receive_queues} queues"
    )
    if not interface.has_carrier:
        yield Finding("warning", f"{name} has no link", "connect its cable, or bring its peer up")
    if inline and has_ipv4_address(name):
        yield Finding(
            "warning",
            f"{name} has an address, so this machine answers beside the box",
            f"ip address flush dev {name}",
        )
    if inline and interface.is_enslaved:
        yield Finding(
            "problem",
            f"{name} is in a bridge or a bond, so frames can go round the box",
            f"ip link set {name} nomaster",
        )
    if inline and interface.merges_lossily:
        yield Finding(
            "problem",
            f"{name} merges segments in a way that cannot be undone (LRO)",
            f"ethtool -K {name} lro off",
        )
    if io == "xdp" and (obstacle := xdp_obstacle(interface, workers)):
        yield _problem(obstacle)


def diagnose(
    *interfaces: str, io: Literal["packet", "xdp"] = "packet", workers: int = 1
) -> list[Finding]:
    """Looks at the machine and at up to two interfaces, and changes nothing."""
    if len(interfaces) > 2:
        raise UsageError("a box has one interface or two")
    findings, usable = [*_machine(io, workers), *_libraries()], []
    for name in interfaces:
        try:
            usable.append(inspect(name))
        except MiddleClickError as error:
            findings.append(_problem(str(error)))
        else:
            findings += _interface(usable[-1], io, workers, inline=len(interfaces) == 2)
    if len({interface.mtu for interface in usable}) > 1:
        narrow, wide = sorted(usable, key=lambda interface: interface.mtu)
        text = (
            f"frames that fit {wide.name} (MTU {wide.mtu}) are dropped at {narrow.name}"
            f" ({narrow.mtu})"
        )
        findings.append(Finding("problem", text, f"ip link set {narrow.name} mtu {wide.mtu}"))
    return findings
