"""All the models that a record leaves possible.

No single fit is trusted. Chance moves its coefficients, and its number of lags biases it by
about as much. So the record is fitted with three numbers of lags, and models are drawn around
each fit. Whatever is claimed of the grid, or of a gain, is a claim about this whole ensemble.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from hil.arrays import Bools, Complexes, Floats
from hil.errors import Refusal
from hil.identify.meter.events import find_events
from hil.identify.meter.lines import Line, find_lines, remove_lines
from hil.identify.mode import Mode
from hil.identify.model import Reduction, Spectrum, stack
from hil.identify.record import Record
from hil.identify.regression import moments, regress

MOST_PATTERNS = 16
"""Of more sites than this, only the strongest patterns of swing are modelled."""

MEMORY_S = 0.4
"""The middle fit looks back at least this far, and further where there are few signals."""
STATES_TO_HOLD = 100
LONGEST_MEMORY_S = 1.0
INPUT_MEMORY_S = 0.7
"""Commands are remembered at least this long, so that the fit holds the loop delay."""

HISSES = (1e-5, 1e-4, 1e-3, 1e-2)
TRAINING_PER_FIT = 4
HELD_OUT_PER_FIT = 10

LEAST_S = 50.0
SAMPLES_PER_COEFFICIENT = 5
LISTED_DAMPING = 0.25


@dataclass(frozen=True)
class Candidate:
    """A pole that all three fits agree on."""

    pole: complex
    shape: Complexes
    damping_ratio: float
    damping_error: float

    @property
    def frequency_hz(self) -> float:
        return self.pole.imag / (2 * np.pi)


class Ensemble:
    """Models from the commands u to y = `basis` · signals, a set of independent unit signals.

    Gains are fitted to the `training` models and judged on the `held_out` ones.
    """

    def __init__(self, record: Record) -> None:
        self.step_s = record.step_s
        _require_length(record.usable_s, LEAST_S)
        self.basis = _basis(record)
        outputs, inputs, self.lines = _cleaned(record, record.signals @ self.basis.T)
        known = np.isfinite(outputs).all(axis=1) & np.isfinite(inputs).all(axis=1)
        _require_length(known.sum() * self.step_s, LEAST_S)
        self.covariance: Floats = np.cov(outputs[known].T)
        self.inputs = inputs[known] - inputs[known].mean(axis=0)
        _require_distinct(self.inputs)
        self._reductions = [self._fit(outputs, inputs, lags) for lags in self._lags()]
        self.fits = [reduction.fit for reduction in self._reductions]
        self.nominal = self._reductions[1].model
        random = np.random.default_rng(0)
        self.training, self.held_out = (
            [model for each in self._reductions for model in each.draws(count, random)]
            for count in (TRAINING_PER_FIT, HELD_OUT_PER_FIT)
        )
        if len(self.held_out) < 2 * HELD_OUT_PER_FIT or not self.training:
            raise Refusal("the data leaves the model too uncertain: test for longer, or harder")

    def _lags(self) -> list[int]:
        lags = STATES_TO_HOLD / len(self.basis)
        lags = np.clip(lags, MEMORY_S / self.step_s, LONGEST_MEMORY_S / self.step_s)
        return [round(share * lags) for share in (0.75, 1.0, 1.5)]

    def _fit(self, outputs: Floats, inputs: Floats, lags: int) -> Reduction:
        """The fit with the least hiss that leaves it plausible."""
        input_lags = max(lags + 2, round(INPUT_MEMORY_S / self.step_s))
        for hiss in HISSES:
            sums = moments(outputs, inputs, lags, input_lags, hiss)
            needed = SAMPLES_PER_COEFFICIENT * len(sums.regressors)
            _require_length(sums.count * self.step_s, needed * self.step_s)
            fit = regress(sums, self.step_s, lags, input_lags)
            with suppress(FloatingPointError), np.errstate(over="raise", invalid="raise"):
                reduction = Reduction(fit)
                if reduction.model.plausible:
                    return reduction
        raise Refusal("no plausible model fits the data: it does not look like a grid at rest")

    def gain(self, on_signals: Floats) -> Floats:
        """A gain on the record's signals as a gain on y."""
        return on_signals @ np.linalg.pinv(self.basis)

    def responding(self) -> Bools:
        """Whether each input shows in the signals beyond any doubt, by a Wald test."""
        fit = self.fits[-1]
        whitened = np.linalg.solve(np.linalg.cholesky(fit.noise), fit.coefficients)
        answers = []
        for channel in range(fit.inputs):
            own = fit.input_columns(channel)
            sizes = whitened[:, own]
            score = np.sum(sizes.T * np.linalg.solve(fit.spread[np.ix_(own, own)], sizes.T))
            # By chance the score is χ² with one degree for each coefficient.
            answers.append(score > 1.5 * sizes.size + 8 * np.sqrt(2 * sizes.size))
        return np.array(answers)

    def candidates(self, gain: Floats | None = None) -> list[Candidate]:
        """The lightly damped poles in the band, by frequency, with the ensemble's spread."""
        nominal = Spectrum.of(self.nominal, gain)
        drawn = Spectrum.of(stack(self.held_out), gain)
        found = []
        for place in np.flatnonzero(nominal.in_band & (nominal.damping_ratio < LISTED_DAMPING)):
            pole, shape = nominal.poles[place], nominal.shapes[:, [place]]
            likeness = drawn.likeness(shape)[:, 0]
            distance = np.abs(drawn.poles - pole) / abs(pole) + 0.1 * (1 - likeness)
            twins = np.take_along_axis(drawn.poles, distance.argmin(axis=1)[:, None], axis=1)
            if np.quantile(distance.min(axis=1), 0.8) < 0.15:
                damping = -twins.real / np.abs(twins)
                mean, error = float(damping.mean()), float(damping.std())
                found.append(Candidate(complex(twins.mean()), shape[:, 0], mean, error))
        return sorted(found, key=lambda candidate: candidate.frequency_hz)

    def modes(self, sites: tuple[str, ...], gain: Floats | None = None) -> list[Mode]:
        to_speeds = np.linalg.pinv(self.basis)[: len(sites)]
        modes = []
        for each in self.candidates(gain):
            swing = to_speeds @ each.shape
            shape = dict(zip(sites, (swing / swing[np.abs(swing).argmax()]).tolist(), strict=True))
            doubt = 2 * each.damping_error
            interval = (each.damping_ratio - doubt, each.damping_ratio + doubt)
            modes.append(Mode(each.frequency_hz, each.damping_ratio, interval, shape))
        return modes


