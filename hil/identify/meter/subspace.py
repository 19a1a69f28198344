"""Poles from the correlation between the signals' past and their future.

Canonical variate analysis (Larimore, 1990) finds the mixes b of the past that predict mixes a of
the future. They are the grid's state; what predicts no better than chance is left out, and with
it the spurious poles that a long autoregression has. A pole z is then the root of

    Σ (a[k+1] − z a[k]) b[k] = 0

for its own pair a, b. Measurement noise does not bias it, as noise in the future is unrelated to
the past. The scatter of the terms of that sum gives the pole's standard error.

No number of states is the right one: too few bias the poles and too many make them erratic. So
each pole is followed through models of several sizes, and the median is taken.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from hil.arrays import Complexes, Floats
from hil.identify.meter.windows import Windows

# The models keep the states whose correlation is above these multiples of the chance level.
LEVELS = (1.0, 0.9, 0.8, 0.7, 0.6, 0.5)
LEADING_LEVEL, SMALLER_LEVEL = 0.8, 1.0
LEAST_SIGNIFICANCE = 1.2
AGREEMENT = 0.04
# Noise power, of signals of unit size, that is assumed on top of their own. Without it the faintest
# traces of nonlinearity in a noiseless simulation would count as much as its modes.
NOISE_FLOOR = 1e-5
# Poles of two models further apart than this share of their size are not the same pole.
FURTHEST_TWIN = 0.15


@dataclass(frozen=True)
class Pole:
    value: complex
    """In continuous time, 1/s."""
    sampling_error: float
    """The standard error of the damping ratio, were the model's size right."""
    scatter: Floats
    """Its distance from `value` in each of the models, as a share of |value|, rising."""
    significance: float
    """How well its past predicts its future, as a multiple of the best that chance does."""
    motion: Complexes
    """Its coordinate in each row, as the future shows it."""
    instrument: Complexes
    """For each row, a number whose product with any signal sums to the pole's part in it."""

    @property
    def frequency_hz(self) -> float:
        return self.value.imag / (2 * np.pi)

    @property
    def damping_ratio(self) -> float:
        return -self.value.real / abs(self.value)


def find_poles(step_s: float, windows: Windows, band_hz: tuple[float, float]) -> list[Pole]:
    """The oscillatory poles in or near a band, by rising frequency."""
    states = _States.fit(windows)
    poles = _poles(step_s, windows, band_hz, states, LEADING_LEVEL)
    # A pole that all the models agree on, but this one has split in two, is whole in a smaller one.
    split = [
        place
        for place, pole in enumerate(poles)
        if pole.significance < LEAST_SIGNIFICANCE
        and pole.scatter[-1] < AGREEMENT
        and pole.damping_ratio < 0.1
    ]
    smaller = _poles(step_s, windows, band_hz, states, SMALLER_LEVEL) if split else []
    for place in split:
        pole = poles[place]
        twins = [p for p in smaller if abs(p.value - pole.value) < AGREEMENT * abs(pole.value)]
        if sum(abs(p.value - pole.value) < AGREEMENT * abs(pole.value) for p in poles) == 1:
            poles[place] = max([pole, *twins], key=lambda twin: twin.significance)
    return sorted(poles, key=lambda pole: pole.frequency_hz)


def _poles(
    step_s: float, windows: Windows, band_hz: tuple[float, float], states: "_States", leading: float
) -> list[Pole]:
    order = states.order(leading)
    roots, right = np.linalg.eig(states.transition[:order, :order])
    frequency_hz = np.angle(roots) / (2 * np.pi * step_s)
    low_hz, high_hz = 0.9 * band_hz[0], 1.1 * band_hz[1]
    chosen = np.flatnonzero((low_hz < frequency_hz) & (frequency_hz < high_hz) & (roots.imag > 0))
    if not chosen.size:
        return []
    values = np.log(roots[chosen]) / step_s
    twins = np.array([_twins(values, states.poles(level, step_s)) for level in LEVELS]).T
    pasts, futures, next_futures, motions = states.series(
        windows, right[:, chosen], linalg.inv(right)[chosen].T
    )

    poles = []
    for k, root in enumerate(roots[chosen]):
        median = complex(np.median(twins[k].real), np.median(twins[k].imag))
        terms = (next_futures[k] - root * futures[k]) * pasts[k]
        # Two poles that all but coincide are each ill-defined, however clear the pair is.
        pair = np.argsort(np.abs(values - values[k]))[:2]
        correlation = max(_least_correlation(pasts[of], futures[of]) for of in ([k], pair))
        pole = Pole(
            value=median,
            sampling_error=_sampling_error(windows, values[k], terms / (root * step_s)),
            scatter=np.sort(np.abs(twins[k] - median)) / abs(values[k]),
            significance=float(correlation / states.chance),
            motion=windows.on_all_rows(motions[k] / windows.weights),
            instrument=windows.on_all_rows(pasts[k] * windows.weights),
        )
        poles.append(pole)
    return poles


