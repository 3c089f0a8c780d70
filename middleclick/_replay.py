"""Sends a capture through a chain."""

import os
from collections.abc import Callable, Iterable
from contextlib import ExitStack

from middleclick._capture_input import Input
from middleclick._chain import Chain
from middleclick._engine import Limits, Share, Summary
from middleclick._errors import UsageError
from middleclick._events import Event, json_lines
from middleclick._files import Path, blaming, reading, refuse_overlap, replacing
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
    report: Path | None = None,
    to: str | None = None,
    speed: float = 1,
) -> Summary:
    """Sends the pcap or pcapng file `source` through `chain`, and writes the result to `output`.

    The path "-" is standard input or output. `events` is a file for JSON lines, or a function that
    gets each event as a dict. `inside` names the inside networks; without it, whoever opens a flow
    is inside. `progress` is called now and then with the number of bytes read. Several `workers`
    are processes, each with its own copy of the VNFs. `report` is a file for a page of HTML. The
    result is also sent on the interface `to`, at `speed` times the recorded pace.
    """
    if workers != 1 and (report is not None or to is not None):
        raise UsageError("a report, and sending on an interface, take one worker")
    if not speed > 0:
        raise UsageError(f"the speed must be above 0, not {speed!r}")
    source = os.fspath(source)
    event_file = None if callable(events) else events
    refuse_overlap(
        {"input": source}, {"output": output, "event file": event_file, "report": report}
    )
    with ExitStack() as stack:
        file = stack.enter_context(reading(source))
        out = -1 if output is None else stack.enter_context(replacing(os.fspath(output))).fileno()
        if events is not None and not callable(events):
            name = os.fspath(events)
            events = json_lines(stack.enter_context(replacing(name)), name, flush=name == "-")
        gathered = target = None
        if report is not None:
            from middleclick._report import Report

            page, gathered = (
                stack.enter_context(replacing(os.fspath(report))),
                Report(chain, events),
            )
            chain, events = gathered.chain, gathered.take_event
        if to is not None:
            from middleclick._interfaces import open_for_sending

            target = to, open_for_sending(stack, to) | {"speed": speed}
        share = Share.plan_for(chain, workers, live=False)
        given = Input(file, "standard input" if source == "-" else source)
        job = Job(
            share,
            given,
            output,
            [inside] if isinstance(inside, str) else list(inside),
            limits,
            events,
            progress and (lambda position: progress(given.position(position))),
            gathered,
            target,
        )
        if workers > 1:
            from middleclick._shared_replay import replay_shared

            return replay_shared(job, out)
        summary = job.run(out)
        if gathered:
            with blaming(str(report)):
                page.write(gathered.page(given.name, summary))
        return summary
