import numpy as np
import pytest

from hil.bench.ringdown import fit_modes, ring_down
from hil.bench.virtual import VirtualRun
from hil.rig.rig import load_rig


def test_the_fit_finds_the_modes_that_a_signal_was_made_of():
    modes = np.array([(0.4, 0.03), (0.9, 0.12), (1.3, 0.06)])
    hz, ratios = modes.T
    poles = 2 * np.pi * hz * (1j - ratios / np.sqrt(1 - ratios**2))
    time_s = np.arange(900)[:, None] / 50
    shapes = np.exp(1j * np.random.default_rng(0).uniform(0, 6, (3, 4)))
    signals = (np.exp(poles * time_s) @ shapes).real + np.exp(-0.2 * time_s)
    assert np.array(fit_modes(signals, 1 / 50)) == pytest.approx(modes, abs=1e-6)


def test_the_68_bus_grid_rings_down_as_its_linearisation_says():
    run = VirtualRun(load_rig("ieee68"), 1)
    run.run(2)
    fitted = ring_down(run, bus=53).open_fit
    true = run.true_modes(closed=False)
    assert run.time_s == pytest.approx(2)
    for frequency_hz, ratio in zip(true.frequency_hz, true.damping_ratio, strict=True):
        if ratio < 0.1:
            nearest = min(fitted, key=lambda mode: abs(mode.frequency_hz - frequency_hz))
            assert nearest[:2] == pytest.approx((frequency_hz, ratio), abs=0.005)
