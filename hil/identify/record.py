"""The data that a model is fitted to: what the law saw and commanded, at about 10 samples/s."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from hil.arrays import Floats

MODEL_RATE_HZ = 10


def frames_per_block(frames_per_s: float) -> int:
    """How many frames are averaged into one row of a record."""
    return max(1, int(frames_per_s / MODEL_RATE_HZ + 1e-6))


@dataclass(frozen=True)
class Record:
    """Block averages over the same frames, so u = K y holds for rows as it does for frames.

    A row is NaN where the signals or the converters could not be trusted.
    """

    step_s: float
    signals: Floats
    """The filtered [speeds, angles] of the n sites."""
    angles_rad: Floats
    """The n relative angles before filtering: the operating point."""
    commands_pu: Floats
    """All that was commanded, law and probe: p for each converter, then q if it is used."""
    probes_pu: Floats
    """The probe's part of that."""

    @property
    def sites(self) -> int:
        return self.angles_rad.shape[1]

    @property
    def usable_s(self) -> float:
        return float(np.isfinite(self.signals[:, 0]).sum() * self.step_s)

    def last(self, seconds: float) -> Self:
        rows = slice(-round(seconds / self.step_s), None)
        return replace(
            self,
            signals=self.signals[rows],
            angles_rad=self.angles_rad[rows],
            commands_pu=self.commands_pu[rows],
            probes_pu=self.probes_pu[rows],
        )
