"""One engine's pass over a capture."""

import copy
import os
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

from middleclick._capture_input import Input
from middleclick._engine import Engine, Limits, Share, Summary, allocated
from middleclick._errors import MiddleClickError
from middleclick._events import Event
from middleclick._files import Path
from middleclick._native import ffi, lib
from middleclick._record import Fields
from middleclick._vnf import Access

if TYPE_CHECKING:
    from middleclick._report import Report


class Job(Fields):
    share: Share
    source: Input
    output: Path | None
    inside: list[str]
    limits: Limits | None
    events: Callable[[Event], object] | None
    progress: Callable[[int], object] | None
    report: "Report | None" = None
    target: tuple[str, dict[str, Any]] | None = None
    """An interface's name, and its `mc_target`."""

    def for_worker(
        self, number: int, events: Callable[[Event], object], progress: Callable[[int], object]
    ) -> "Job":
        own = copy.copy(self)
        own.share, own.progress = self.share.of(number), progress
        own.events = self.events and events
        return own

    def run(self, out: int, pipe: int | None = None) -> Summary:
        """Takes descriptors. A worker can be given the capture through a `pipe`."""
        source, edits = self.source, self.report.take_edit if self.report else None
        fed = pipe is None and source.packed
        fd = -1 if fed else source.file.fileno() if pipe is None else pipe
        with Engine(
            self.share,
            live=False,
            events=self.events,
            inside=self.inside,
            limits=self.limits,
            edits=edits,
        ) as engine:
            grows = engine.plan.access > Access.READ
            driver, error = (
                allocated(lib.mc_replay_new(engine.native, fd, out, grows)),
                ffi.new("mc_error *"),
            )
            try:
                if self.target:
                    lib.mc_replay_send_to(driver, ffi.new("mc_target *", self.target[1]))
                if source.extent:
                    lib.mc_replay_limit(driver, *source.extent)
                elif pipe is None and not fed and source.start:
                    allocated(lib.mc_replay_feed(driver, source.start, len(source.start)))
                while (step := engine.call(lib.mc_replay_step, driver, error)) not in (
                    lib.MC_STEP_DONE,
                    lib.MC_STEP_FAILED,
                ):
                    if step == lib.MC_STEP_HUNGRY:
                        allocated(lib.mc_replay_feed(driver, piece := source.read(), len(piece)))
                    if self.progress:
                        self.progress(lib.mc_replay_position(driver))
                problem = self._problem(error, lib.mc_replay_position(driver))
                odd = list(_oddities(lib.mc_replay_oddities(driver)))
            finally:
                lib.mc_replay_free(driver)
            if step == lib.MC_STEP_FAILED:
                raise MiddleClickError(source.warning or problem)
            summary = engine.summary(*filter(None, (problem, source.warning, *odd)))
            return self.report.close(engine, summary) if self.report else summary

    def _problem(self, error: Any, position: int) -> str:
        text: str = os.strerror(error.code) if error.code else ffi.string(error.text).decode()
        if not text:
            return ""
        if error.target and self.target:
            return f"cannot send on {self.target[0]}: {text}"
        if error.output:
            return f"cannot write {self.output}: {text}"
        if error.code or not position:
            return f"cannot read {self.source.name}: {text}"
        return f"{self.source.name} is damaged at byte {position}: {text}"


def _oddities(found: Any) -> Iterator[str]:
    if found.unknown:
        yield (
            f"{found.unknown:,} frames of link type {found.unknown_link} or other unknown ones"
            " passed unchanged"
        )
    if found.snapped:
        yield (
            f"{found.snapped:,} frames were cut short by the snap length, and streams have gaps"
            " there"
        )
    if found.repeated:
        yield (
            f"{found.repeated:,} packets were captured on two interfaces, as with tcpdump -i any;"
            " TCP streams have them once, other VNFs twice"
        )
    if found.backwards:
        yield (
            f"time runs backwards {found.backwards:,} times; timeouts go by the latest time so"
            " far, and reordercap can sort the capture"
        )
