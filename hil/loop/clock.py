"""Dates events while the PMUs cannot, and tells a stalled host from silent PMUs."""

from collections.abc import Callable
from dataclasses import replace
from math import inf
from typing import TypeVar

from hil.control.alarms import Alarms
from hil.control.messages import Event
from hil.control.screen import BRIDGE_S
from hil.pmu.sample import Sample

News = TypeVar("News")

BLAME_S = 1.0
"""After a stall, stale frames and overdue answers are its doing for this long."""


class Clock:
    """`wall` gives the host's Unix time. It dates events before the first sample, and no more."""

    def __init__(self, step_s: float, wall: Callable[[], float] | None) -> None:
        self._step_s, self._wall = step_s, wall
        self._heard_s = self._blame_until_s = -inf
        self._alarms = Alarms()
        self.stall: str | None = None
        """Set for a moment after the host has stood still."""

    def hear(self, at_s: float, due_s: float) -> bool:
        """Take an input's time, and the time by which one was due. True if that needs an alarm."""
        gap_s, self._heard_s = at_s - self._heard_s, at_s
        if at_s - due_s > self._step_s and gap_s > BRIDGE_S:
            self.stall = f"this computer stalled for {gap_s:.2f} s"
            self._blame_until_s = at_s + BLAME_S
            return bool(self._alarms.about("stall", self.stall, at_s))
        if at_s > self._blame_until_s:
            self.stall = None
        return False

    def now_s(self, last: Sample | None) -> float:
        """The PMUs' time, carried on through a silence."""
        if last is None:
            return self._wall() if self._wall else 0.0
        quiet_s = self._heard_s - last.arrival_s
        return last.time_s + quiet_s if quiet_s > BRIDGE_S else last.time_s

    def dated(self, news: News, last: Sample | None) -> News:
        """The controller stamps its events with the time of the last sample, however old."""
        if isinstance(news, Event) and (last is None or news.time_s >= last.time_s):
            return replace(news, time_s=self.now_s(last))
        return news
