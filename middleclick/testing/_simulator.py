"""Connections between model endpoints on a faulty network. native/sim/ is the model."""

import random
import tempfile
from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from middleclick._chain import Chain, Part
from middleclick._engine import Engine, Limits
from middleclick._errors import UsageError
from middleclick._native import ffi, lib
from middleclick._vnf import Access
from middleclick.testing._feed import Outcome, client, converse, server
from middleclick.testing._frames import pcap
from middleclick.testing._route import endpoints_for

Streams = tuple[bytes, bytes]
"""What the client sends, and what the server sends."""


@dataclass(frozen=True, kw_only=True)
class Faults:
    """The worst that a link can be. Each link of each connection gets from none to all of it."""

    loss: float = 0.15
    duplication: float = 0.1
    reordering: float = 0.2
    corruption: float = 0.05
    delay: float = 0.1
    """Seconds, one way."""
    oddities: bool = True
    """Unusual endpoints and paths: tiny windows, stalls, resets, a small MTU, and more."""

    def __post_init__(self) -> None:
        rates = self.loss, self.duplication, self.reordering, self.corruption
        if not all(0 <= rate <= 1 for rate in rates) or not 0 <= self.delay <= 10:
            raise UsageError("a fault's rate is from 0 to 1, and the delay from 0 to 10 seconds")


@dataclass
class Tally:
    """What a simulation did."""

    connections: int = 0
    aborted: int = 0
    """By an endpoint's own choice. What had arrived by then was checked."""
    late: int = 0
    """Not judged, since a hold timeout let part of a match through."""
    frames: int = 0
    most_buffered: int = 0


class SimulationError(AssertionError):
    """A simulated connection went wrong. `seed` runs it again, and `captures` show it."""

    def __init__(self, seed: int, what: str, captures: list[Path]) -> None:
        super().__init__(f"seed {seed}: {what}; see {' and '.join(map(str, captures))}")
        self.seed, self.captures = seed, captures


def simulate(
    chain: Part,
    traffic: Streams | Callable[[random.Random], Streams],
    *,
    seeds: Iterable[int] = range(200),
    expect: Callable[[bytes, bool], bytes] | None = None,
    faults: Faults | None = None,
    repeat: int = 1,
    limits: Limits | None = None,
) -> Tally:
    """Runs one TCP connection for each seed through the chain, and raises at the first that fails.

    `expect(data, from_client)` gives the bytes that must arrive; by default they are what
    `converse` gives. With `repeat`, each stream and what must arrive are so many times over.
    """
    chain = Chain(chain)
    events: set[str] = set()
    with Engine(chain, live=True, events=lambda e: events.add(e["event"]), limits=limits) as engine:
        run = _Runner(engine, faults or Faults(), repeat)
        tally, streams, clean = Tally(), None, None
        for seed in seeds:
            drawn = traffic(random.Random(seed)) if callable(traffic) else traffic
            if clean is None or drawn is not streams:
                streams, clean = drawn, _clean_outcome(chain, drawn, expect)
            events.clear()
            result = run(seed, drawn, clean)
            if error := engine.first_fault:
                error.add_note(f"in the simulation with seed {seed}")
                raise error
            if (failure := ffi.string(result.failure).decode()) and "late_match" not in events:
                raise SimulationError(seed, failure, run.capture(seed, drawn, clean))
            tally.connections += 1
            tally.aborted += result.aborted
            tally.late += bool(failure)
            tally.frames += result.frames
            tally.most_buffered = max(tally.most_buffered, result.most_buffered)
        return tally


def _clean_outcome(
    chain: Chain, streams: Streams, expect: Callable[[bytes, bool], bytes] | None
) -> Outcome:
    if expect:
        return Outcome(expect(streams[0], True), expect(streams[1], False), [], False)
    outcome = converse(chain, client(streams[0]), server(streams[1]))
    if not outcome.reset:
        return outcome
    # Either direction may get as far as it would on its own before the other is closed.
    alone = converse(chain, server(streams[1]))
    return Outcome(outcome.to_server, alone.to_client, [], True)


class _Runner:
    def __init__(self, engine: Engine, faults: Faults, repeat: int) -> None:
        self._engine = engine
        ends = endpoints_for(engine.plan, None)
        self._case = ffi.new(
            "mc_sim_case *",
            {
                "version": 4 if len(ends[0].address) == 4 else 6,
                "ends": [{"address": list(end.address), "port": end.port} for end in ends],
                "repeat": repeat,
                "faults": asdict(faults),
                "edits": engine.plan.access > Access.READ,
            },
        )
        self._result = ffi.new("mc_sim_result *")

    def __call__(self, seed: int, streams: Streams, clean: Outcome) -> Any:
        case = self._case
        case.seed, case.closes = seed % 2**64, clean.reset
        buffers = [
            ffi.from_buffer("uint8_t[]", data)
            for data in (*streams, clean.to_client, clean.to_server)
        ]
        for side, end in enumerate(case.ends):
            end.sends, end.expects = ((buffer, len(buffer)) for buffer in buffers[side::2])
        self._engine.call(lib.mc_simulate, self._engine.native, case, self._result)
        return self._result

    def capture(self, seed: int, streams: Streams, clean: Outcome) -> list[Path]:
        """Runs the connection again, and writes the first 64 MB of each of the box's links."""
        links: list[list[tuple[int, bytes]]] = [[], []]
        room = [64_000_000] * 2

        def record(link: int, time: int, frame: Any, size: int) -> None:
            room[link] -= size
            if room[link] > 0:
                links[link].append((time, ffi.buffer(frame, size)[:]))

        self._case.record = _kept = ffi.callback(ffi.typeof(self._case.record), record)
        self(seed, streams, clean)
        self._case.record = ffi.NULL
        folder = Path(tempfile.mkdtemp(prefix=f"middleclick-seed-{seed}-"))
        paths = [folder / "inside.pcap", folder / "outside.pcap"]
        for path, frames in zip(paths, links, strict=True):
            path.write_bytes(pcap(frames))
        return paths
