"""Does the law keep up a swing that neither grows nor dies?

Such a swing may be forced, or a weak mode that the loads have stirred by chance, or an unstable
loop that a limit has levelled off. Its rate of growth is too slight for the trial of a growing
swing, but there is time. So the output is full and halved in turns, and the swing's size is read
every few cycles. The law is blamed if the swing shrinks faster at half, by more than its own
scatter explains. A forced swing only steps to another size, and stays there.

The first phase is a full one. A swing that is large by chance dies fastest at the start, and that
must not count against the law.
"""

from math import ceil

import numpy as np
from scipy.special import stdtr

from hil.arrays import Complexes, Floats
from hil.control.trial import CLEAR_PER_S, GONE, Finding, size_of
from hil.identify.mode import BAND_HZ

LASTING_S = 9.0
READING_S = 1.5
READINGS = 6
"""In each phase. The step from one phase into the next is not counted."""
MOST_PHASES = 7
CHANCE = 0.001
"""The test's level, at the end of each full phase."""
READING_OVER_KICK = 0.5
"""A reading's error, against what the loads add between readings. More blames too many laws."""
HELD_BACK = 1.3
"""A swing that grows so much more at half the output gets the full output back at once."""


class LongTrial:
    def __init__(self, feedback: Floats, angles_rad: Floats, frames_per_s: int) -> None:
        """What `add` takes, over the last `LASTING_S`, a row for each frame."""
        self._frames_per_s = frames_per_s
        self._scales = [1 / (size_of(each) or 1.0) for each in (feedback, angles_rad)]
        swing = self._joined(feedback, angles_rad)
        self.frequency_hz, self._shape = _ruling(swing, frames_per_s)
        self._earlier_size = size_of(swing) or 1.0
        cycles = ceil(READING_S * self.frequency_hz)
        self._length = round(cycles / self.frequency_hz * frames_per_s)
        self._frames: list[Floats] = []
        self._phases: list[list[float]] = [[]]
        """The sizes that were read in each."""

    @property
    def halved(self) -> bool:
        return len(self._phases) % 2 == 0

    @property
    def only_watching(self) -> bool:
        return len(self._phases) == 1

    def add(self, feedback: Floats, angles_rad: Floats) -> Finding | None:
        self._frames.append(self._joined(feedback, angles_rad))
        if len(self._frames) % self._length:
            return None
        sizes = self._phases[-1]
        sizes.append(self._size(np.array(self._frames[-self._length :])))
        if self.halved and sizes[-1] > HELD_BACK * self._expected():
            return "holds back"
        if len(sizes) < READINGS:
            return None
        if not self.halved and (finding := self._finding()):
            return finding
        self._phases.append([])
        self._frames = []
        return None

    def _expected(self) -> float:
        """The most that the size would be now, had the output not been halved."""
        *_, in_full, at_half = self._phases
        growth = max(1.0, in_full[-1] / in_full[0])
        return float(max(in_full) * growth ** (len(at_half) / (READINGS - 1)))

    def _finding(self) -> Finding | None:
        sizes, step_s = np.array(self._phases), self._length / self._frames_per_s
        dies = np.log(sizes[-1, -1] / sizes[-1, 0]) < -CLEAR_PER_S * step_s * (READINGS - 1)
        if self.only_watching:
            # Modes that beat can hold one frequency up while the whole swing dies.
            shrunk = size_of(np.array(self._frames)) / self._earlier_size
            return "ring-down" if dies or shrunk < np.exp(-CLEAR_PER_S * LASTING_S) else None
        before, at_half, after = sizes[-3:, READINGS // 2 :]
        if at_half.max() < GONE * min(*before, *after):
            return "feeds"  # it went with the output, and came back with it
        full, half, chance = _growths(sizes)
        lasts = full > -CLEAR_PER_S * step_s and after[-1] > GONE * sizes[0, -1]
        suspect = lasts and full - half > CLEAR_PER_S * step_s
        if suspect and not dies and chance < CHANCE:
            return "feeds"
        return None if suspect and len(sizes) < MOST_PHASES else "unproven"

    def _joined(self, feedback: Floats, angles_rad: Floats) -> Floats:
        """The law may see little of a swing that it feeds, and the angles little of a fast one."""
        return np.hstack([self._scales[0] * feedback, self._scales[1] * angles_rad])

    def _size(self, swing: Floats) -> float:
        turns = 2 * np.pi * self.frequency_hz * np.arange(len(swing)) / self._frames_per_s
        terms = np.column_stack([np.exp(1j * turns), np.exp(-1j * turns), np.ones(len(turns))])
        return float(abs(np.linalg.lstsq(terms, swing @ self._shape.conj())[0][0])) + 1e-12


def _growths(sizes: Floats) -> tuple[float, float, float]:
    """From one reading to the next, in full and at half, and the chance of so much less at half.

    The loads' kicks stay in the swing, while a reading's own error is undone by the next reading.
    """
    steps = np.diff(np.eye(READINGS), axis=0)
    scatter = np.eye(READINGS - 1) + READING_OVER_KICK**2 * steps @ steps.T
    white = np.linalg.inv(np.linalg.cholesky(scatter))
    rises = (sizes @ steps.T @ white.T).ravel()
    levels = sizes @ np.abs(steps).T @ white.T / 2
    halved = np.arange(len(sizes))[:, None] % 2
    terms = np.column_stack([levels.ravel(), (halved * levels).ravel()])
    found, freedom = np.linalg.lstsq(terms, rises)[0], len(rises) - 2
    variance = np.sum((rises - terms @ found) ** 2) / freedom * np.linalg.pinv(terms.T @ terms)
    full, more = found.tolist()
    return full, full + more, float(stdtr(freedom, more / (np.sqrt(variance[1, 1]) + 1e-12)))


def _ruling(swing: Floats, frames_per_s: int) -> tuple[float, Complexes]:
    """The frequency of the strongest oscillation, and its shape over the columns."""
    tapered = np.hanning(len(swing))[:, None] * (swing - swing.mean(axis=0))
    spectra = np.fft.rfft(tapered, 4 * len(swing), axis=0)
    line_hz = np.fft.rfftfreq(4 * len(swing), 1 / frames_per_s)
    peak = int((np.linalg.norm(spectra, axis=1) * (line_hz >= BAND_HZ[0])).argmax())
    return max(float(line_hz[peak]), BAND_HZ[0]), spectra[peak]
