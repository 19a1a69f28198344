"""How long the frame path takes, over a run of any length, in constant memory."""

import math
from dataclasses import dataclass

import numpy as np

_SHORTEST_S = 1e-6
_BINS_PER_E = 50
"""So a percentile is at most 2 % too high."""
_BINS = 900


@dataclass(frozen=True)
class Latency:
    """From reading the last byte of a sample, or giving up on it, until its commands are out."""

    frames: int
    median_s: float
    p99_s: float
    max_s: float
    deadline_misses: int
    """Frames for which it was more than a frame period, or which passed during a stall."""
    longest_stall_s: float
    """The latest that the frame path has woken. Data that wait unread show only here."""


class LatencyMeter:
    def __init__(self, deadline_s: float) -> None:
        self._deadline_s = deadline_s
        self._counts = np.zeros(_BINS, np.int64)
        self._max_s = self._longest_stall_s = 0.0
        self._misses = 0

    def add(self, latency_s: float) -> None:
        place = math.ceil(_BINS_PER_E * math.log(max(latency_s / _SHORTEST_S, 1.0)))
        self._counts[min(place, _BINS - 1)] += 1
        self._max_s = max(self._max_s, latency_s)
        self._misses += latency_s > self._deadline_s

    def woke_late(self, late_s: float) -> None:
        self._longest_stall_s = max(self._longest_stall_s, late_s)
        self._misses += int(late_s / self._deadline_s)

    def read(self) -> Latency | None:
        running = self._counts.cumsum()
        frames = int(running[-1])
        if not frames:
            return None
        places = np.searchsorted(running, [0.5 * frames, 0.99 * frames])
        median_s, p99_s = np.minimum(_SHORTEST_S * np.exp(places / _BINS_PER_E), self._max_s)
        return Latency(
            frames, float(median_s), float(p99_s), self._max_s, self._misses, self._longest_stall_s
        )
