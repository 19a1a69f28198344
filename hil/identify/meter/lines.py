"""Find forced oscillations among natural modes, and take them out.

A sharp peak alone proves nothing, as a mode with 1 % damping has one too. But a mode is random
load rung through the grid: once the signals are predicted from their own past, white noise is
left. A forced oscillation is either

  steady      a sinusoid that improves this prediction far more than chance, and far more than
              sinusoids at the frequencies next to it; it may start and stop; or
  wandering   an oscillation whose frequency drifts while its amplitude stays put. A mode's
              amplitude comes and goes.

Whatever the known inputs explain, such as a probe's own lines, is neither.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, linalg, optimize, signal, special

from hil.arrays import Complexes, Floats
from hil.identify.meter.signals import calm_weights, unbroken

LOWEST_HZ = 0.08
SHORTEST_S = 30.0
# Longer recordings are searched in parts, as few real lines keep their phase for longer.
LONGEST_SEARCH_S = 900.0
MOST_LINES = 16
FALSE_ALARM_PER_BIN = 1e-9
LEAST_GAIN_OVER_NEIGHBOURS = 20.0
LEAST_GAIN_OVER_COMB = 4.0
MOST_AMPLITUDE_SPREAD = 0.15
ENVELOPE_S = 8.0
EDGE_S = 2.0


@dataclass(frozen=True)
class Line:
    """A forced oscillation that is present from row `start` for as long as its carrier lasts."""

    frequency_hz: float
    start: int
    carrier: Complexes
    """Its waveform, of magnitude about 1. Each signal holds the real part of a multiple of it."""
    blurred: tuple[slice, ...] = ()
    """The rows about its start and stop, where it cannot be taken out cleanly."""

    @property
    def rows(self) -> slice:
        return slice(self.start, self.start + len(self.carrier))

    def amplitudes(self, signals: Floats) -> Floats:
        """Its peak amplitude in each column."""
        return np.array([np.hypot(*self._fit(values)[1][:2]) for values in signals.T])

    def waveform(self, values: Floats) -> Floats:
        """Its part of one signal, over `rows`."""
        terms, sizes = self._fit(values)
        return terms @ sizes

    def _fit(self, values: Floats) -> tuple[Floats, Floats]:
        # The drift terms take up a small error in the frequency. Fitting the differences keeps a
        # signal's large slow wander from leaking into the result.
        drift = self.carrier * np.linspace(-1, 1, len(self.carrier))
        terms = np.column_stack([self.carrier.real, self.carrier.imag, drift.real, drift.imag])
        changes = np.diff(values[self.rows])
        known = np.isfinite(changes)
        return terms, np.linalg.lstsq(np.diff(terms, axis=0)[known], changes[known])[0]


def find_lines(step_s: float, signals: Floats, inputs: Floats | None = None) -> list[Line]:
    """The forced oscillations in up to about 30 columns at about 10 samples/s.

    NaN is a gap: blank the events first. Angles must be unwrapped. `inputs` are known causes.
    """
    inputs = np.empty((len(signals), 0)) if inputs is None else inputs
    parts = int(np.ceil(len(signals) * step_s / LONGEST_SEARCH_S))
    edges = np.linspace(0, len(signals), parts + 1).astype(int).tolist()
    lines = []
    for start, stop in zip(edges, edges[1:], strict=False):
        rest = signals[start:stop]
        for _ in range(MOST_LINES):
            line = _strongest_line(step_s, rest, inputs[start:stop])
            if line is None:
                break
            rest = remove_lines(rest, [line])
            blurred = tuple(slice(rows.start + start, rows.stop + start) for rows in line.blurred)
            lines.append(replace(line, start=line.start + start, blurred=blurred))
    return lines


def remove_lines(signals: Floats, lines: list[Line]) -> Floats:
    """A copy of any signals on the same rows without the lines, with NaN where one switches."""
    rest = signals.copy()
    for line in lines:
        for rows in line.blurred:
            rest[rows] = np.nan
        for values in rest.T:
            values[line.rows] -= line.waveform(values)
    return rest


def _strongest_line(step_s: float, signals: Floats, inputs: Floats) -> Line | None:
    prediction = _Prediction.fit(step_s, signals, inputs)
    if prediction is None:
        return None
    for frequency_hz in prediction.candidates():
        line = prediction.steady_line(frequency_hz) or prediction.wandering_line(frequency_hz)
        if line:
            return line
    return None


def _orthonormal(columns: Floats) -> Floats:
    gram = columns.T @ columns
    scale = np.sqrt(np.diag(gram)) + 1e-300
    root = linalg.cholesky(gram / np.outer(scale, scale) + 1e-10 * np.eye(len(gram)))
    return columns @ (linalg.solve_triangular(root, np.eye(len(gram))) / scale[:, None])


@dataclass(frozen=True)
class _Prediction:
    """The signals regressed on the inputs and on their own past. Unusable rows have weight 0."""

    step_s: float
    weights: Floats
    regressors: Floats
    """Orthonormal columns: the first `exogenous` span the inputs, the rest the signals' past."""
    exogenous: int
    errors: Floats
    """Orthonormal columns that span what the regressors leave unexplained."""

    @classmethod
    def fit(cls, step_s: float, signals: Floats, inputs: Floats) -> "_Prediction | None":
        size = signals.shape[1]
        known = np.isfinite(signals).all(axis=1) & np.isfinite(inputs).all(axis=1)
        lags = int(np.clip(min(96, known.sum() // 15) // size, 3, 24))
        input_lags = lags + 4
        usable = np.zeros(len(signals), dtype=bool)
        usable[input_lags:] = unbroken(known, input_lags + 1)
        exogenous = 1 + inputs.shape[1] * (input_lags + 1)
        if usable.sum() < max(SHORTEST_S / step_s, 3 * (exogenous + size * (lags + 1))):
            return None
        weights = usable * np.roll(calm_weights(signals, lags), 1)
        outputs = np.nan_to_num(signals - signals[known].mean(axis=0))
        columns = np.hstack(
            [np.ones((len(signals), 1))]
            + [np.roll(np.nan_to_num(inputs), lag, axis=0) for lag in range(input_lags + 1)]
            + [np.roll(outputs, lag, axis=0) for lag in range(lags, -1, -1)]
        )
        basis = _orthonormal(columns * weights[:, None])
        return cls(step_s, weights, basis[:, :-size].copy(), exogenous, basis[:, -size:].copy())

    @property
    def freedom(self) -> int:
        return int(np.count_nonzero(self.weights)) - self.regressors.shape[1]

    def candidates(self) -> list[float]:
        """Where a sinusoid would help most, and where the signals most resemble one."""
        length = fft.next_fast_len(2 * len(self.weights), real=True)
        frequency_hz = fft.rfftfreq(length, self.step_s)
        whole = np.sum(self.weights**2)
        held = np.abs(fft.rfft(self.regressors.T.astype(np.float32), length)) ** 2 / whole
        unexplained = np.sum(np.abs(fft.rfft(self.errors.T, length)) ** 2, axis=0) / whole
        gain = 2 * self.freedom * unexplained / np.maximum(1 - 2 * held.sum(axis=0) / 2, 0.01)
        resemblance = held[self.exogenous :].sum(axis=0)
        searched = (frequency_hz > LOWEST_HZ) & (frequency_hz < frequency_hz[-1] - LOWEST_HZ)
        found = []
        for score, least, most in ((resemblance, 0.12, 3), (gain, self._chance(1e-6), 3)):
            peaks = signal.find_peaks(score * searched, height=least, distance=12)[0]
            found += frequency_hz[peaks[np.argsort(-score[peaks])][:most]].tolist()
        return found

    def steady_line(self, near_hz: float) -> Line | None:
        """A sinusoid over all rows or over one stretch of them, whichever explains more."""
        everywhere = slice(0, len(self.weights))
        stretch = self._strongest_stretch(near_hz)
        best, best_gain = None, 0.0
        for rows in [everywhere] if stretch == everywhere else [everywhere, stretch]:
            frequency_hz = self._tune(near_hz, rows)
            # The choice of a stretch is one more chance to fit noise.
            gain = self._gain(frequency_hz, rows) - 2 * self.errors.shape[1]
            needed = self._chance(FALSE_ALARM_PER_BIN if rows == everywhere else 1e-14)
            if gain + 2 * self.errors.shape[1] < needed or gain < 1.2 * best_gain:
                continue
            if self._stands_alone(frequency_hz, rows, gain):
                carrier = self._carrier(frequency_hz)[rows]
                best = Line(frequency_hz, rows.start, carrier, self._blurred(rows))
                best_gain = gain
        return best

    def wandering_line(self, near_hz: float) -> Line | None:
        envelope = self._envelope(near_hz)
        known = np.isfinite(envelope)
        size = np.abs(envelope[known])
        if size.size * self.step_s < SHORTEST_S or size.std() > MOST_AMPLITUDE_SPREAD * size.mean():
            return None
        rows = np.arange(len(envelope))
        phase = np.interp(rows, rows[known], np.unwrap(np.angle(envelope[known])))
        offset_hz = float(np.nanmean(np.angle(envelope[1:] * envelope[:-1].conj()))) / self._turn
        return Line(near_hz + offset_hz, 0, self._carrier(near_hz) * np.exp(1j * phase))

    @property
    def _turn(self) -> float:
        return 2 * np.pi * self.step_s

    def _chance(self, probability: float) -> float:
        return float(special.chdtri(2 * self.errors.shape[1], probability))

    def _carrier(self, frequency_hz: float) -> Complexes:
        return np.exp(1j * self._turn * frequency_hz * np.arange(len(self.weights)))

    def _sinusoid(self, frequency_hz: float, rows: slice) -> Floats:
        """The weighted cosine and sine, as two columns."""
        return (self._carrier(frequency_hz) * self.weights)[rows, None].view(np.float64)

    def _gain(self, frequency_hz: float, rows: slice) -> float:
        """Twice the log-likelihood that a sinusoid adds: χ² with 2 degrees a signal by chance."""
        sinusoid = self._sinusoid(frequency_hz, rows)
        held, shared = sinusoid.T @ self.regressors[rows], sinusoid.T @ self.errors[rows]
        fresh = sinusoid.T @ sinusoid * (1 + 1e-9) - held @ held.T + 1e-9 * np.eye(2)
        left = np.linalg.det(fresh - shared @ shared.T) / np.linalg.det(fresh)
        return float(-self.freedom * np.log(max(left, 1e-12)))

    def _tune(self, near_hz: float, rows: slice) -> float:
        """The frequency with the most gain, which for a strong line is a very narrow peak."""
        bin_hz = 1 / ((rows.stop - rows.start) * self.step_s)
        return float(
            optimize.minimize_scalar(
                lambda frequency_hz: -self._gain(frequency_hz, rows),
                bounds=(near_hz - bin_hz / 2, near_hz + bin_hz / 2),
                options={"xatol": bin_hz / 300},
            ).x
        )

    def _stands_alone(self, frequency_hz: float, rows: slice, gain: float) -> bool:
        """Whether the gain dwarfs what is left close by, and at the teeth of any comb around."""
        fresh = np.zeros((len(self.weights), 2))
        fresh[rows] = self._sinusoid(frequency_hz, rows)
        fresh = _orthonormal(fresh - self.regressors @ (self.regressors.T @ fresh))
        shared = fresh.T @ self.errors
        left = _orthonormal(self.errors - fresh @ shared)[rows]
        turned = self._carrier(-frequency_hz)[rows, None]
        scale = np.sqrt(2 * self.freedom / np.sum(self.weights[rows] ** 2))
        around = fft.fft(left * turned, axis=0) * scale
        pattern = (turned[:, 0] @ fresh[rows]) @ shared
        along = np.abs(around @ pattern.conj() / np.linalg.norm(pattern)) ** 2
        neighbours = np.r_[along[1:5], along[-4:]].mean()
        reach = max(5, round(0.1 * len(left) * self.step_s))
        comb = np.quantile(np.r_[along[1:reach], along[-reach:]], 0.95)
        return bool(
            gain > max(LEAST_GAIN_OVER_NEIGHBOURS * neighbours, LEAST_GAIN_OVER_COMB * comb)
        )

    def _likeness(self, frequency_hz: float) -> Complexes:
        """The mix of the signals that is most like a sinusoid, turned back to 0 Hz."""
        own = self.regressors[:, self.exogenous :]
        sinusoid = self._sinusoid(frequency_hz, slice(None))
        mix = (own @ (own.T @ sinusoid)).view(np.complex128)[:, 0]
        return mix * self._carrier(-frequency_hz)

    def _envelope(self, frequency_hz: float) -> Complexes:
        window = np.hanning(round(ENVELOPE_S / self.step_s) | 1)
        support = np.convolve(self.weights, window, "same")
        total = np.convolve(self._likeness(frequency_hz), window, "same")
        return np.where(support > 0.4 * window.sum(), total / np.maximum(support, 1e-9), np.nan)

    def _strongest_stretch(self, frequency_hz: float) -> slice:
        """The rows over which a sinusoid holds the most energy; all rows if it is nearly all."""
        count = len(self.weights)
        edges = np.unique(np.linspace(0, count, 300).astype(int))
        sums = np.r_[0, np.cumsum(self._likeness(frequency_hz) * self.weights)][edges]
        sizes = np.r_[0, np.cumsum(self.weights**2)][edges]
        size = sizes - sizes[:, None]
        energy = (
            np.abs(sums - sums[:, None]) ** 2
            / np.maximum(size, 1)
            * (size * self.step_s > SHORTEST_S)
        )
        first, last = np.unravel_index(energy.argmax(), energy.shape)
        if energy[first, last] <= 1.02 * energy[0, -1]:
            return slice(0, count)
        return slice(int(edges[first]), int(edges[last]))

    def _blurred(self, rows: slice) -> tuple[slice, ...]:
        margin = round(EDGE_S / self.step_s)
        switches = [row for row in (rows.start, rows.stop) if 0 < row < len(self.weights)]
        return tuple(slice(max(row - margin, 0), row + margin) for row in switches)
