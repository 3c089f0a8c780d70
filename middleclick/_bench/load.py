"""One run: wrk fetches a page from nginx, through a box."""

import contextlib
import json
import os
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

from middleclick._bench.boxes import FRONT, NEW, NGINX, OLD, Box, write
from middleclick._errors import MiddleClickError
from middleclick.testing import Lab

_SUMMARY = """
function done(s, latency)
    local e = s.errors
    io.write(string.format("[%d, %d, %d, %d, %d, %d]\\n", s.duration, s.requests, s.bytes,
        e.connect + e.read + e.write + e.status, latency:percentile(50), latency:percentile(99)))
end
"""
_FETCH = """
import http.client, sys
connection = http.client.HTTPConnection(sys.argv[1], timeout=50)
connection.request("GET", "/page")
sys.stdout.buffer.write(connection.getresponse().read())
"""
_PROSE = "A quick look At the network shows that All is well, and nothing more. "


@dataclass(frozen=True)
class Run:
    pages_per_second: float
    gbit_per_second: float
    cpu_us_per_page: float | None
    """None where the kernel does the work, in the endpoints' time."""
    median_us: float | None
    p99_us: float | None


def page(size: int) -> str:
    """Text with one match in each 4 KiB."""
    block = (_PROSE * 10 + OLD + _PROSE * 60)[:4096] if size >= 4096 else OLD + _PROSE
    return (block * (size // len(block) + 1))[:size]


def _threads(pid: int) -> list[Path]:
    """Its own, and those of its children."""
    own = list(Path(f"/proc/{pid}/task").iterdir())
    children = [int(child) for t in own for child in (t / "children").read_text().split()]
    return own + [thread for child in children for thread in _threads(child)]


def cpu_seconds(pid: int) -> float:
    return sum(int((t / "schedstat").read_text().split()[0]) for t in _threads(pid)) / 1e9


def pin(pid: int, core: int) -> None:
    for thread in _threads(pid):
        with contextlib.suppress(ProcessLookupError):
            os.sched_setaffinity(int(thread.name), {core})


def _check(lab: Lab, box: Box, address: str, size: int) -> None:
    expected = page(size).replace(OLD, NEW if box.edits else OLD).encode()
    if lab.client.run(sys.executable, "-Sc", _FETCH, address).stdout != expected:
        raise MiddleClickError(f"{box.name} delivered a wrong page")


def measure(box: Box, size: int, connections: int, seconds: int) -> Run:
    """The endpoints share the first core that this process may use, and the box has the last."""
    cores = sorted(os.sched_getaffinity(0))
    with Lab() as lab, contextlib.ExitStack() as stack:
        write(lab, "page", page(size))
        site = "server { listen 80; root .; }"
        config = write(lab, "origin.conf", NGINX.format(name="origin", site=site))
        origin = lab.server.start("nginx", "-e", "stderr", "-p", lab.folder, "-c", config)
        lab.server.wait_for_port(80)
        pin(origin.pid, cores[0])
        if pid := box.start(lab, stack):
            pin(pid, cores[-1])
        address = FRONT if box.is_addressed else lab.server.ipv4
        _check(lab, box, address, size)

        before = cpu_seconds(pid) if pid else 0
        wrk = lab.client.start(
            *("taskset", "-c", str(cores[0]), "wrk", "-t1", f"-c{connections}", f"-d{seconds}"),
            *("--timeout=60", "-s", write(lab, "done.lua", _SUMMARY), f"http://{address}/page"),
            stdout=subprocess.PIPE,
            text=True,
        )
        time.sleep(seconds / 4)
        if connections > 1:  # under load too, where that does not disturb a latency
            _check(lab, box, address, size)
        said = wrk.communicate(timeout=seconds + 60)[0]
        cpu = cpu_seconds(pid) - before if pid else None
    if wrk.returncode:
        raise MiddleClickError(f"wrk failed with {box.name}: {said}")
    microseconds, pages, received, errors, median, p99 = json.loads(said.splitlines()[-1])
    if errors or not pages:
        raise MiddleClickError(f"{box.name} gave {pages} pages and {errors} errors in {seconds} s")
    return Run(
        pages / microseconds * 1e6,
        received * 8 / microseconds / 1e3,
        None if cpu is None else cpu * 1e6 / pages,
        median,
        p99,
    )
