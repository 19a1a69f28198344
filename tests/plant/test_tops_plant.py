import copy

import numpy as np
import pytest
from scipy.signal import cont2discrete, dlsim
from support.grids import fitted_mode, nearest_mode, run, still_settings

from hil.errors import InputError
from hil.plant import (
    BusFault,
    Converter,
    DivergedError,
    GeneratorTrip,
    Settings,
    TopsPlant,
    open_loop_modes,
)
from hil.plant.tops_model import TopsModel

pytest.importorskip("tops")
pytestmark = pytest.mark.filterwarnings("ignore:numpy.core is deprecated")


def test_our_network_solution_is_that_of_tops():
    model = TopsModel([20])
    state = model.initial_state + 0.01 * np.random.default_rng(0).random(len(model.initial_state))
    impedance = model.impedance(np.zeros(model.load_count), [])
    ours = model.voltages(state, impedance, np.zeros(1, complex))
    assert ours == pytest.approx(model._system.solve_algebraic(0, state))


def test_the_inter_area_mode_rings_down_at_three_per_cent():
    fault = BusFault(at_s=0, bus=16, duration_s=0.02, reactance_pu=0.1)
    plant = TopsPlant(still_settings(events=[fault]))
    against_g1 = run(plant, 18)[400:, 4] @ [9, *[-1] * 9]
    found = fitted_mode(against_g1, 0.02, 0.645)
    assert found == pytest.approx((0.645, 0.031), abs=0.001)
    assert found == pytest.approx(
        nearest_mode(open_loop_modes(plant.linearise()), *found), abs=1e-3
    )


def test_the_linear_model_answers_delayed_commands_as_tops_does():
    plant = TopsPlant(still_settings(link_delay_s=0.05))
    linear = plant.linearise()
    commands = 0.02 * np.sin(np.outer(np.arange(200) * 0.02, [3, 4, 5, 2, 4.5, 6]))
    measured = np.array([plant.step(u[:3], u[3:]).frequency_hz for u in commands]) - 60
    in_half_frames = np.vstack([np.zeros((5, 6)), commands.repeat(2, axis=0)])
    sampled = cont2discrete((linear.a, linear.b, linear.c, linear.d), 0.01)
    predicted = dlsim(sampled, in_half_frames)[1][2:402:2, 10:]
    assert (measured - predicted).std() < 0.03 * predicted.std()


def test_a_copy_meets_the_same_noise():
    plant = TopsPlant(Settings(link_delay_s=0.1), seed=3)
    run(plant, 0.2, lambda _: [0.1, 0, 9])
    assert plant.converter_power_pu == pytest.approx([0.1, 0, 1], abs=0.01)
    frames = run(copy.deepcopy(plant), 1)
    assert np.array_equal(frames, run(plant, 1))
    assert frames[:, 4].std() > 1e-3


def test_losing_synchronism_is_a_clear_error():
    plant = TopsPlant(Settings(events=[BusFault(at_s=0, bus=16, duration_s=1)]))
    with pytest.raises(DivergedError, match="lost synchronism"):
        plant.advance(5)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (Settings(machine_model="classical"), "does not support machine_model"),
        (Settings(converters=[Converter(bus=40)]), "no bus 40"),
        (Settings(pmus={"machines": ["G11"]}), "no machine 'G11'"),
        (Settings(events=[GeneratorTrip(at_s=1, machine="G2")]), "bus faults only"),
    ],
)
def test_what_tops_cannot_do_here_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        TopsPlant(settings)