def _require_length(usable_s: float, needed_s: float) -> None:
    if usable_s < needed_s:
        raise Refusal(
            f"the test is too short: it has {usable_s:.0f} s of usable data, "
            f"and at least {needed_s:.0f} s are needed"
        )


def _require_distinct(inputs: Floats) -> None:
    varying = inputs[:, inputs.std(axis=0) > 0]
    if varying.shape[1] > 1 and np.linalg.eigvalsh(np.corrcoef(varying.T))[0] < 1e-3:
        raise Refusal(
            "the converters were probed alike, so their effects cannot be told apart: "
            "give each its own frequencies, or probe them in turn"
        )


def _basis(record: Record) -> Floats:
    """The patterns of swing, for speeds and for angles, each half scaled to unit mean variance."""
    speeds, angles = np.hsplit(record.signals[np.isfinite(record.signals).all(axis=1)], 2)
    strengths, patterns = np.linalg.eigh(np.cov(speeds.T))
    count = min(MOST_PATTERNS, record.sites - 1, int((strengths > 1e-12 * strengths[-1]).sum()))
    if count < 1 or not angles.any():
        raise Refusal("the sites do not swing against each other: their signals are alike or flat")
    patterns = patterns[:, ::-1][:, :count].T
    sizes = [np.sqrt(np.var(half @ patterns.T, axis=0).mean()) for half in (speeds, angles)]
    return np.kron(np.diag(np.reciprocal(sizes)), patterns)


def _cleaned(record: Record, outputs: Floats) -> tuple[Floats, Floats, list[Line]]:
    """Outputs and inputs without steps and forced lines.

    The loop is linear, so taking a line out of both leaves their relation as it was.
    """
    outputs[find_events(record.step_s, outputs).any(axis=1)] = np.nan
    lines = find_lines(record.step_s, outputs[:, : len(outputs.T) // 2], record.probes_pu)
    return remove_lines(outputs, lines), remove_lines(record.commands_pu, lines), lines
