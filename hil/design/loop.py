"""A model of the grid with the law around it: its poles, and its response at each frequency.

The model gives raw angles at its own rate. The law sees filtered speeds and angles, and those are
made from the raw angles by a few taps over the filter's own poles. Each site has its own taps for
the speed, since PMUs differ in how they estimate frequency.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg

from hil.arrays import Complexes, Floats, Indices
from hil.design.law import StateSpace, filter_polynomials
from hil.identify.mode import BAND_HZ
from hil.identify.model import Model

_TAPS = 4
SLOW_PER_S = 0.5
"""A pole's damping is its decay over its size, or over this if it is smaller."""


class Speeds(NamedTuple):
    """Each site reports the speed gain · s / (1 + lag · s) times its angle, and noise."""

    gains: Floats
    lags_s: Floats
    noise: Floats
    """The covariance of what that leaves unexplained, after the law's filter."""

    @classmethod
    def of(cls, signals: Floats, step_s: float) -> Self:
        """By least squares on (1 + lag · s) speed = gain · s · angle, over the band."""
        known = np.isfinite(signals.sum(axis=1))
        spectra = np.fft.rfft(np.where(known[:, None], signals, 0.0), axis=0)
        line_hz = np.fft.rfftfreq(len(known), step_s)
        band = (line_hz >= BAND_HZ[0]) & (line_hz <= BAND_HZ[1])
        speeds, angles = np.hsplit(spectra, 2)
        turning = 2j * np.pi * line_hz[:, None]
        terms = np.stack([turning * angles, -turning * speeds], axis=-1)[band]
        normal = np.einsum("fsi,fsj->sij", terms.conj(), terms).real
        given = np.einsum("fsi,fs->si", terms.conj(), speeds[band]).real
        scale = np.sqrt(np.einsum("sii->si", normal)) + 1e-150
        solved = (
            np.linalg.pinv(normal / scale[:, None] / scale[..., None]) @ (given / scale)[..., None]
        )
        gains, lags_s = (solved[..., 0] / scale).T
        left = speeds - gains * turning / (1 + lags_s * turning) * angles
        return cls(gains, lags_s, 2 * (left.conj().T @ left).real / (len(known) * known.sum()))


@dataclass(frozen=True)
class Spectrum:
    """The eigenstructure of a loop. Each pole has a column of `right` and a row of `left`."""

    step_s: float
    multipliers: Complexes
    right: Complexes
    left: Complexes

    @cached_property
    def poles(self) -> Complexes:
        return np.asarray(np.log(self.multipliers) / self.step_s, complex)

    @cached_property
    def frequency_hz(self) -> Floats:
        return self.poles.imag / (2 * np.pi)

    @cached_property
    def damping_ratio(self) -> Floats:
        return -self.poles.real / np.maximum(np.abs(self.poles), SLOW_PER_S)

    def within(self, band_hz: tuple[float, float], under: float) -> Indices:
        """The poles of a band that have less damping than `under`, by frequency."""
        inside = (self.frequency_hz >= band_hz[0]) & (self.frequency_hz <= band_hz[1])
        found = np.flatnonzero(inside & (self.damping_ratio < under))
        return found[np.argsort(self.frequency_hz[found])]

    def slow_enough(self, under: float) -> Indices:
        """The same from 0 Hz to a little over the electromechanical modes."""
        return self.within((0.0, 1.1 * BAND_HZ[1]), under)


