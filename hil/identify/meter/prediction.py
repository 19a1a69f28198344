"""The signals regressed on their own past, and what one more sinusoid would add to that."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, linalg, special

from hil.arrays import Complexes, Floats
from hil.identify.meter.signals import calm_weights, complete_rows, unbroken

TERMS = 96
DITHER = 0.003


def dithered(signals: Floats) -> Floats:
    """The signals with a trace of noise, always the same, to fit a `Prediction` to.

    A noiseless simulation is predictable to so many digits that the faintest flaw of the
    regression, or of a line's removal, would look like a line.
    """
    steps = np.abs(np.diff(signals, axis=0))
    steps = steps[complete_rows(steps)]
    typical = np.median(steps[:: len(steps) // 1000 + 1], axis=0) if len(steps) else 0.0
    return signals + DITHER * typical * np.random.default_rng(0).normal(size=signals.shape)


@dataclass(frozen=True)
class Prediction:
    """A weighted regression on the inputs and on the past. Unusable rows have weight 0."""

    step_s: float
    inputs: Floats
    weights: Floats
    regressors: Floats
    """Orthonormal columns: the first `exogenous` span the inputs, the rest the signals' past."""
    exogenous: int
    errors: Floats
    """Orthonormal columns that span what the regressors leave unexplained."""

    @classmethod
    def fit(
        cls, step_s: float, signals: Floats, inputs: Floats, feedback: Floats | None = None
    ) -> "Prediction | None":
        """None if there are too few rows. `feedback` counts as part of the signals' past."""
        size = signals.shape[1]
        feedback = inputs[:, :0] if feedback is None else feedback
        known = complete_rows(signals, inputs, feedback)
        lags = int(np.clip(min(TERMS, known.sum() // 15) // size, 3, 24))
        input_lags = lags + 4
        usable = np.zeros(len(signals), dtype=bool)
        usable[input_lags:] = unbroken(known, input_lags + 1)
        exogenous = 1 + inputs.shape[1] * (input_lags + 1)
        terms = exogenous + feedback.shape[1] * input_lags + size * (lags + 1)
        if usable.sum() < 3 * terms:
            return None
        weights = usable * np.roll(calm_weights(signals, lags), 1)
        outputs = np.asfortranarray(np.nan_to_num(signals - signals[known].mean(axis=0)))
        inputs, feedback = (np.asfortranarray(np.nan_to_num(each)) for each in (inputs, feedback))
        blocks: list[tuple[Floats, int]] = [(np.ones((len(signals), 1)), 0)]
        blocks += [(inputs, lag) for lag in range(input_lags + 1)]
        blocks += [(outputs, lag) for lag in range(lags, 0, -1)]
        blocks += [(feedback, lag) for lag in range(input_lags, 0, -1)]
        blocks += [(outputs, 0)]
        columns = np.zeros((len(signals), terms), order="F")
        first = 0
        for block, lag in blocks:
            place = columns[lag:, first : first + block.shape[1]]
            np.multiply(block[: len(place)], weights[lag:, None], out=place)
            first += block.shape[1]
        basis = _orthonormal(columns)
        return cls(step_s, inputs, weights, basis[:, :-size], exogenous, basis[:, -size:])

    def without(self, gaps: tuple[slice, ...]) -> "Prediction":
        """The same regression with these rows left out."""
        kept = np.ones(len(self.weights))
        for rows in gaps:
            kept[rows] = 0
        basis = _orthonormal(np.hstack([self.regressors, self.errors]) * kept[:, None])
        regressors, errors = np.hsplit(basis, [self.regressors.shape[1]])
        return replace(self, weights=self.weights * kept, regressors=regressors, errors=errors)

    @property
    def freedom(self) -> int:
        return int(np.count_nonzero(self.weights)) - self.regressors.shape[1]

    def carrier(self, frequency_hz: float) -> Complexes:
        return np.exp(2j * np.pi * frequency_hz * self.step_s * np.arange(len(self.weights)))

    def gain(self, frequency_hz: float, rows: slice) -> float:
        """Twice the log-likelihood that a sinusoid over these rows adds, less what chance adds."""
        sinusoid = self.sinusoid(frequency_hz)[rows]
        held, shared = sinusoid.T @ self.regressors[rows], sinusoid.T @ self.errors[rows]
        fresh = sinusoid.T @ sinusoid - held @ held.T + 1e-9 * len(sinusoid) * np.eye(2)
        left = np.linalg.det(fresh - shared @ shared.T) / np.linalg.det(fresh)
        return float(-self.freedom * np.log(max(left, 1e-12))) - 2 * self.errors.shape[1]

    def gain_by_chance(self, probability: float) -> float:
        """The gain that white errors pass with this probability: χ², 2 degrees a signal."""
        degrees = 2 * self.errors.shape[1]
        return float(special.chdtri(degrees, probability)) - degrees

    def scan(self) -> tuple[Floats, Floats, Floats]:
        """Frequencies half a bin apart, with rough gains and the signals' likeness to a sinusoid.

        The likeness is the share of the sinusoid, 0 to 1, that the signals' past can make.
        """
        length = fft.next_fast_len(2 * len(self.weights), real=True)
        inputs, past, unexplained = (
            _summed_power(columns, length) / np.sum(self.weights**2)
            for columns in (*np.hsplit(self.regressors, [self.exogenous]), self.errors)
        )
        gain = 2 * self.freedom * unexplained / np.maximum(1 - inputs - past, 0.01)
        return fft.rfftfreq(length, self.step_s), gain - 2 * self.errors.shape[1], past

    def gains_around(self, frequency_hz: float, rows: slice) -> tuple[Floats, Floats]:
        """With the sinusoid fitted, the gain left 0, 1, 2, …, −2, −1 bins away.

        First in the sinusoid's own pattern, where white errors leave 2 on average; then in any.
        """
        fresh: Floats = np.zeros((len(self.weights), 2))
        fresh[rows] = self.sinusoid(frequency_hz)[rows]
        fresh = _orthonormal(fresh - self.regressors @ (self.regressors.T @ fresh))
        shared = fresh.T @ self.errors
        left = _orthonormal(self.errors - fresh @ shared)[rows]
        turned = self.carrier(-frequency_hz)[rows]
        pattern = (turned @ fresh[rows]) @ shared
        scale = np.sqrt(2 * self.freedom / np.sum(self.weights[rows] ** 2))
        around = scale * fft.fft(left * turned[:, None], axis=0)
        along = np.abs(around @ pattern.conj() / np.linalg.norm(pattern)) ** 2
        return along, np.sum(np.abs(around) ** 2 - 2, axis=1)

    def input_prominence(self, frequency_hz: float, reach_hz: float) -> float:
        """The most that any input's power at this frequency is above its mean within reach."""
        power = np.abs(fft.fft(self.inputs.T * self.carrier(-frequency_hz))) ** 2
        near = np.abs(fft.fftfreq(len(self.inputs), self.step_s)) < reach_hz
        return float(np.max(power[:, 0] / (power[:, near].mean(axis=1) + 1e-300), initial=0))

    def imitation(self, frequency_hz: float) -> Complexes:
        """The weighted mix of the signals' past that is most like a sinusoid, turned to 0 Hz."""
        past = self.regressors[:, self.exogenous :]
        mix = past @ (past.T @ self.sinusoid(frequency_hz))
        return (mix[:, 0] + 1j * mix[:, 1]) * self.carrier(-frequency_hz)

    def sinusoid(self, frequency_hz: float) -> Floats:
        """The weighted cosine and sine, as two columns."""
        return (self.carrier(frequency_hz) * self.weights)[:, None].view(np.float64)


def _summed_power(columns: Floats, length: int) -> Floats:
    parts = fft.rfft(columns.T.astype(np.float32, order="C"), length).view(np.float32)
    squares = np.einsum("ij,ij->j", parts, parts)
    return (squares[::2] + squares[1::2]).astype(float)


def _orthonormal(columns: Floats) -> Floats:
    """Gram-Schmidt from left to right. A column that adds nothing new becomes about zero.

    The columns may be overwritten.
    """
    gram = columns.T @ columns
    scale = np.sqrt(np.diag(gram))
    scale[scale == 0] = 1.0
    root = linalg.cholesky(gram / np.outer(scale, scale) + 1e-11 * np.eye(len(gram)))
    inverse = linalg.solve_triangular(root, np.eye(len(gram))) / scale[:, None]
    return linalg.blas.dtrmm(1.0, inverse, columns, side=1, overwrite_b=True)
