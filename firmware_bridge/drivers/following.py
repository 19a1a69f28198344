"""Judges whether a converter's measured power follows its commands."""

import math
from collections import deque

import numpy as np

_WINDOW_S = 3.0
_LEAST_READINGS = 5
_FACTOR = 4.0  # wide, as meters average and converters lag
_FLOOR_SHARE = 0.005  # of the limit: smaller commands drown in the meter's noise
_SETTLING_S = 1.0


class Following:
    """Sizes are compared, and not the difference, so that an honest lag passes.

    A meter may or may not count the converter's other duties. So a swinging command is judged by
    the swing that is measured, and a steady one from both zero and the reading at rest.
    """

    def __init__(self, limit_pu: float) -> None:
        self._floor_pu = _FLOOR_SHARE * limit_pu if math.isfinite(limit_pu) else 1e-4
        self._readings: deque[tuple[float, float, float]] = deque()
        self._rest_pu = 0.0
        self._moved_s = -math.inf

    def forget(self) -> None:
        self._readings.clear()

    def add(self, now_s: float, asked_pu: float, given_pu: float, step_pu: float) -> str | None:
        """Take a reading, with the meter's resolution. Says what is wrong, if anything is."""
        if asked_pu:
            self._moved_s = now_s
        elif now_s - self._moved_s > _SETTLING_S:
            self._rest_pu = given_pu
            self.forget()
            return None
        readings = self._readings
        readings.append((now_s, asked_pu, given_pu))
        if now_s - readings[0][0] < _WINDOW_S or len(readings) < _LEAST_READINGS:
            return None
        _, asked, given = np.array(readings).T
        self.forget()
        if asked.std() > abs(asked.mean()):
            asked, views = asked - asked.mean(), [given - given.mean()]
        else:
            views = [given - self._rest_pu, given]
        asked_pu, given_pu = _rms(asked), _rms(views[0])
        if asked_pu < max(self._floor_pu, abs(step_pu)) or any(_follows(asked, v) for v in views):
            return None
        if 1 / _FACTOR < given_pu / asked_pu < _FACTOR:
            return "gives the opposite of its commands; check power.sign in its profile"
        return (
            f"gives {given_pu:.2g} pu for commands of {asked_pu:.2g} pu; check its profile's "
            "scale, and add [[commit]] if it acts on a setpoint only after a further write"
        )


def _rms(values: np.ndarray) -> float:
    return math.sqrt(np.mean(values**2))


def _follows(asked: np.ndarray, given: np.ndarray) -> bool:
    opposed = np.mean(asked * given) < -0.9 * _rms(asked) * _rms(given)
    return 1 / _FACTOR < _rms(given) / _rms(asked) < _FACTOR and not opposed