class Loop:
    """The state is the model's, then the filter's for each channel. A gain acts on the signals."""

    def __init__(self, model: Model, to_angles: Floats, speeds: Speeds, frame_s: float) -> None:
        self.model, self.to_angles, self.speeds, self.frame_s = model, to_angles, speeds, frame_s
        self.step_s = model.step_s
        self.states, self.channels = model.b.shape
        self._denominator, taps = self._taps()
        self.mixes: Floats = taps[:, :, None] * np.vstack([to_angles, to_angles])
        """For each tap, from the model's outputs to the signals."""
        each, held = np.eye(self.channels), len(taps) - 1
        companion = np.eye(held, k=1)
        companion[:, 0] = -self._denominator[1:]
        self._open = np.block(
            [
                [model.a, np.kron(np.eye(1, held), model.b)],
                [np.zeros((held * self.channels, self.states)), np.kron(companion, each)],
            ]
        )
        first = np.vstack([model.b, np.kron(companion[:, :1], each)])
        later = np.hsplit(np.eye(len(self._open))[:, self.states :], held)
        self.entries: Floats = np.array([first, *later])
        """For each tap, where a channel's weighted signals enter the state."""

    def filters(self, frequency_hz: Floats) -> Complexes:
        """From each site's raw angle to its speed signal, and then to its angle signal."""
        back = np.exp(-2j * np.pi * frequency_hz * self.frame_s)
        above, below = (np.polyval(each[::-1], back) for each in filter_polynomials(self.frame_s))
        turning = 2j * np.pi * frequency_hz[:, None]
        speed = self.speeds.gains * turning / (1 + self.speeds.lags_s * turning)
        return (above / below)[:, None] * np.hstack([speed, np.ones_like(speed)])

    def injection(self, gain: Floats) -> Floats:
        """From the model's outputs into the state."""
        return np.sum(self.entries @ (gain @ self.mixes), axis=0)

    def transition(self, gain: Floats) -> Floats:
        closed = self._open.copy()
        closed[:, : self.states] += self.injection(gain) @ self.model.c
        return closed

    def spectrum(self, gain: Floats) -> Spectrum:
        multipliers, right = np.linalg.eig(self.transition(gain))
        right = right.astype(complex)
        return Spectrum(self.step_s, multipliers + 1e-9 + 0j, right, np.linalg.inv(right))

    @cached_property
    def no_gain(self) -> Floats:
        return np.zeros((self.channels, self.mixes.shape[1]))

    @cached_property
    def open(self) -> Spectrum:
        return self.spectrum(self.no_gain)

    def stable(self, gain: Floats) -> bool:
        return bool(np.abs(np.linalg.eigvals(self.transition(gain))).max() < 1)

    def gain_around(self, gain: Floats, frequency_hz: Floats) -> Complexes:
        """L: from the commands back to the commands, a matrix for each frequency."""
        multipliers, right = np.linalg.eig(self.model.a)
        turns = np.exp(2j * np.pi * frequency_hz * self.step_s)
        law = np.add(*np.split(self.filters(frequency_hz)[:, None] * gain, 2, axis=2))
        seen = law @ (self.to_angles @ self.model.c @ right) / (turns[:, None, None] - multipliers)
        return seen @ np.linalg.solve(right, self.model.b)

    def exported(self) -> StateSpace:
        """From the commands to the signals. The filter's poles act on the commands first.

        The state is the model's, as many steps late as there are taps, then those commands since.
        """
        model, each, held = self.model, np.eye(self.channels), len(self.mixes) - 1
        companion = np.eye(held, k=-1)
        companion[0] = -self._denominator[1:]
        a = linalg.block_diag(model.a, np.kron(companion, each))
        a[: self.states, -self.channels :] = model.b
        late, c = np.eye(self.states, len(a)), np.zeros((self.mixes.shape[1], len(a)))
        for mix, entry in zip(self.mixes[::-1], self.entries[::-1], strict=True):
            c += mix @ model.c @ late
            late = model.a @ late + model.b @ entry.T
        return StateSpace(self.step_s, a, self.entries[1], c, np.zeros((len(c), self.channels)))

    def _taps(self) -> tuple[Floats, Floats]:
        """The denominator, and a row of numerator taps for each lag, with the washout's zero."""
        poles = np.roots(filter_polynomials(self.frame_s)[1]) ** round(self.step_s / self.frame_s)
        denominator = np.pad(np.poly(poles).real, (0, _TAPS - len(poles)))
        line_hz = np.linspace(0.05, min(0.5 / self.step_s, 6.0), 60)
        back = np.exp(-2j * np.pi * line_hz * self.step_s)
        shared = (1 - back) / np.polyval(denominator[::-1], back)
        weight = 1 / (1 + (line_hz / BAND_HZ[1]) ** 6) / np.minimum(line_hz, 1) ** 0.5
        terms = (weight * shared)[:, None] * back[:, None] ** np.arange(_TAPS)
        wanted = weight[:, None] * self.filters(line_hz)
        taps = np.linalg.lstsq(
            np.vstack([terms.real, terms.imag]), np.vstack([wanted.real, wanted.imag])
        )[0]
        return denominator, np.diff(taps, axis=0, prepend=0, append=0)
