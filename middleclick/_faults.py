"""Logs the exceptions that VNFs raise."""

import os
from typing import TYPE_CHECKING

from middleclick._errors import printable
from middleclick._flow import Flow

if TYPE_CHECKING:
    import logging

_DISTINCT_LIMIT = 1000
_OUR_CODE = os.path.join(os.path.dirname(__file__), "_")


def logger() -> "logging.Logger":
    import logging

    return logging.getLogger("middleclick")


class FaultLog:
    """One bug can hit every flow, so each place that raises is logged once, then only counted."""

    def __init__(self) -> None:
        self.first: Exception | None = None
        self._logged: set[object] = set()

    def add(self, vnf: str, flow: Flow, error: Exception, reset: bool) -> None:
        import traceback

        self.first = self.first or error
        frames = traceback.walk_tb(error.__traceback__)
        place = vnf, type(error), tuple((frame.f_code, line) for frame, line in frames)
        if place in self._logged or len(self._logged) >= _DISTINCT_LIMIT:
            return
        self._logged.add(place)
        report = traceback.TracebackException.from_exception(error)
        report.stack[:] = [f for f in report.stack if not f.filename.startswith(_OUR_CODE)]
        logger().error(
            "%s failed on %s; the flow %s\n%s",
            vnf,
            flow,
            "is closed" if reset else "passes on",
            printable("".join(report.format())).rstrip(),
        )
