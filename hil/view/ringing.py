"""The damped waves in an incident: its ring-down, or the growth that led to a lockout."""

from math import sqrt, tau
from typing import NamedTuple

import numpy as np

from hil.arrays import Complexes, Floats
from hil.control.messages import State
from hil.control.settings import Setup
from hil.errors import InputError
from hil.identify.meter import measure_modes
from hil.identify.meter.decays import Decay, first_guess
from hil.identify.mode import BAND_HZ, Mode
from hil.journal.incidents import Incident
from hil.loop.scope import less_the_mean
from hil.view.blocks import percent
from hil.view.modes import describe

ONE_WAVE_S = 8.0
_ONE_WAVE_RATE_HZ = 10
_JOLT_S = 0.5
_MOST_MISFIT = 0.4


class Ringing(NamedTuple):
    site: int
    """The one that swings most."""
    time_s: Floats
    """From the incident's first cause."""
    fitted_hz: Floats
    words: str


class _Swings(NamedTuple):
    """A row for each frame, NaN where one was lost."""

    step_s: float
    time_s: Floats
    values_hz: Floats

    def between(self, start_s: float, end_s: float, stride: int = 1) -> "_Swings":
        rows = np.flatnonzero((self.time_s >= start_s) & (self.time_s < end_s))[::stride]
        return _Swings(stride * self.step_s, self.time_s[rows], self.values_hz[rows])


def ringing_of(incident: Incident, setup: Setup) -> Ringing | None:
    """None if no waves describe the swing."""
    places, first_s = incident.places(setup), incident.rows["time_s"][0] - incident.time_s
    values_hz = np.full((places[-1] + 1, len(setup.sites)), np.nan)
    values_hz[places] = less_the_mean(incident.rows["frequency_hz"].astype(float))
    swings = _Swings(setup.step_s, first_s + setup.step_s * np.arange(len(values_hz)), values_hz)
    stride = max(1, setup.frames_per_s // _ONE_WAVE_RATE_HZ)
    times_s = {each.text.partition(":")[0]: each.time_s for each in reversed(incident.causes)}
    if State.TRIPPED in times_s:
        end_s = times_s[State.TRIPPED] - incident.time_s
        found = _one_wave(swings.between(end_s - ONE_WAVE_S, end_s, stride))
        return found and found._replace(words=f"The swing before the lockout: {found.words}.")
    start_s = next((e.time_s - incident.time_s for e in incident.causes if e.kind == "swing"), 0.0)
    # The meter passes over a ring-down that is gone in a few cycles, as one under control may be.
    found = _measured(swings, setup.nominal_hz) or _one_wave(
        swings.between(start_s + _JOLT_S, start_s + _JOLT_S + ONE_WAVE_S, stride)
    )
    if found is None:
        return None
    since_s = incident.rows["time_s"] - incident.time_s
    during = incident.rows[(since_s >= found.time_s[0]) & (since_s <= found.time_s[-1])]
    return found._replace(words=f"The ring-down, {_conditions(during)}: {found.words}.")


def _measured(swings: _Swings, nominal_hz: float) -> Ringing | None:
    columns = {f"{at}.freq": nominal_hz + each for at, each in enumerate(swings.values_hz.T)}
    try:
        found = measure_modes(swings.step_s, columns).ring_downs
    except InputError:
        return None
    if not found:
        return None
    first, origin_s = found[0], swings.time_s[0]
    fitted = swings.between(origin_s + first.start_s, origin_s + first.end_s)
    poles = np.array([_pole(mode) for mode in first.modes])
    return _drawn(fitted, poles, "; ".join(map(describe, first.modes)))


def _one_wave(swings: _Swings) -> Ringing | None:
    step_s, time_s, values_hz = swings
    values = values_hz[:, np.nansum(values_hz**2, axis=0).argmax()]
    known = np.isfinite(values)
    if known.sum() < 0.9 * ONE_WAVE_S / step_s or not values[known].std():
        return None
    leading = np.interp(time_s, time_s[known], values[known] / values[known].std())[:, None]
    guess = first_guess(step_s, leading)
    guess = guess[(guess.imag > tau * BAND_HZ[0]) & (guess.imag < tau * BAND_HZ[1])]
    if not len(guess):
        return None
    every = Decay.at(step_s, leading, guess)
    strongest = (np.linalg.norm(every.waves(), axis=0) * abs(every.sizes[:, 0])).argmax()
    single = Decay.fit(step_s, leading, guess[[strongest]])
    if single.misfit.std() > _MOST_MISFIT:
        return None
    (pole,) = single.values
    words = f"about {percent(-pole.real / abs(pole))} at {pole.imag / tau:.2f} Hz, as one wave"
    return _drawn(swings, single.values, words)


def _pole(mode: Mode) -> complex:
    ratio = mode.damping_ratio
    return tau * mode.frequency_hz * complex(-ratio / sqrt(1 - ratio**2), 1)


def _drawn(swings: _Swings, poles: Complexes, damping: str) -> Ringing:
    site = int(np.nansum(swings.values_hz**2, axis=0).argmax())
    values = swings.values_hz[:, [site]]
    fitted_hz = values - Decay.at(swings.step_s, values, poles).misfit
    return Ringing(site, swings.time_s, fitted_hz[:, 0], f"damping of {damping}")


def _conditions(rows: np.ndarray) -> str:
    acts = (rows["power_pu"] != rows["probe_pu"]).any(axis=1).mean()
    control = "with" if acts > 0.9 else "without" if acts < 0.1 else "partly with"
    return f"{control} control{' and under a test signal' if rows['probing'].any() else ''}"
