"""What a gain must pass before it may run, and the margins that are reported with it."""

from typing import Literal

import numpy as np

from hil.arrays import Complexes, Floats
from hil.design.law import filter_polynomials
from hil.design.outcome import MOST_DELAY_S, MOST_GAIN_FACTOR, Margins
from hil.identify.ensemble import Ensemble
from hil.identify.mode import BAND_HZ
from hil.identify.model import Model, Spectrum, stack

Verdict = Literal["holds", "short", "harmful"]

DELAY_TOLERANCE_S = 0.04
LEAST_GAIN_MARGIN = 1.5
MOST_FAST_LOOP_GAIN = 0.7
"""Above the band the phase is not trusted, so there the loop must be too weak to ring at any."""

CAUTION = 0.2
"""The target counts as held if no more than this share of the models falls under it."""

HARM = 0.01


class Judge:
    """Tries gains on models that the synthesis has not seen."""

    def __init__(self, ensemble: Ensemble) -> None:
        self._ensemble = ensemble
        self._models = stack(ensemble.held_out)
        self._open = Spectrum.of(self._models)

    def assured_damping(self, gain: Floats) -> float:
        """The least damping in the band that most of the ensemble reaches."""
        return float(np.quantile(Spectrum.of(self._models, gain).least_damping, CAUTION))

    def verdict(self, gain: Floats, target: float, margin: float = 0.0) -> Verdict:
        least = Spectrum.of(self._models, gain).least_damping
        if np.quantile(least, CAUTION) >= target + margin:
            return "holds"
        lost = np.minimum(self._open.least_damping, target) - least
        return "harmful" if np.median(lost) > HARM else "short"

    def helps(self, gain: Floats, target: float) -> bool:
        """Whether most models gain clearly, summed over all modes under the target."""

        def deficit(spectrum: Spectrum) -> Floats:
            under = np.where(spectrum.in_band, target - spectrum.damping_ratio, 0.0)
            return np.linalg.norm(under.clip(0), axis=1)

        won = deficit(self._open) - deficit(Spectrum.of(self._models, gain))
        return bool(np.quantile(won, CAUTION) > 0.002)

    def objection(self, gain: Floats) -> str | None:
        """Why this gain must not run, or None."""
        for delay_s in (0.0, DELAY_TOLERANCE_S, -DELAY_TOLERANCE_S):
            delayed = [model.delayed(delay_s) for model in self._ensemble.held_out]
            if not _stable(stack(delayed), gain):
                when = f" with {delay_s * 1000:+.0f} ms of delay" if delay_s else ""
                return f"is unstable on some models that fit the data{when}"
        if not _stable(self._ensemble.nominal, LEAST_GAIN_MARGIN * gain):
            return f"has a gain margin under {LEAST_GAIN_MARGIN}"
        fast_hz = np.linspace(BAND_HZ[1], 0.5 / self._ensemble.step_s, 20)
        for fit in self._ensemble.fits:
            if np.abs(np.linalg.eigvals(gain @ fit.response(fast_hz))).max() > MOST_FAST_LOOP_GAIN:
                return f"could ring above {BAND_HZ[1]} Hz"
        if self.verdict(gain, 1.0) == "harmful":
            return "would lower the least damping"
        return None

    def margins(self, gain: Floats) -> Margins:
        model = self._ensemble.nominal
        factors = np.geomspace(1, MOST_GAIN_FACTOR, 40)
        stable = [_stable(model, factor * gain) for factor in factors]
        largest = factors[-1] if all(stable) else factors[max(stable.index(False) - 1, 0)]
        return Margins(float(largest), *_delay_margins(model, gain))


def _stable(models: Model, gain: Floats) -> bool:
    return bool(np.abs(np.linalg.eigvals(models.closed(gain))).max() < 1)


def _delay_margins(model: Model, gain: Floats) -> tuple[float, float]:
    """The least delay, and the least advance, that turns an eigenvalue of the loop onto +1."""
    spectrum = Spectrum.of(model)
    rate = np.linspace(0.05, np.pi / model.step_s, 3000)
    resonance = 1 / (np.exp(1j * rate * model.step_s)[:, None] - spectrum.multipliers)
    loop = (gain @ spectrum.shapes * resonance[:, None]) @ (spectrum.coordinates @ model.b)
    loci: Complexes = np.linalg.eigvals(loop)
    loci = np.take_along_axis(loci, np.abs(loci).argsort(axis=1), axis=1)
    where, which = np.nonzero(np.diff(np.abs(loci) > 1, axis=0))
    phase = np.angle(loci[where, which])
    more, less = (sign * phase % (2 * np.pi) / rate[where] for sign in (1, -1))
    return float(more.min(initial=MOST_DELAY_S)), float(less.min(initial=MOST_DELAY_S))


def loop_delay(ensemble: Ensemble, frame_s: float) -> float | None:
    """The lag from a command to the measured angles, or None if the probe does not show it.

    Above its modes a grid answers in phase or in antiphase, so the square of its response turns
    by the lag alone. The design does not need this figure: the model holds the delay already.
    """
    power = np.sum(np.abs(np.fft.rfft(ensemble.inputs, axis=0)) ** 2, axis=1)
    line_hz = np.fft.rfftfreq(len(ensemble.inputs), ensemble.step_s)
    top_hz = line_hz[np.searchsorted(np.cumsum(power), 0.995 * power.sum())]
    if top_hz < BAND_HZ[1]:
        return None
    band_hz = np.linspace(0.63 * top_hz, top_hz, 30)
    back = np.exp(-2j * np.pi * band_hz * frame_s)
    numerator, denominator = (np.polyval(each[::-1], back) for each in filter_polynomials(frame_s))
    fit = ensemble.fits[-1]
    angles = fit.response(band_hz)[:, fit.outputs // 2 :] * (denominator / numerator)[:, None, None]
    square = np.sum(angles**2, axis=(1, 2)) / np.sum(np.abs(angles) ** 2, axis=(1, 2))
    lags_s = np.arange(0, MOST_DELAY_S + 0.1, 0.002)
    fits = (np.exp(4j * np.pi * np.outer(lags_s, band_hz)) @ square).real / len(band_hz)
    return round(float(lags_s[fits.argmax()]), 3) if fits.max() > 0.75 else None
