"""From a record to a model of how the converters and the loads move the grid.

Its outputs are the angles between all sites, since a weak mode may live in the faintest pattern,
and their mean speed, in which a mode shows that moves them all together. They are taken raw: the
law's filter would give the noise a memory that no number of lags holds.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from hil.arrays import Bools, Floats
from hil.errors import Refusal
from hil.identify.cleaning import Part, cleaned, settling_s
from hil.identify.meter.lines import Line
from hil.identify.mode import BAND_HZ
from hil.identify.model import Model, Reduction
from hil.identify.record import Record
from hil.identify.regression import Lags, Moments, Regression, moments, regress, revise, whitening

LEAST_S = 50.0
REGRESSORS = 560
LAGS = (5, 40)
"""Few sites get a long memory, and many a short one."""
SHORT_LAGS = 8
REVISED_REGRESSORS = 120
"""After a change, all that is forgotten must be learnt again from a minute or two."""
AMPLE_ROWS = 40
"""A long memory tells apart the modes that the sites cannot, and makes the fit noisy. So where
there are many sites to each weak mode it is cut, until there are this many rows to a regressor."""
FINER, COARSER = 0.3, 3.0
"""The finest and the coarsest model keep states down to this many times what chance would give."""
WEAK_DAMPING = 0.12
CROWD, CROWD_S = 7, 150.0
"""So many weak modes lie close together. A short test takes two for one, and a law that damps
that one can take from the other."""
ROOT_SITE_S = 25.0
"""Probing, times the root of the number of sites and up to `CROWD_S`. With less, modes are missed
or a converter's hold on them is misread, and a law may harm them."""
EARLIER_UNTIL_S = 240.0
OWN_ROWS = 16
"""What was recorded before a change is the prior until the new record is this long, or has this
many rows to each regressor of a short memory."""
SETTLED_S = 120.0
"""With less data since a change, a fit is good to design on and too rough to show."""
BEND_PER_RAD = 0.03
"""Power goes with the sine of an angle, so even a small swing has a second harmonic, which would
pass for a weak mode. The swing's square is a regressor, with a coefficient of about this size."""
_CLEAR_EFFECT_RAD = 1.5e-3
"""Any converter turns the nearest site by more than this for each pu, within a step or two."""


