"""The controller's memory of what it saw and commanded."""

import numpy as np

from hil.arrays import Floats
from hil.control.settings import Setup
from hil.identify.record import Record, frames_per_block

SPAN_S = 1900
"""Enough for two rounds of probing of the longest kind."""


class History:
    """A ring of block averages. A block that lacks a trusted frame is NaN."""

    def __init__(self, setup: Setup) -> None:
        sites, channels = len(setup.sites), setup.channels
        self._block = frames_per_block(setup.frames_per_s)
        self._step_s = self._block * setup.step_s
        self._splits = np.cumsum([2 * sites, sites, channels, channels])
        width = self._splits[-1] + 1
        self._frames = np.zeros((self._block, width))
        self._rows = np.full((round(SPAN_S / self._step_s), width), np.nan)
        self._mean = np.full(self._block, 1 / self._block)
        self._run = 0
        self._last_index = -1
        self._newest = 0

    def add(self, index: int, values: tuple[Floats, ...], lost_sites: list[int]) -> None:
        """Note one trusted frame, as the arrays of a Record. The others are simply not added."""
        block, place = divmod(index, self._block)
        np.concatenate(values, out=self._frames[place])
        if lost_sites:
            self._frames[place, : self._splits[1]].reshape(3, -1)[:, lost_sites] = np.nan
        self._run = self._run + 1 if index == self._last_index + 1 else 1
        self._last_index = index
        if place == self._block - 1 and self._run >= self._block:
            if block > self._newest + 1:
                self._rows[self._ring(self._newest + 1, block)] = np.nan
            self._rows[block % len(self._rows)] = self._mean @ self._frames
            self._newest = block

    def since(self, time_s: float) -> Record:
        """A copy of all that is kept from `time_s` on."""
        rows = self._rows[self._ring(int(time_s / self._step_s) + 1, self._newest + 1)]
        return Record(self._step_s, *np.hsplit(rows, self._splits))

    def _ring(self, first: int, end: int) -> np.ndarray:
        return np.arange(max(first, end - len(self._rows)), end) % len(self._rows)
