"""A grid that is exactly as the paper assumes, with the controller in its loop."""

import numpy as np
from scipy.linalg import expm
from support.swing import simulate

from hil.control.core import Controller
from hil.control.messages import Event, GainUpdate, Link, Verified
from hil.control.schedule import Job
from hil.control.settings import ControlSettings, ConverterLimits, Setup
from hil.identify.perturbation import Experiment, SwingModel, gain_change
from hil.pmu.sample import Sample

RATE = 20
SITES = ("A", "B", "C")
START = ((-20.0, 0.0, 20.0),)


def chain(damping=0.2, push=0.01):
    """Three machines in a row: 0.50 Hz with 3.2 % damping, and 0.85 Hz with 13 %."""
    ties = 0.026 * np.array([[-1.0, 1, 0], [1, -2, 1], [0, 1, -1]])
    return SwingModel(
        ties, np.diag([damping, 2.0, damping]), push * np.array([[1.0], [0], [-1]]), 60
    )


def experiment(model, gains, share, window_s=300, seed=0):
    """The paper's two windows, under its own law: no filter and no delay."""
    change = gain_change(gains, share)
    before, after = (
        simulate(model.closed_loop(loop), window_s * RATE, RATE, seed + number)
        for number, loop in enumerate((gains, gains + change))
    )
    return Experiment(before, after, gains, change, RATE, 60)


def setup(adapt=True, armed=True, target=0.1, **paper):
    paper = {"start_gains": START, "change_percent": 1000, "window_s": 120} | paper
    control = ControlSettings(
        armed=armed, adapt=adapt, method="paper", target_damping=target, paper=paper
    )
    return Setup(SITES, (ConverterLimits("VSC", 1.0, 20.0),), RATE, 60, control)


class Bench:
    """`wiring` scales the converter's power, and `shift_rad` moves the operating point."""

    def __init__(self, setup, model=None, seed=0, offered=None):
        self.controller = Controller(setup, offered)
        self.model = model or chain()
        self.wiring, self.shift_rad = 1.0, np.zeros(3)
        self.events, self.updates, self.verified = [], [], None
        joint = np.zeros((6, 6))
        joint[:5] = np.hstack([self.model.state_matrix(), self.model.input_matrix()])
        self._step = expm(joint / RATE)[:5]
        self._state, self._index = np.zeros(5), 0
        self._random = np.random.default_rng(seed)

    def run(self, seconds):
        for _ in range(round(seconds * RATE)):
            power = self.wiring * self.controller.step(self._sample(), [Link()]).power_pu
            self._state = self._step @ np.append(self._state, power)
            self._state[2:] += 5e-6 * self._random.standard_normal(3)
            while self.controller.outbox:
                self._serve(self.controller.outbox.pop(0))
        return self

    def until(self, words, limit_s=1200):
        """Run until the controller's activity begins with these words."""
        for _ in range(limit_s):
            if self.run(1).controller.status().activity.startswith(words):
                return self
        raise AssertionError(f"never {words}: {self.events}")

    def _sample(self):
        self._index += 1
        time_s = self._index / RATE
        # The common angle turns, so that every site wraps again and again.
        angles = np.append(self._state[:2], 0) + self.shift_rad + 0.1 * np.pi * time_s
        frequency_hz = 60.05 + 60 * self._state[2:]
        wrapped, good = np.angle(np.exp(1j * angles)), np.zeros(3, np.uint8)
        return Sample(self._index, time_s, time_s, wrapped, np.ones(3), frequency_hz, good)

    def _serve(self, item):
        if isinstance(item, Job):
            self.controller.finish_job(item.run())
        elif isinstance(item, GainUpdate):
            self.updates.append(item)
            self.controller.finish_update(item.sequence, None)
        elif isinstance(item, Event):
            self.events.append(item)
        elif isinstance(item, Verified):
            self.verified = item
