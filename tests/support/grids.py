"""Still grids, and ways to read a mode off a ring-down, for the emulator's tests."""

from functools import cache

import numpy as np
from scipy.optimize import curve_fit

from hil.plant import Emulator, LoadNoise, Pmus, Settings, load_case

case = cache(load_case)


def still_settings(pmus=None, **settings):
    return Settings(loads=LoadNoise(share=0), pmus=Pmus(noise=0, **(pmus or {})), **settings)


def still(name, **settings):
    """An emulator with no noise of any kind."""
    return Emulator(case(name), still_settings(**settings))


def run(plant, duration_s, control=None):
    """An array of (frame, field of a Measurement, site), under u = control(measurement)."""
    frames, idle = [plant.measure()], np.zeros(len(plant.converter_names))
    for _ in range(round(duration_s / plant.frame_s)):
        frames.append(plant.step(control(frames[-1]) if control else idle))
    return np.array(frames[1:])


def fitted_mode(signal, step_s, near_hz):
    """The frequency and damping ratio of the one damped sine, on a slow trend, that fits best."""
    time_s = np.arange(len(signal)) * step_s

    def damped(time_s, decay, rad_s, cosine, sine, *trend):
        wave = cosine * np.cos(rad_s * time_s) + sine * np.sin(rad_s * time_s)
        return np.exp(-decay * time_s) * wave + np.polyval(trend, time_s)

    guess = [0.1, 2 * np.pi * near_hz, 1, 1, 0, 0, 0]
    decay, rad_s = curve_fit(damped, time_s, signal / signal.std(), guess)[0][:2]
    return rad_s / (2 * np.pi), decay / np.hypot(decay, rad_s)


def nearest_mode(modes, frequency_hz, damping_ratio):
    distance = np.hypot(modes.frequency_hz / frequency_hz - 1, modes.damping_ratio - damping_ratio)
    return modes.frequency_hz[distance.argmin()], modes.damping_ratio[distance.argmin()]
