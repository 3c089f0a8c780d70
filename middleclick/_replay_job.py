"""One engine's pass over a capture."""

import copy
import os
from collections.abc import Callable
from typing import Any

from middleclick._engine import Engine, Limits, Share, Summary, allocated
from middleclick._errors import MiddleClickError
from middleclick._events import Event
from middleclick._files import Path
from middleclick._native import ffi, lib
from middleclick._record import Fields
from middleclick._vnf import Access


class Job(Fields):
    share: Share
    source_name: str
    output: Path | None
    inside: list[str]
    limits: Limits | None
    events: Callable[[Event], object] | None
    progress: Callable[[int], object] | None

    def for_worker(
        self, number: int, events: Callable[[Event], object], progress: Callable[[int], object]
    ) -> "Job":
        own = copy.copy(self)
        own.share, own.events, own.progress = (
            self.share.of(number),
            self.events and events,
            progress,
        )
        return own

    def run(self, source: int, out: int, extent: tuple[int, int] | None = None) -> Summary:
        """Takes descriptors. With `extent`, it reads that part of a file that others read too."""
        with Engine(
            self.share, live=False, events=self.events, inside=self.inside, limits=self.limits
        ) as engine:
            grows = engine.plan.access > Access.READ
            driver = allocated(lib.mc_replay_new(engine.native, source, out, grows))
            try:
                if extent:
                    lib.mc_replay_limit(driver, *extent)
                error = ffi.new("mc_error *")
                while (step := engine.call(lib.mc_replay_step, driver, error)) == lib.MC_STEP_MORE:
                    if self.progress:
                        self.progress(lib.mc_replay_position(driver))
                problem = self._problem(error, lib.mc_replay_position(driver))
            finally:
                lib.mc_replay_free(driver)
            if step == lib.MC_STEP_FAILED:
                raise MiddleClickError(problem)
            return engine.summary(problem) if problem else engine.summary()

    def _problem(self, error: Any, position: int) -> str:
        text: str = os.strerror(error.code) if error.code else ffi.string(error.text).decode()
        if not text:
            return ""
        if error.output:
            return f"cannot write {self.output}: {text}"
        if error.code or not position:
            return f"cannot read {self.source_name}: {text}"
        return f"{self.source_name} is damaged at byte {position}: {text}"