class Fit:
    def __init__(
        self, record: Record, sites: Bools | None = None, earlier: Record | None = None
    ) -> None:
        """`sites` chooses among the record's. `earlier` is of the grid before it changed."""
        self.step_s = record.step_s
        self.sites = np.ones(record.sites, bool) if sites is None else sites
        patterns = linalg.null_space(np.ones((1, self.sites.sum()))).T
        patterns = patterns @ np.eye(record.sites)[self.sites]
        signals = self.sites.sum() + record.commands_pu.shape[1]
        enough_s = np.clip(OWN_ROWS * SHORT_LAGS * signals * self.step_s, LEAST_S, EARLIER_UNTIL_S)
        if earlier and (spare_s := record.usable_s - 1.1 * enough_s) > 0:
            moving_s = settling_s(record.of_sites(self.sites), earlier.of_sites(self.sites))
            record = record.last(len(record.signals) * self.step_s - min(spare_s, moving_s))
        self.part = cleaned(record.of_sites(self.sites), patterns)
        self.usable_s = float(self.part.known.sum() * self.step_s)
        self.earlier_s = 0.0
        self.distorted = earlier is not None and self.part.swings_past(earlier.of_sites(self.sites))
        """The swing has been large for so much of the time since the change that it was kept."""
        self._earlier = self.part
        if earlier and self.usable_s < enough_s:
            self._earlier = cleaned(earlier.of_sites(self.sites), patterns)
            self.earlier_s = float(self._earlier.known.sum() * self.step_s)
        _require_length(self.usable_s + self.earlier_s)
        self.fullest = max(self.part, self._earlier, key=lambda part: part.known.sum())
        if not np.nanstd(self.fullest.signals) > 0:
            raise Refusal(
                "the sites do not swing against each other: their signals are alike or flat"
            )

        white = whitening(self.fullest.outputs, self.fullest.commands)
        self._bend = BEND_PER_RAD * np.linalg.norm(white[:, :-1], 2)
        longest = self.lags(signals, SHORT_LAGS if self.earlier_s else LAGS[1])
        self._regress(white, longest)
        self._longest = self.regression, self.reduction
        self.weak_modes = _weak_modes(self.reduction.model())
        crowding = self.weak_modes / len(white)
        affordable = self._rows / AMPLE_ROWS / signals
        if 1.25 * (lags := round(max(LAGS[1] * crowding, affordable, SHORT_LAGS))) < longest:
            self._regress(white, lags)
        self.from_whitened: Floats = patterns.T @ np.linalg.inv(white)[:-1]
        """From the regression's outputs to the sites' angles."""
        self.to_angles: Floats = self.from_whitened @ np.linalg.cholesky(self.regression.noise)
        """The same from the outputs of a reduced model."""

    def finest(self) -> tuple[Model, Floats]:
        """A model with the longest memory and more states, and its own `to_angles`.

        It is noisier, but a faint and sharp mode that a short memory blurs may show in it.
        """
        regression, reduction = self._longest
        return reduction.model(FINER), self.from_whitened @ np.linalg.cholesky(regression.noise)

    def coarsest(self) -> tuple[Model, Floats]:
        """The same with only the states that are beyond doubt. It has no pole made by chance."""
        return self.reduction.model(COARSER), self.to_angles

    @property
    def lines(self) -> list[Line]:
        return self.part.lines

    @property
    def leans_on_earlier(self) -> bool:
        return self.earlier_s > 0 and self.usable_s < SETTLED_S

    @property
    def provisional(self) -> bool:
        """It is good enough to design on, but not to rest a claim on."""
        return self.leans_on_earlier or self.distorted

    @property
    def _rows(self) -> float:
        return max(self.usable_s, self.earlier_s) / self.step_s

    def _regress(self, white: Floats, lags: int) -> None:
        spans = Lags(lags, max(lags + 2, 10))
        self.regression = self.regressed(lambda part: part.outputs @ white.T, spans)
        self.reduction = Reduction(self.regression)

    def lags(self, signals: int, most: int) -> int:
        """As many as the data can carry. A short record also loses a row at its start for each."""
        # What a change makes it forget includes that far lags are small.
        regressors = REVISED_REGRESSORS if self.earlier_s else REGRESSORS
        lags = min(min(regressors, self._rows / 2) / signals, self._rows / 6)
        return int(np.clip(lags, LAGS[0], most))

    def regressed(self, outputs: Callable[[Part], Floats], lags: Lags) -> Regression:
        """Of some outputs on their past and the commands, with any earlier record as the prior."""

        def summed(part: Part) -> Moments:
            return moments(outputs(part), part.commands, lags, self._bend * part.squared_swing)

        first = summed(self._earlier)
        _require_length(2 * first.count * self.step_s)
        found = regress(first, self.step_s)
        if not self.earlier_s:
            return found
        return revise(found, summed(self.part))

    def responding(self) -> Bools:
        """Whether each command shows in the outputs beyond doubt, by a Wald test.

        A change of the grid makes a converter's effect uncertain, but does not silence it.
        """
        return _shown(self.regression) | _shown(self.regression.prior or self.regression)

    def could_show(self) -> Bools:
        """Whether each was probed hard enough that a converter which followed must have shown."""
        sums = self.regression.moments
        energies = np.diag(sums.sums)[sums.now.stop : sums.past.start]
        needed = 5 * np.sqrt(2 * sums.outputs * sums.lags.inputs)
        noise = np.sum(self.to_angles**2, axis=1)[self.sites].mean()
        return energies * _CLEAR_EFFECT_RAD**2 / noise > needed

    def require_enough_to_design(self) -> None:
        commands = self.fullest.commands[self.fullest.known]
        probed_s = np.count_nonzero(np.diff(commands, axis=0).any(axis=1)) * self.step_s
        if (
            self.weak_modes >= CROWD
            and 3 * self.weak_modes > self.sites.sum()
            and probed_s < CROWD_S
        ):
            raise Refusal(
                f"the test is too short to tell {self.weak_modes} weak modes apart: it has "
                f"{probed_s:.0f} s of probing, and at least {CROWD_S:.0f} s are needed"
            )
        sites = self.sites.sum()
        needed_s = min(ROOT_SITE_S * np.sqrt(sites), CROWD_S)
        if needed_s > max(probed_s, LEAST_S):
            raise Refusal(
                f"the test is too short for {sites} sites: it has {probed_s:.0f} s of probing, "
                f"and at least {needed_s:.0f} s are needed"
            )
        varying = commands[:, commands.std(axis=0) > 0]
        if varying.shape[1] > 1 and np.linalg.eigvalsh(np.corrcoef(varying.T))[0] < 1e-6:
            raise Refusal(
                "the converters were probed alike, so their effects cannot be told apart: "
                "give each its own frequencies, or probe them in turn"
            )


def _shown(regression: Regression) -> Bools:
    scores, freedoms = regression.input_scores()
    return scores > 1.1 * freedoms + 4 * np.sqrt(2 * freedoms) + 5


def _weak_modes(model: Model) -> int:
    poles = np.log(np.linalg.eigvals(model.a) + 1e-12j) / model.step_s
    swinging = (poles.imag > 2 * np.pi * BAND_HZ[0]) & (poles.imag < 2 * np.pi * BAND_HZ[1])
    return int(np.sum(swinging & (-poles.real < WEAK_DAMPING * np.abs(poles))))


def _require_length(usable_s: float) -> None:
    if usable_s < LEAST_S:
        raise Refusal(
            f"the test is too short: it has {usable_s:.0f} s of usable data, "
            f"and at least {LEAST_S:.0f} s are needed"
        )
