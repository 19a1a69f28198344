"""The linear model and its modes, against the nonlinear run that they stand for."""

import copy

import numpy as np
import pytest
from scipy.signal import cont2discrete, dlsim
from support.grids import case, fitted_mode, nearest_mode, run, still

from hil.errors import InputError
from hil.plant import (
    BusFault,
    DivergedError,
    Emulator,
    GeneratorTrip,
    LineOutage,
    LoadStep,
    closed_loop_modes,
    open_loop_modes,
)

# Each of Kundur's converters brakes its own area against the other, in pu per Hz.
ACROSS = np.array([[-1, -1, 1, 1], [1, 1, -1, -1]])


def static_law(step_s, gain):
    return step_s, [], [], [], np.hstack([0 * gain, gain])


def ring_down(emulator, gain, near_hz):
    emulator.schedule(BusFault(at_s=0, bus=6, duration_s=0.02, reactance_pu=1))
    frames = run(emulator, 16, lambda measured: gain @ measured.frequency_hz)
    swing = frames[round(6 / emulator.frame_s) :, 4] @ ACROSS[0]
    return fitted_mode(swing, emulator.frame_s, near_hz)


@pytest.mark.parametrize("kind", ["terminal", "rotor"])
@pytest.mark.parametrize(
    "events",
    [[], [LineOutage(at_s=0, from_bus=53, to_bus=54), GeneratorTrip(at_s=0, machine="G7")]],
)
def test_the_linear_model_answers_small_commands_as_the_grid_does(kind, events):
    pmus = {"kind": kind, "machines": ["G13", "G1", "G5", "G15"]}
    emulator = still("ieee68", pmus=pmus, events=events)
    emulator.advance(1200 if events else 0)
    linear = emulator.linearise()
    commands = 0.01 * np.random.default_rng(0).standard_normal((400, 6))
    idle = run(copy.deepcopy(emulator), 8)
    moved = np.array([emulator.step(u[:3], u[3:]) for u in commands]) - idle
    sampled = cont2discrete((linear.a, linear.b, linear.c, linear.d), 0.02)
    predicted = dlsim(sampled, commands)[1][1:]
    error = np.hstack([moved[:-1, 1], moved[:-1, 4]]) - predicted
    assert (error.std(axis=0) < 0.01 * predicted.std(axis=0)).all()


@pytest.mark.parametrize(
    ("gain", "delay_s", "rate"), [(0, 0, 50), (1, 0, 50), (2, 0.113, 50), (3, 0.25, 10)]
)
def test_the_ring_down_has_the_modes_that_are_scored(gain, delay_s, rate):
    emulator = still("kundur", link_delay_s=delay_s, pmus={"rate": rate})
    modes = closed_loop_modes(emulator.linearise(), static_law(1 / rate, gain * ACROSS), delay_s)
    frequency_hz, damping_ratio = ring_down(emulator, gain * ACROSS, 0.63)
    scored_hz, scored_ratio = nearest_mode(modes, frequency_hz, damping_ratio)
    assert frequency_hz == pytest.approx(scored_hz, abs=0.002)
    assert damping_ratio == pytest.approx(scored_ratio, abs=0.002)


def test_a_law_that_does_nothing_leaves_the_modes_alone():
    linear = still("kundur").linearise()
    closed = closed_loop_modes(linear, static_law(0.02, 0 * ACROSS), 0.11)
    assert closed.stable
    assert closed.least_damping == pytest.approx(open_loop_modes(linear).least_damping)


def test_a_state_in_the_law_scores_as_the_delay_that_it_is():
    linear, gain = still("kundur").linearise(), static_law(0.02, 3 * ACROSS)[4]
    one_frame_late = (0.02, np.zeros((2, 2)), gain, np.eye(2), 0 * gain)
    in_law = closed_loop_modes(linear, one_frame_late, 0.05)
    in_link = closed_loop_modes(linear, static_law(0.02, 3 * ACROSS), 0.07)
    assert in_law.least_damping == pytest.approx(in_link.least_damping)
    assert in_law.least_damping > 0.05


def test_reactive_outputs_follow_the_active_ones():
    linear = still("kundur").linearise()

    def damping(*gains):
        return closed_loop_modes(linear, static_law(0.02, np.vstack(gains)), 0).least_damping

    assert damping(ACROSS, 0 * ACROSS) == pytest.approx(damping(ACROSS))
    assert damping(ACROSS, ACROSS) != pytest.approx(damping(ACROSS), abs=1e-3)


def test_instability_outside_the_band_counts():
    linear = still("kundur").linearise()
    runaway = (0.02, [[1.0001]], np.zeros((1, 8)), np.zeros((2, 1)), np.zeros((2, 8)))
    modes = closed_loop_modes(linear, runaway, 0.1)
    assert modes.least_damping > 0
    assert not modes.stable


def test_a_law_of_the_wrong_size_is_refused():
    with pytest.raises(InputError, match="8 outputs and 2 converters"):
        closed_loop_modes(still("kundur").linearise(), (0.02, [], [], [], np.zeros((2, 6))), 0)


def test_the_score_ignores_noise_and_passing_events():
    noisy = Emulator(case("kundur"))
    noisy.schedule(BusFault(at_s=5, bus=8))
    run(noisy, 5.04, lambda _: [1, 1])
    assert noisy.linearise().a == pytest.approx(still("kundur").linearise().a)


def test_a_grid_with_no_equilibrium_says_so():
    emulator = still("kundur", machine_model="classical")
    emulator.schedule(LoadStep(at_s=0, bus=7, share=-1), LoadStep(at_s=0, bus=9, share=1))
    emulator.advance(0.01)
    with pytest.raises(DivergedError, match="no equilibrium"):
        emulator.linearise()


def test_classical_machines_give_the_swing_equation():
    a, b = still("ieee68", machine_model="classical").linearise().swing_matrices()
    machines = case("ieee68").machines
    assert (a.shape, b.shape) == ((32, 32), (32, 6))
    assert a[:16] == pytest.approx(120 * np.pi * np.eye(16, 32, 16))
    assert a[16:, 16:] == pytest.approx(-np.diag([m.d_reduced / (2 * m.h) for m in machines]))
    assert a[16:, :16].sum(axis=1) == pytest.approx(0, abs=1e-8)
    # What a converter injects, the machines take up, but for the change in losses and loads.
    inertia = np.array([2 * m.h * m.mva / 100 for m in machines])
    assert inertia @ b[16:, :3] == pytest.approx(1, abs=0.25)
