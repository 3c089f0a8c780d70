"""Tells the operator whether the switch's rules are those of the box's chain."""

import time
from collections.abc import Callable
from typing import Any

from middleclick._events import Event, own_event
from middleclick._faults import logger

_FIRST_WAIT = 3


class SwitchWatch:
    def __init__(self, events: Callable[[Event], object] | None) -> None:
        self._events, self._started = events, time.monotonic()
        self._told: tuple[int | None, int] | None = None

    def look(self, news: Any, ours: int) -> None:
        """`news` is an `mc_news`."""
        theirs = news.fingerprint if news.answers else None
        is_early = theirs is None and time.monotonic() - self._started < _FIRST_WAIT
        if is_early or self._told == (theirs, ours):
            return
        self._told = theirs, ours
        if theirs == ours:
            state = "agrees"
            logger().info("the switch has this chain's rules")
        elif theirs is None:
            state = "silent"
            logger().warning(
                "the switch does not answer; check that it has the rules, with these tags, and that"
                " the inside and the outside are not swapped"
            )
        else:
            state = "differs"
            logger().warning(
                "the switch's rules (%012x) were made from another chain than this (%012x); their"
                " tags are not trusted, but they still drop and pass traffic by that chain",
                theirs,
                ours,
            )
        if self._events:
            self._events(own_event(time.time(), "switch", state=state))
