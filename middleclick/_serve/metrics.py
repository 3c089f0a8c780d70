"""The statistics, for Prometheus."""

import contextlib
import re
import socket
from collections.abc import Callable, Iterator
from typing import Any

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from middleclick._board import GAUGES
from middleclick._errors import MiddleClickError, UsageError
from middleclick._serve.reactor import Client, Listener, Reactor

_REQUEST_LIMIT = 8192
_ADDRESS = re.compile(r"(?:\[(.+)\]:|([^:]+):)?([0-9]{1,5})")


class _Snapshot(Collector):
    def __init__(self, stats: dict[str, Any]) -> None:
        self._stats = stats

    def collect(self) -> Iterator[Metric]:
        dropped = CounterMetricFamily("middleclick_dropped", "Packets dropped", labels=["reason"])
        for name, value in self._stats["counters"].items():
            if name.startswith("dropped_"):
                dropped.add_metric([name.removeprefix("dropped_")], value)
            else:
                family = GaugeMetricFamily if name in GAUGES else CounterMetricFamily
                yield family(f"middleclick_{name}", f"The counter {name}", value=value)
        yield dropped
        vnfs = self._stats["vnfs"]
        for count in next(iter(vnfs.values())):
            each = CounterMetricFamily(
                f"middleclick_per_vnf_{count}", f"Each VNF's {count}", labels=["vnf"]
            )
            for name, counts in vnfs.items():
                each.add_metric([name], counts[count])
            yield each
        workers = GaugeMetricFamily("middleclick_workers", "Workers by state", labels=["state"])
        for state in "forwarding", "bypass", "down":
            workers.add_metric([state], sum(w["state"] == state for w in self._stats["workers"]))
        yield workers


def listen(
    stack: contextlib.ExitStack, reactor: Reactor, address: str, stats: Callable[[], dict[str, Any]]
) -> Listener:
    if not (match := _ADDRESS.fullmatch(address)) or not 0 < int(match[3]) < 65536:
        raise UsageError(f"the metrics address is PORT, HOST:PORT or [IPV6]:PORT, not {address!r}")
    host, family = (
        match[1] or match[2] or "127.0.0.1",
        socket.AF_INET6 if match[1] else socket.AF_INET,
    )
    try:
        listening = stack.enter_context(socket.create_server((host, int(match[3])), family=family))
    except OSError as error:
        raise MiddleClickError(f"cannot serve metrics on {address}: {error.strerror}") from None

    def handle(client: Client, request: bytes) -> None:
        found = re.match(rb"GET /metrics[ ?]", request)
        status, body = (
            (b"200 OK", generate_latest(_Snapshot(stats())))
            if found
            else (b"404 Not Found", b"Try GET /metrics\n")
        )
        head = b"HTTP/1.1 %s\r\nContent-Length: %d\r\nConnection: close\r\n" % (status, len(body))
        client.answer(
            head + b"Content-Type: text/plain; version=0.0.4; charset=utf-8\r\n\r\n" + body
        )

    return Listener(reactor, listening, b"\r\n\r\n", _REQUEST_LIMIT, handle)
