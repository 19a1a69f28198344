"""What the controller keeps of its trusted frames: a record to design by, and a model to watch."""

from hil.control.history import History
from hil.control.intake import Intake
from hil.control.messages import SingleLagModel
from hil.control.output import OutputStage
from hil.control.settings import Setup
from hil.identify.single_lag import SingleLagEstimator


class Memory:
    def __init__(self, setup: Setup) -> None:
        self.history = History(setup)
        # The signals are relative to their mean, so the last site's follow from the others'.
        self._states = tuple(
            f"{site}.{signal}" for signal in ("speed", "angle") for site in setup.sites[:-1]
        )
        self._single_lag = SingleLagEstimator(len(self._states), setup.frames_per_s)
        self._index = 0
        self.watched = True
        """Whether the single-lag model is kept up."""

    @property
    def model(self) -> SingleLagModel:
        estimator = self._single_lag
        refresh_hz = 1 / estimator.refresh_interval_s
        return SingleLagModel(self._states, estimator.matrix, estimator.reason or None, refresh_hz)

    def add(self, index: int, intake: Intake, output: OutputStage) -> None:
        """Note what was seen and commanded on one frame. Those left out become gaps."""
        conditioner = intake.conditioner
        if self.watched:
            if index > self._index + 1:
                self._single_lag.skip(index - self._index - 1)
            self._single_lag.push(conditioner.signals.reshape(2, -1)[:, :-1].ravel())
        self._index = index
        seen = conditioner.signals, conditioner.relative[1]
        values = (*seen, output.power, output.probe, intake.mean_speed)
        self.history.add(index, values, intake.lost_sites)

    def forget_model(self) -> None:
        self._single_lag.clear()
