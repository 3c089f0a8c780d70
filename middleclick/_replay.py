"""Sends a capture through a chain."""

import os
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from typing import Any

from middleclick._chain import Chain
from middleclick._engine import Engine, Limits, Summary, allocated
from middleclick._errors import MiddleClickError
from middleclick._events import Event, json_lines
from middleclick._files import Path, reading, refuse_overlap, replacing
from middleclick._native import ffi, lib
from middleclick._vnf import Access


def replay(
    chain: Chain,
    source: Path,
    output: Path | None = None,
    *,
    events: Path | Callable[[Event], object] | None = None,
    inside: str | Iterable[str] = (),
    limits: Limits | None = None,
    progress: Callable[[int], object] | None = None,
) -> Summary:
    """Sends the pcap or pcapng file `source` through `chain`, and writes the result to `output`.

    The path "-" is standard input or output. `events` is a file for JSON lines, or a function that
    gets each event as a dict. `inside` names the inside networks; without it, whoever opens a flow
    is inside. `progress` is called now and then with the number of bytes read.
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
        networks = [inside] if isinstance(inside, str) else inside
        engine = stack.enter_context(
            Engine(chain, live=False, events=events, inside=networks, limits=limits)
        )
        grows = engine.plan.access > Access.READ
        driver = allocated(lib.mc_replay_new(engine.native, file.fileno(), out, grows))
        stack.callback(lib.mc_replay_free, driver)

        error = ffi.new("mc_error *")
        while (step := engine.call(lib.mc_replay_step, driver, error)) == lib.MC_STEP_MORE:
            if progress:
                progress(lib.mc_replay_position(driver))
        problem = _problem(error, source, output, lib.mc_replay_position(driver))
        if step == lib.MC_STEP_FAILED:
            raise MiddleClickError(problem)
        return engine.summary(problem) if problem else engine.summary()


def _problem(error: Any, source: str, output: Path | None, position: int) -> str:
    text: str = os.strerror(error.code) if error.code else ffi.string(error.text).decode()
    name = "standard input" if source == "-" else source
    if not text:
        return ""
    if error.output:
        return f"cannot write {output}: {text}"
    if error.code or not position:
        return f"cannot read {name}: {text}"
    return f"{name} is damaged at byte {position}: {text}"
