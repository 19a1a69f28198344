"""Signs that control itself may be doing harm. Each is put to a trial.

A swing is measured by its demand: the rms power that the law asks of the busiest converter over a
span, before any limit, as a share of that converter's rating. The probe is no part of it.
"""

from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from hil.arrays import Floats
from hil.control.lasting import LASTING_S, LongTrial
from hil.control.settings import Setup
from hil.control.trial import PHASE_S, WIDE_RAD, Finding, Trial

SPAN_S = 1.5

PACES = (1, 4)
"""Growth is sought over steps of this many spans: the first is quick, the second sensitive."""
RISES = 3
"""One disturbance makes at most two steps in a row top the last, whatever its size."""
EACH_RISE = 1.1
ALL_RISES = 1.8
RECORD_STEPS = 12
"""The swing must top so many earlier steps. Beats in a ring-down rise too, but to no record."""
LARGE_DEMAND = 0.3
"""Growth counts from here on. A probe, at most 0.3 of a rating, draws less feedback than this."""
OVER_USUAL = 2.0
USUAL_S = 300.0

STEEP_RISES, STEEP_RISE, STEEP_DEMAND = 5, 1.25, 0.45
"""No beat rises so steeply for so long, and ever faster. That is tried before it saturates."""

SATURATED_SHARE = 0.4

RELAPSES = 3
RELAPSES_WITHIN_S = 300.0
BETWEEN_TRIALS_S, BETWEEN_LONG_TRIALS_S = 30.0, 60.0


class Danger(NamedTuple):
    finding: Finding
    sign: str


class DangerWatch:
    """Judges the swing under control and the converters' saturation, one span at a time."""

    def __init__(self, setup: Setup) -> None:
        self._rate = setup.frames_per_s
        self._span = np.zeros((round(SPAN_S * setup.frames_per_s), setup.channels))
        self._limits = np.resize([each.limit_pu for each in setup.converters], setup.channels)
        self.forget()

    def forget(self) -> None:
        self._demands: deque[float] = deque(maxlen=round(USUAL_S / SPAN_S))
        self._frames = self._saturated_frames = 0
        self._saturated = False
        self._interrupted_s: deque[float] = deque(maxlen=RELAPSES)
        self._span[:] = 0
        self._recent: deque[tuple[Floats, Floats]] = deque(maxlen=round(PHASE_S * self._rate))
        self._swings_rad: deque[float] = deque(maxlen=RISES + 1)
        self._large: list[tuple[Floats, Floats]] = []
        """The frames since the swing became large."""
        self._trial: Trial | LongTrial | None = None
        self._cause, self._calm_frames, self._patient_frames = "", 0, 0

    @property
    def halved(self) -> bool:
        """A trial wants the output halved."""
        return self._trial is not None and self._trial.halved

    def watch(
        self,
        feedback: Floats,
        angles_rad: Floats,
        saturated_channel: int | None,
        large: bool = False,
    ) -> Danger | None:
        """Take one frame on which gains act on the grid. Without them, no swing is our doing.

        A `large` swing is more than any probe may cause.
        """
        self._recent.append((feedback, angles_rad.copy()))
        sign = self._sign(feedback, saturated_channel)
        self._calm_frames -= 1
        self._patient_frames -= 1
        large |= self._saturated
        if isinstance(self._trial, LongTrial) and self._trial.only_watching and not large:
            self._trial = None
        # A growing swing cannot wait for the end of a long trial.
        if sign and self._calm_frames < 0 and not isinstance(self._trial, Trial):
            self._trial, self._cause = Trial(*_stacked(self._recent), self._rate), sign
        elif self._trial is None:
            self._try_if_lasting(large)
        else:
            return self._go_on(self._trial, feedback, angles_rad)
        return None

    def _try_if_lasting(self, large: bool) -> None:
        if not large or self._patient_frames > 0:
            self._large.clear()
            return
        self._large.append(self._recent[-1])
        if len(self._large) >= LASTING_S * self._rate:
            self._trial = trial = LongTrial(*_stacked(self._large), self._rate)
            self._cause = f"a large swing at {trial.frequency_hz:.2f} Hz lasts under control"

    def _go_on(
        self, trial: Trial | LongTrial, feedback: Floats, angles_rad: Floats
    ) -> Danger | None:
        self._large.clear()
        if trial.halved:
            # Growth at half the output is no sign, and no basis for a trial.
            self._calm_frames = max(self._calm_frames, RISES * len(self._span))
        found = trial.add(feedback, angles_rad)
        if found is None:
            return None
        self._trial = None
        if found == "ring-down":
            return None
        if isinstance(trial, Trial):
            self._calm_frames = round(BETWEEN_TRIALS_S * self._rate)
        else:
            self._patient_frames = round(BETWEEN_LONG_TRIALS_S * self._rate)
        return Danger(found, self._cause)

    def _sign(self, feedback: Floats, saturated_channel: int | None) -> str | None:
        self._span[self._frames] = feedback
        self._frames += 1
        self._saturated_frames += saturated_channel is not None
        if self._frames < len(self._span):
            return None
        self._demands.append(self._demand())
        angles_rad = [angles for _, angles in self._recent][-len(self._span) :]
        self._swings_rad.append(float(np.ptp(angles_rad, axis=1).max()))
        self._saturated = self._saturated_frames > SATURATED_SHARE * self._frames
        self._frames = self._saturated_frames = 0
        if self._demands[-1] < LARGE_DEMAND:
            return None
        demands = np.array(self._demands)
        growths = (_growth(demands, pace, self._saturated) for pace in PACES)
        signs = *growths, _steep(demands), _widening(np.array(self._swings_rad))
        return next(filter(None, signs), None)

    def interrupted(self, time_s: float) -> str | None:
        """Take the news that a fault has withdrawn the output.

        A violent instability looks like bad data, dies while the output is withdrawn, and returns.
        """
        self._trial = None
        self._large.clear()
        if self._demand() < 1:
            return None
        times_s = self._interrupted_s
        times_s.append(time_s)
        if len(times_s) < RELAPSES or time_s - times_s[0] > RELAPSES_WITHIN_S:
            return None
        seconds = time_s - times_s[0]
        return (
            f"a swing past the limits has shut the output off {RELAPSES} times in {seconds:.0f} s"
        )

    def _demand(self) -> float:
        return float((np.sqrt(np.mean(self._span**2, axis=0)) / self._limits).max())


