"""A controller on a desk: made-up samples in, with every gain update accepted at once."""

import numpy as np

from hil.control.core import Controller
from hil.control.messages import Event, GainUpdate, Link
from hil.control.schedule import Schedule
from hil.control.settings import ControlSettings, ConverterLimits, Setup
from hil.design.law import Gains
from hil.pmu.sample import Quality, Sample

START_S = 1_767_225_600
HEALTHY = (Link(round_trip_s=0.02),) * 2
GAINS = Gains(
    np.array([[-200.0, 100, 50, 50], [20, 60, -150, 70]]),
    np.array([[1.0, -0.5, 0, -0.5], [0, 1, -1, 0]]),
    np.array([[30.0, -30, 0, 0], [0, 0, 40, -40]]),
)


def make_setup(rate=30, nominal_hz=60, rate_limit_pu_s=20.0, **control):
    converters = (
        ConverterLimits("north", 1.0, rate_limit_pu_s),
        ConverterLimits("south", 0.5, rate_limit_pu_s),
    )
    settings = ControlSettings(**{"armed": True} | control)
    return Setup(("A", "B", "C", "D"), converters, rate, nominal_hz, settings)


def swing(setup, frame, size_rad=0.05, offset_hz=0.02, age_s=0.05):
    """Two sites against the other two at 0.6 Hz, on a grid that is off its nominal frequency."""
    time_s, shape = frame * setup.step_s, np.array([1.0, 0.6, -0.7, -0.9])
    phase = 2 * np.pi * 0.6 * time_s + 0.1
    angle_rad = np.arange(4) + 2 * np.pi * offset_hz * time_s + size_rad * shape * np.sin(phase)
    frequency_hz = setup.nominal_hz + offset_hz + 0.6 * size_rad * shape * np.cos(phase)
    index = START_S * setup.frames_per_s + frame
    return Sample(
        index,
        index / setup.frames_per_s,
        time_s + age_s,
        np.angle(np.exp(1j * angle_rad)),
        np.ones(4),
        frequency_hz,
        np.zeros(4, np.uint8),
    )


def without(sample, sites, quality=Quality.MISSING):
    angle_rad, frequency_hz = sample.angle_rad.copy(), sample.frequency_hz.copy()
    qualities = sample.quality.copy()
    angle_rad[sites], frequency_hz[sites], qualities[sites] = np.nan, np.nan, quality
    return sample._replace(angle_rad=angle_rad, frequency_hz=frequency_hz, quality=qualities)


def powers(commands):
    return np.array([command.power_pu for command in commands])


class _Idle(Schedule):
    """It has the `reserves` that it is given, and drops its law when told to."""

    rides_through = True

    def __init__(self, setup):
        super().__init__(setup)
        self.reserves = {}

    def reserve_for(self, lost):
        return self.reserves.get(lost)

    def changed(self, change, time_s, since_s):
        return [Event(time_s, "change", change)]

    def step_down(self, harm, time_s):
        self.adopt(None)
        self.urgent = True
        return [Event(time_s, "gains", f"stepped down: {harm}")]

    def go_on_without(self, parts, time_s):
        self.adopt(None)
        self.urgent = True
        return [Event(time_s, "change", f"going on although {parts}")]

    def tick(self, time_s, commanding, in_force):
        self.urgent &= not in_force
        return []

    def job(self, number, time_s, history):
        return None

    def digest(self, finding, time_s):
        return []


class _Unthinking(Controller):
    def _new_schedule(self, offered):
        self.schedule = _Idle(self.setup)
        return self.schedule


class Desk:
    """Set `controller.schedule.wanted`, `.probing` and `.reserves` in place of identification."""

    def __init__(self, setup=None, gains=GAINS):
        self.setup = setup or make_setup()
        self.controller = _Unthinking(self.setup)
        self.controller.schedule.wanted = gains
        self.frame = 0
        self.events = []
        self.on_update = lambda update: None

    def step(self, spoil=lambda sample: sample, links=HEALTHY, **shape):
        self.frame += 1
        command = self.controller.step(spoil(swing(self.setup, self.frame, **shape)), links)
        while self.controller.outbox:
            news = self.controller.outbox.pop(0)
            if isinstance(news, GainUpdate):
                self.controller.finish_update(news.sequence, self.on_update(news))
            elif isinstance(news, Event):
                self.events.append(news)
        return command

    def run(self, duration_s, *spoil, **options):
        frames = round(duration_s * self.setup.frames_per_s)
        return [self.step(*spoil, **options) for _ in range(frames)]

    def said(self, words):
        return [event for event in self.events if words in event.text]
