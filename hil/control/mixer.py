"""The way out: from the law's signals, a stand-in, a trial and the probe to a frame's command."""

import numpy as np

from hil.arrays import Floats
from hil.control.conditioner import Conditioner
from hil.control.messages import Command
from hil.control.output import GainKeeper, OutputStage
from hil.control.settings import Setup
from hil.control.standby import Standby
from hil.control.trial import FADE_S, SHARE


class Mixer:
    def __init__(
        self, setup: Setup, conditioner: Conditioner, gains: GainKeeper, standby: Standby
    ) -> None:
        self.output = OutputStage(setup)
        self._conditioner, self._gains, self._standby = conditioner, gains, standby
        self._sites, self._stride = len(setup.sites), setup.step_s / FADE_S
        self._halving = 0.0
        """How far the output has faded to the share of a trial."""
        nothing: Floats = np.zeros(setup.channels)
        self._own = self.asked = self.feedback = nothing
        """The power by the converters' gains, by the law that acts, and as a trial leaves that."""

    @property
    def angles_rad(self) -> Floats:
        """As the law sees them, without their steady part."""
        return self._conditioner.signals[self._sites :]

    def evaluate(self, time_s: float, halved: bool) -> None:
        """The law, on a new frame's signals."""
        signals, held = self._conditioner.signals, self._gains.matrix(time_s)
        self._own = self.asked = held @ signals
        if (matrix := self._standby.matrix(held, time_s)) is not None:
            self.asked = matrix @ signals
        self.feedback = self.asked
        if halved or self._halving:
            stride = self._stride if halved else -self._stride
            self._halving = min(1.0, max(0.0, self._halving + stride))
            self.feedback = (1 - self._halving * (1 - SHARE)) * self.output.limited(self.asked)

    def command(self, time_s: float, live: bool, level: float, probe: Floats | None) -> Command:
        """Move the output by one frame, with the law as it was last evaluated."""
        output, feedback, served = self.output, self.feedback, self._standby.served
        if 0 < level < 1:
            # Limited first, or a saturated output would sit out the start of a ramp and then drop.
            feedback = output.limited(feedback)
        if served is not None:
            feedback, probe = served * feedback, None if probe is None else served * probe
        output.step(feedback, level, probe)
        beside = output.probe
        if feedback is not self._own:
            # What a lost converter holds is not known, so it is left out and not made up for.
            difference = level * (feedback - self._own)
            beside = beside + (difference if served is None else served * difference)
        signals = self._conditioner.signals
        return Command(
            time_s,
            live,
            level,
            signals[: self._sites],
            signals[self._sites :],
            *output.split(beside),
            *output.split(output.power),
            self._standby.left_out,
        )
