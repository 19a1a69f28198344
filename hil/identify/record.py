"""The data that a model is fitted to: what the law saw and commanded, at about 10 samples/s."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from hil.arrays import Bools, Floats

MODEL_RATE_HZ = 10


def frames_per_block(frames_per_s: float) -> int:
    """How many frames are averaged into one row of a record."""
    return max(1, int(frames_per_s / MODEL_RATE_HZ + 1e-6))


@dataclass(frozen=True)
class Record:
    """Block averages over the same frames, so u = K y holds for rows as it does for frames.

    A row is NaN where the output was withdrawn for a fault, and a site's columns while it is lost.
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
    mean_speed: Floats
    """One column: the mean of the sites' speeds, which the law does not see."""

    @property
    def sites(self) -> int:
        return self.angles_rad.shape[1]

    @property
    def usable_s(self) -> float:
        return float(np.isfinite(self.commands_pu[:, 0]).sum() * self.step_s)

    @property
    def mostly_present(self) -> Bools:
        """The sites that are lost for under half of the usable time."""
        present = np.isfinite(self.angles_rad).sum(axis=0)
        return 2 * present >= np.sort(present)[-2]

    def of_sites(self, chosen: Bools) -> Self:
        """Relative to the mean of the chosen sites, and with zeros for the others."""

        def among(values: Floats) -> Floats:
            return np.where(chosen, values - values[:, chosen].mean(axis=1, keepdims=True), 0.0)

        signals = np.hstack([among(half) for half in np.hsplit(self.signals, 2)])
        return replace(self, signals=signals, angles_rad=among(self.angles_rad))

    def last(self, seconds: float) -> Self:
        rows = slice(-round(seconds / self.step_s), None)
        return replace(
            self,
            signals=self.signals[rows],
            angles_rad=self.angles_rad[rows],
            commands_pu=self.commands_pu[rows],
            probes_pu=self.probes_pu[rows],
            mean_speed=self.mean_speed[rows],
        )
