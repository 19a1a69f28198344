"""What a gain must pass before it may run, and the margins that are reported with it.

The design's model is made of many signals with few lags, and then reduced. The judge shares none
of that. It runs the gain over the recorded signals to get v, what the law would have commanded,
and regresses v on a long past of its own and of the commands u. That small fit is the loop itself.
"""

import numpy as np

from hil.arrays import Complexes, Floats
from hil.design.loop import Loop
from hil.design.outcome import MOST_DELAY_S, MOST_GAIN_FACTOR, Margins
from hil.identify.cleaning import HISS, Part
from hil.identify.fit import Fit
from hil.identify.mode import BAND_HZ
from hil.identify.regression import Lags, whitening

LEAST_MARGIN = 0.35
"""The design aims at 0.55. The judge's own noise only ever lowers the least value that it finds."""
MEMORY_S = 6.0
_TOLERATED_GROWTH_PER_S = 0.02
"""The washout leaves the judge's fit with poles next to 1 that mean nothing."""


class LoopFit:
    """(I − Σ A z⁻ˡ) v = Σ B z⁻ˡ u for one gain, and so L = (I − A)⁻¹ B."""

    def __init__(self, fit: Fit, gain: Floats) -> None:
        self._used = np.flatnonzero(gain.any(axis=1))
        self._step_s, rows = fit.step_s, gain[self._used]
        hiss = 10 * HISS * np.nanstd(fit.fullest.signals @ rows.T, axis=0) + 1e-100

        def wanted(part: Part) -> Floats:
            noise = np.random.default_rng(1).standard_normal((len(part.signals), len(rows)))
            return part.signals @ rows.T + hiss * noise

        self._white = whitening(wanted(fit.fullest), fit.fullest.commands)
        lags = fit.lags(len(rows) + len(gain), round(MEMORY_S / fit.step_s))
        spans = Lags(lags, max(lags, 12))
        self._regression = fit.regressed(lambda part: wanted(part) @ self._white.T, spans)

    def margin(self, share: float = 1.0) -> float:
        """min |eig(I − L)| over frequency with this share of the gain, or 0 if that is unstable."""
        radius = np.exp(_TOLERATED_GROWTH_PER_S * self._step_s)
        own, driven = self._polynomials(radius * np.exp(1j * np.linspace(0, np.pi, 1500)))
        turns = np.unwrap(np.angle(np.linalg.det(own - share * driven)))
        if abs(turns[-1] - turns[0]) > np.pi / 2 or abs(turns[0]) > np.pi / 2:
            return 0.0
        line_hz = np.geomspace(BAND_HZ[0], 0.48 / self._step_s, 400)
        own, driven = self._polynomials(np.exp(2j * np.pi * line_hz * self._step_s))
        return float(np.abs(1 - share * np.linalg.eigvals(np.linalg.solve(own, driven))).min())

    def _polynomials(self, multipliers: Complexes) -> tuple[Complexes, Complexes]:
        own, driven = self._regression.polynomials(multipliers)
        return own, driven[:, :, self._used] @ np.linalg.inv(self._white)


def margins(loop: Loop, gain: Floats, modulus: float | None) -> Margins:
    low, high = 1.0, MOST_GAIN_FACTOR
    if loop.stable(high * gain) and loop.stable(np.sqrt(high) * gain):
        low = high
    while high > 1.05 * low:
        middle = np.sqrt(low * high)
        low, high = (middle, high) if loop.stable(middle * gain) else (low, middle)
    return Margins(float(low), *_delay_margins(loop, gain), modulus)


def _delay_margins(loop: Loop, gain: Floats) -> tuple[float, float]:
    """The least delay, and the least advance, that turns an eigenvalue of the loop onto +1."""
    line_hz = np.geomspace(0.02, 0.5 / loop.step_s, 1200)
    loci: Complexes = np.linalg.eigvals(loop.gain_around(gain, line_hz))
    loci = np.take_along_axis(loci, np.abs(loci).argsort(axis=1), axis=1)
    where, which = np.nonzero(np.diff(np.abs(loci) > 1, axis=0))
    turns = np.angle(loci[where, which]) / (2 * np.pi)
    more, less = (sign * turns % 1 / line_hz[where] for sign in (1, -1))
    return float(more.min(initial=MOST_DELAY_S)), float(less.min(initial=MOST_DELAY_S))


def loop_delay(fit: Fit) -> float | None:
    """The lag from a command to the measured angles, or None if the probe does not show it.

    Above its modes a grid answers in phase or in antiphase, so the square of its response turns
    by the lag alone. The design does not need this figure: the model holds the delay already.
    """
    commands = fit.fullest.commands[fit.fullest.known]
    power = np.sum(np.abs(np.fft.rfft(commands - commands.mean(axis=0), axis=0)) ** 2, axis=1)
    line_hz = np.fft.rfftfreq(len(commands), fit.step_s)
    top_hz = line_hz[np.searchsorted(np.cumsum(power), 0.995 * power.sum())]
    if top_hz < BAND_HZ[1]:
        return None
    band_hz = np.linspace(0.63 * top_hz, top_hz, 30)
    own, driven = fit.regression.polynomials(np.exp(2j * np.pi * band_hz * fit.step_s))
    angles = fit.from_whitened @ np.linalg.solve(own, driven)
    square = np.sum(angles**2, axis=(1, 2)) / np.sum(np.abs(angles) ** 2, axis=(1, 2))
    lags_s = np.arange(0, MOST_DELAY_S + 0.1, 0.002)
    fits = (np.exp(4j * np.pi * np.outer(lags_s, band_hz)) @ square).real / len(band_hz)
    return round(float(lags_s[fits.argmax()]), 3) if fits.max() > 0.75 else None