def _stacked(frames: Iterable[tuple[Floats, Floats]]) -> tuple[Floats, Floats]:
    feedback, angles_rad = map(np.array, zip(*frames, strict=True))
    return feedback, angles_rad


def _steep(demands: Floats) -> str | None:
    recent = demands[-STEEP_RISES - 1 :]
    if (
        len(recent) > STEEP_RISES
        and recent[0] > 0
        and recent[-1] > max(STEEP_DEMAND, OVER_USUAL * np.median(demands))
        and (recent[1:] > STEEP_RISE * recent[:-1]).all()
        and np.diff(recent).argmax() == STEEP_RISES - 1
    ):
        return _grew(recent[-1] / recent[0], STEEP_RISES)
    return None


def _widening(swings_rad: Floats) -> str | None:
    """On the way to a loss of synchronism the demand rises unevenly, and the angles do not."""
    if (
        len(swings_rad) > RISES
        and swings_rad[0] > WIDE_RAD / 3
        and swings_rad[-1] > max(WIDE_RAD, ALL_RISES * swings_rad[0])
        and (swings_rad[1:] > EACH_RISE * swings_rad[:-1]).all()
        # A forced oscillation takes its largest stride at once.
        and np.diff(swings_rad).argmax() > 0
    ):
        return _grew(swings_rad[-1] / swings_rad[0], RISES)
    return None


def _grew(factor: float, spans: int) -> str:
    return f"an oscillation grew {factor:.1f}-fold in {spans * SPAN_S:g} s under control"


def _growth(demands: Floats, pace: int, saturated: bool) -> str | None:
    steps = demands[len(demands) % pace :].reshape(-1, pace).mean(axis=1)
    recent = steps[-RISES - 1 :]
    if len(recent) <= RISES or recent[0] < LARGE_DEMAND:
        return None
    earlier = steps[: -RISES - 1]
    usual = np.median(earlier) if len(earlier) else 0.0
    rises, factor = np.diff(recent), recent[-1] / recent[0]
    if (
        (recent[1:] > EACH_RISE * recent[:-1]).all()
        and factor > ALL_RISES
        # A forced oscillation levels off. An unstable loop does so only at the converters' limits.
        and (saturated or rises[-1] > rises[0])
        and recent[-1] == steps[-RECORD_STEPS:].max()
        and recent[0] > OVER_USUAL * usual
    ):
        return _grew(factor, RISES * pace)
    return None
