"""The paper's experiment in the running controller: its gains, its windows, and its slow work."""

from dataclasses import dataclass, replace

import numpy as np

from hil.arrays import Floats
from hil.control.jobs import Watch
from hil.control.messages import Finding
from hil.control.schedule import Job
from hil.control.settings import Setup
from hil.design.law import centred
from hil.design.recipe import checked_design
from hil.errors import InputError, Refusal
from hil.identify.perturbation import Experiment, gain_change, relative_state
from hil.pmu.sample import Sample


def trial_gains(setup: Setup) -> tuple[Floats, Floats]:
    """K1 (over K2, if it is used) and its change. Raises InputError if they cannot serve."""
    paper, rows, sites = setup.control.paper, setup.channels, len(setup.sites)
    # The law removes the common speed, which leaves one signal fewer than there are sites.
    if rows >= sites:
        raise InputError(
            'control.method = "paper" needs more sites than commanded powers, '
            f"but there are {sites} sites and {rows} powers"
        )
    if not isinstance(paper.start_gains, tuple):
        start = paper.start_gains * np.eye(rows, sites)
    elif [len(row) for row in paper.start_gains] == [sites] * rows:
        start = np.array(paper.start_gains)
    else:
        raise InputError(
            f"control.paper.start_gains needs {rows} rows of {sites} gains: "
            "a row for each commanded power and a column for each site"
        )
    try:
        return start, gain_change(start, paper.change_percent / 100)
    except InputError as error:
        raise InputError(f"control.paper.start_gains: {error}") from None


class Window:
    """Raw frames, NaN where one was lost. The law's filter would bias a single-lag estimate."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        frames = round(setup.control.paper.window_s * setup.frames_per_s)
        self._frames = np.full((frames, 2, len(setup.sites)), np.nan)
        self._filled = 0
        self._index: int | None = None

    @property
    def full(self) -> bool:
        return self._filled >= len(self._frames)

    def add(self, sample: Sample) -> None:
        # No pair of frames spans a second, so a longer gap need not use up more of the window.
        passed = 1 if self._index is None else sample.index - self._index
        self._filled += min(passed, self._setup.frames_per_s)
        self._index = sample.index
        if self._filled <= len(self._frames):
            self._frames[self._filled - 1] = sample.angle_rad, sample.frequency_hz

    @property
    def swing_hz(self) -> float:
        """The rms of the sites' frequencies about their mean, less each site's standing offset."""
        return float(np.sqrt(np.nanvar(centred(self._frames[:, 1]), axis=0).mean()))

    def states(self) -> Floats:
        """The paper's x. Angles are taken from their first values, so a gap loses no turn."""
        angles_rad, frequency_hz = self._frames.transpose(1, 0, 2)
        moved = angles_rad - angles_rad[0]
        moved = np.angle(np.exp(1j * (moved - moved[:, -1:])))
        return relative_state(moved, frequency_hz / self._setup.nominal_hz - 1)


class Listen(Watch):
    """A watch while there are no gains, so its modes are those of the grid by itself."""

    def run(self) -> Finding:
        finding = super().run()
        return replace(finding, open_modes=finding.modes)


@dataclass(frozen=True)
class Recover(Job):
    """Recover A and B from the two windows, and design on them."""

    setup: Setup
    before: Window
    after: Window

    def run(self) -> Finding:
        setup = self.setup
        # The law acts on each speed less the mean of all, and so does its change.
        gains, change = map(centred, trial_gains(setup))
        windows = self.before.states(), self.after.states()
        experiment = Experiment(*windows, gains, change, setup.frames_per_s, setup.nominal_hz)
        try:
            design = checked_design(experiment, setup.goal, setup.control.paper.delay_s)
            return Finding(self.number, design=design)
        except Refusal as refusal:
            return Finding(self.number, refusal=str(refusal))
