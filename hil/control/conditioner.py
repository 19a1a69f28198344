"""From wrapped angles and frequencies to the signals that the law multiplies."""

import numpy as np

from hil.arrays import Bools, Floats
from hil.design.law import signal_filter

TURN = 2 * np.pi


class Conditioner:
    """Tracks each site's speed and angle relative to the mean of all, and filters them.

    Only differences between sites are followed, never the common angle. So a gap of any length,
    an off-nominal frequency and a wrap at ±π need no special care.
    """

    def __init__(self, sites: int, step_s: float, nominal_hz: float) -> None:
        single = signal_filter(step_s)
        self._update = np.block([[single.A, single.B], [single.C, single.D]])
        self._rest = np.linalg.solve(np.eye(len(single.A)) - single.A, single.B)
        self._sites = sites
        self._nominal_hz = nominal_hz
        self._centre = np.eye(sites) - 1 / sites
        self._memory = np.zeros((len(self._update), 2 * sites))
        self._moves: tuple[Floats, Floats] = (np.zeros((2, sites)),) * 2
        self.started = False
        self.relative = np.zeros((2, sites))
        """Speeds (pu) and angles (rad), unfiltered."""
        self.signals = np.zeros(2 * sites)

    def movement(self, angle_rad: Floats, frequency_hz: Floats, usable: Bools | None) -> Floats:
        """How far `relative` would move. Sites that are not usable stay; None means all are."""
        moved = np.empty(self.relative.shape)
        moved[0], moved[1] = frequency_hz / self._nominal_hz, angle_rad
        moved -= self.relative
        turned = moved[1]
        turned -= turned[0 if usable is None else usable.argmax()]
        turned -= TURN * np.rint(turned / TURN)
        if usable is None:
            return moved.dot(self._centre)
        moved -= moved[:, usable].mean(axis=1, keepdims=True)
        return np.where(usable, moved, 0.0)

    def coasting(self, sites: list[int], usable: Bools) -> Floats:
        """What to add to a movement so that these sites keep their course beside the usable ones.

        The lesser of the last two movements is taken, so a jump is never repeated.
        """
        last, before = (each - each[:, usable].mean(axis=1, keepdims=True) for each in self._moves)
        course = np.zeros(self.relative.shape)
        course[:, sites] = np.clip(last, np.minimum(before, 0), np.maximum(before, 0))[:, sites]
        return course.dot(self._centre)

    def rejoin(
        self, sites: list[int], angle_rad: Floats, frequency_hz: Floats, others: Bools
    ) -> None:
        """Put lost sites where they now are beside the others, with their filters at rest."""
        anchor = int(others.argmax())
        apart = np.array([frequency_hz / self._nominal_hz, angle_rad])
        moved = (apart - self.relative)[:, sites] - (apart - self.relative)[:, [anchor]]
        moved[1] -= TURN * np.rint(moved[1] / TURN)
        self.relative[:, sites] += moved
        columns = np.r_[sites, np.add(sites, self._sites)]
        self._memory[:-1, columns] = self._rest * self.relative[:, sites].ravel()

    def rest(self) -> None:
        """Forget how the signals came to be where they are."""
        self._memory[:-1] = self._rest * self.relative.ravel()

    def advance(self, movement: Floats | None) -> None:
        """Step the filter by one frame, holding the last values if there is no movement."""
        if movement is not None:
            self.relative += movement
            self._moves = movement, self._moves[0]
            if not self.started:
                self.rest()
                self.started = True
        self._memory[-1] = self.relative.ravel()
        self._memory = self._update.dot(self._memory)
        self.signals = self._memory[-1].copy()
