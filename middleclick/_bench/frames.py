"""One run: short frames from the client to the server, as fast as they can be made."""

import contextlib
import json
import os
import struct
import subprocess
import sys
from pathlib import Path

from middleclick._bench.boxes import Box
from middleclick._bench.load import Run, cpu_seconds, pin
from middleclick._errors import MiddleClickError
from middleclick.testing import Lab
from middleclick.testing._frames import checksum

_FLOWS = 1024
_SAMPLE = """
import socket
port = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
port.bind(("eth0", 0x0800))
port.settimeout(20)
print(flush=True)
print(*[port.recv(2000).hex() for _ in range(100)])
"""


def udp_frame(size: int, port: int, source: bytes = bytes([192, 0, 2, 1])) -> bytes:
    """UDP for an Ethernet address that nobody has, so that the server's stack drops it at once."""
    ip = struct.pack("!BBHIBB", 0x45, 0, size - 14, 0, 64, 17), source + bytes([192, 0, 2, 2])
    head = bytes.fromhex("020000000002 020000000001 0800") + checksum(b"".join(ip)).join(ip)
    return (head + struct.pack("!4H", port, 9, size - 34, 0)).ljust(size, b".")


def arrived(lab: Lab) -> int:
    (link,) = json.loads(lab.server.run("ip", "-j", "-s", "link", "show", "eth0").stdout)
    return int(link["stats64"]["rx"]["packets"])


def generate(lab: Lab, frames: list[bytes], seconds: float) -> None:
    """The client sends them round and round, from the first core."""
    core, script = min(os.sched_getaffinity(0)), Path(__file__).with_name("generator.py")
    command = "taskset", "-c", str(core), sys.executable, "-I", script, str(seconds)
    lab.client.run(*command, input="\n".join(map(bytes.hex, frames)).encode(), timeout=seconds + 60)


def measure(box: Box, size: int, connections: int, seconds: int) -> Run:
    """A page is a frame here."""
    cores = sorted(os.sched_getaffinity(0))
    frames = [udp_frame(size, 1024 + flow) for flow in range(_FLOWS)]
    with Lab() as lab, contextlib.ExitStack() as stack:
        if pid := box.start(lab, stack):
            pin(pid, cores[-1])
        sampler = lab.server.start(
            sys.executable, "-Sc", _SAMPLE, stdout=subprocess.PIPE, text=True
        )
        assert sampler.stdout
        sampler.stdout.readline()
        before, cpu = arrived(lab), cpu_seconds(pid) if pid else 0
        generate(lab, frames, seconds)
        count, cpu = arrived(lab) - before, cpu_seconds(pid) - cpu if pid else 0
        sample = sampler.stdout.read().split()
    if not sample or not set(map(bytes.fromhex, sample)) <= set(frames):
        raise MiddleClickError(f"{box.name} delivered wrong frames, or none")
    rate = count / seconds
    return Run(rate, rate * size * 8 / 1e9, cpu * 1e6 / count if pid else None, None, None)
