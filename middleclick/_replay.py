"""Sends a capture through a chain."""

import os
from collections.abc import Callable, Iterable
from contextlib import ExitStack

from middleclick._chain import Chain
from middleclick._engine import Limits, Share, Summary
from middleclick._events import Event, json_lines
from middleclick._files import Path, reading, refuse_overlap, replacing
from middleclick._replay_job import Job


def replay(
    chain: Chain,
    source: Path,
    output: Path | None = None,
    *,
    events: Path | Callable[[Event], object] | None = None,
    inside: str | Iterable[str] = (),
    limits: Limits | None = None,
    progress: Callable[[int], object] | None = None,
    workers: int = 1,
) -> Summary:
    """Sends the pcap or pcapng file `source` through `chain`, and writes the result to `output`.

    The path "-" is standard input or output. `events` is a file for JSON lines, or a function that
    gets each event as a dict. `inside` names the inside networks; without it, whoever opens a flow
    is inside. `progress` is called now and then with the number of bytes read. Several `workers`
    are processes, each with its own copy of the VNFs.
    """
    source = os.fspath(source)
    event_file = None if callable(events) else events
    refuse_overlap({"input": source}, {"output": output, "event file": event_file})
    with ExitStack() as stack:
        file = stack.enter_context(reading(source))
        out = -1 if output is None else stack.enter_context(replacing(os.fspath(output))).fileno()
        if events is not None and not callable(events):
            name = os.fspath(events)
            events = json_lines(stack.enter_context(replacing(name)), name, flush=name == "-")
        job = Job(
            Share.plan_for(chain, workers, live=False),
            "standard input" if source == "-" else source,
            output,
            [inside] if isinstance(inside, str) else list(inside),
            limits,
            events,
            progress,
        )
        if workers == 1:
            return job.run(file.fileno(), out)
        from middleclick._shared_replay import replay_shared

        return replay_shared(job, file, out)