@dataclass(frozen=True)
class _States:
    """Mixes of the past and of the future, best predicted first, whose products sum to I."""

    correlations: Floats
    chance: float
    """The largest correlation that unrelated noise gives (Wachter, 1980)."""
    of_past: Floats
    of_future: Floats
    transition: Floats
    by_causes: Floats
    """The regression of [past, future, next future] on the causes, which is taken out."""

    @classmethod
    def fit(cls, windows: Windows) -> "_States":
        causes, terms = windows.causes, windows.terms
        # Sums of products of [causes, past, future] with [causes, past, future, next future].
        sums = np.zeros((causes + 2 * terms, causes + 3 * terms))
        for now, later in windows.chunks():
            sums[:, :-terms] += now.T @ now
            sums[: causes + terms, -terms:] += now[:, : causes + terms].T @ later
        by_causes = (
            np.linalg.pinv(sums[:causes, :causes], 1e-10, hermitian=True) @ sums[:causes, causes:]
        )
        sums = sums[causes:, causes:] - sums[causes:, :causes] @ by_causes

        floor = NOISE_FLOOR * np.sum(windows.weights**2) * np.diag(windows.widths)
        past, future = slice(0, terms), slice(terms, 2 * terms)
        white_past, white_future = (
            linalg.solve_triangular(linalg.cholesky(sums[part, part] + floor), np.eye(terms))
            for part in (past, future)
        )
        left, correlations, right = np.linalg.svd(white_future.T @ sums[future, past] @ white_past)
        of_past = white_past @ right.T
        of_future = white_future @ left / np.maximum(correlations, 1e-12)
        transition = of_future.T @ sums[past, -terms:].T @ of_past
        share = terms / windows.freedom
        chance = 2 * np.sqrt(share * (1 - share))
        return cls(correlations, chance, of_past, of_future, transition, by_causes)

    def order(self, level: float) -> int:
        return int(np.count_nonzero(self.correlations > level * self.chance))

    def poles(self, level: float, step_s: float) -> Complexes:
        order = self.order(level)
        roots = np.linalg.eigvals(self.transition[:order, :order])
        return np.log(roots[roots.imag > 0]) / step_s

    def series(self, windows: Windows, right: Complexes, left: Complexes) -> list[Complexes]:
        """b[k], a[k] and a[k+1] less the causes' part, then a[k] whole; a row for each pole."""
        of_past = self.of_past[:, : len(right)] @ right
        of_future = self.of_future[:, : len(left)] @ left
        of_causes = self.by_causes @ linalg.block_diag(of_past, of_future, of_future)
        series = np.empty((4 * right.shape[1], len(windows.rows)), np.complex64)
        done = 0
        for now, later in windows.chunks():
            causes, past, future = np.split(now, [windows.causes, -windows.terms], axis=1)
            motion = _mix(future, of_future)
            whole = np.hstack([_mix(past, of_past), motion, _mix(later, of_future)])
            series[:, done : done + len(now)] = np.hstack(
                [whole - _mix(causes, of_causes), motion]
            ).T
            done += len(now)
        return np.split(series, 4)


def _mix(rows: Floats, mixes: Complexes) -> Complexes:
    """rows @ mixes, without a complex copy of the rows."""
    return (rows @ np.ascontiguousarray(mixes).view(np.float64)).view(np.complex128)


def _least_correlation(pasts: Complexes, futures: Complexes) -> float:
    """The smallest canonical correlation of some poles' b and a, given that Σ a bᵀ = I."""
    product = (futures @ futures.conj().T) @ (pasts.conj() @ pasts.T)
    return float(np.abs(np.linalg.eigvals(product)).max() ** -0.5)


def _twins(values: Complexes, others: Complexes) -> Complexes:
    """For each pole its own counterpart among the others; 0 if there are too few of them."""
    distance = np.abs(values[:, None] - others) / np.abs(values[:, None])
    own, other = optimize.linear_sum_assignment(np.minimum(distance, FURTHEST_TWIN))
    twins = np.zeros_like(values)
    twins[own] = others[other]
    return twins


def _sampling_error(windows: Windows, value: complex, shifts: Complexes) -> float:
    """The standard error of the damping ratio, from each row's share in the error of `value`."""
    slope = 1j * value.imag * value.conjugate() / abs(value) ** 3
    pulls = windows.on_all_rows(slope * shifts).real
    # Rows whose futures do not overlap share no noise.
    products = np.correlate(np.pad(pulls, (0, windows.ahead)), pulls, "valid")
    return float(np.sqrt(abs(2 * products.sum() - products[0])))
