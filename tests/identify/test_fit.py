from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, signal
from support.probed import FRAME_S, KUNDUR, designer_of, probed, record_from

from hil.design.designer import Designer
from hil.design.offline import record_of
from hil.errors import Refusal
from hil.identify.fit import Fit
from hil.identify.record import Record
from hil.plant import ForcedOscillation, Pmus, open_loop_modes


def modes_of(record):
    goal = replace(KUNDUR, sites=tuple(f"S{number}" for number in range(record.sites)))
    return Designer(Fit(record), goal, FRAME_S).open_modes


@pytest.mark.parametrize(
    "settings", [{}, {"pmus": Pmus(rate=50, kind="rotor")}], ids=["bus", "rotor"]
)
def test_it_finds_the_benchmarks_weak_modes_and_no_others(settings):
    plant, _ = probed("ieee68", 600, **settings)
    true = open_loop_modes(plant.linearise())
    weak = true.damping_ratio < 0.1
    modes = designer_of("ieee68", 600, **settings).open_modes
    found = [mode for mode in modes if mode.damping_ratio < 0.11]
    assert [m.frequency_hz for m in found] == pytest.approx(true.frequency_hz[weak], rel=0.03)
    assert [m.damping_ratio for m in found] == pytest.approx(true.damping_ratio[weak], abs=0.02)


def test_the_inter_area_shape_has_one_area_against_the_other():
    shape = min(designer_of().open_modes, key=lambda mode: mode.damping_ratio).shape
    assert (shape["G1"] * shape["G2"].conjugate()).real > 0
    assert (shape["G1"] * shape["G3"].conjugate()).real < 0


def test_only_converters_that_acted_respond():
    record = record_from(probed()[1])
    unheard = np.random.default_rng(0).normal(0, [0.2, 1e-4], (len(record.signals), 2))
    commands = np.hstack([record.commands_pu, unheard])
    fit = Fit(replace(record, commands_pu=commands, probes_pu=commands))
    assert fit.responding().tolist() == [True, True, False, False]
    assert fit.could_show().tolist() == [True, True, True, False]


def test_a_forced_oscillation_is_not_taken_for_a_mode():
    forcing = ForcedOscillation(at_s=0, machine="G2", frequency_hz=0.85, amplitude_pu=0.2)
    designer = designer_of(events=(forcing,))
    assert [line.frequency_hz for line in designer.fit.lines] == pytest.approx([0.85], abs=0.005)
    assert not [mode for mode in designer.open_modes if 0.75 < mode.frequency_hz < 0.95]


def test_many_sites_that_show_the_same_few_machines_give_their_mode():
    record, random = record_from(probed()[1]), np.random.default_rng(0)
    mixing = random.dirichlet(np.full(4, 0.3), 60).T
    signals, angles = record.signals @ np.kron(np.eye(2), mixing), record.angles_rad @ mixing
    for values in (signals, angles):
        values += 0.01 * np.nanstd(values, axis=0) * random.standard_normal(values.shape)
    modes = modes_of(replace(record, signals=signals, angles_rad=angles))
    weakest = min(modes, key=lambda mode: mode.damping_ratio)
    assert weakest.frequency_hz == pytest.approx(0.627, abs=0.01)


def test_a_weak_mode_in_the_faintest_of_twenty_patterns_is_found():
    random, rows = np.random.default_rng(0), 4000
    poles = 2 * np.pi * np.r_[np.linspace(0.4, 1.8, 19) * (1j - 0.3), 1.1 * (1j - 0.02)]
    shaken = [
        signal.lfilter([1], np.poly([z, z.conjugate()]).real, random.standard_normal(rows))
        for z in np.exp(0.1 * poles)
    ]
    swings = np.transpose(shaken) / np.std(shaken, axis=1) * np.r_[np.full(19, 0.01), 0.001]
    patterns = linalg.null_space(np.ones((1, 21))) @ np.linalg.qr(random.normal(size=(20, 20)))[0]
    angles = swings @ patterns.T + random.normal(0, 1e-4, (rows, 21))
    speeds = 1 + np.gradient(angles, 0.1, axis=0) / 377 + random.normal(0, 1e-6, angles.shape)
    record = record_of(0.1, speeds, angles, random.normal(0, 0.1, (rows, 2)))
    (weak,) = (mode for mode in modes_of(record) if mode.damping_ratio < 0.1)
    assert weak.frequency_hz == pytest.approx(1.1, abs=0.02)
    assert weak.damping_ratio == pytest.approx(0.02, abs=0.015)


def test_a_record_from_before_a_change_makes_up_for_a_short_one_and_then_fades():
    record = record_from(probed()[1])
    with pytest.raises(Refusal, match="too short: it has 20 s"):
        Fit(record.last(20))
    fits = [Fit(record.last(each), earlier=record) for each in (20, 180)]
    assert [(fit.earlier_s > 0, fit.leans_on_earlier) for fit in fits] == [
        (True, True),
        (False, False),
    ]
    assert fits[0].responding().all()


def test_many_sites_keep_the_record_from_before_a_change_for_longer():
    record = record_from(probed("ieee68", 600)[1])
    fits = [Fit(record.last(each), earlier=record) for each in (20, 180, 250)]
    assert [fit.earlier_s > 0 for fit in fits] == [True, True, False]
    assert [fit.leans_on_earlier for fit in fits] == [True, False, False]


def test_flat_signals_are_refused():
    signals, angles, mean_speed = (np.zeros((900, width)) for width in (8, 4, 1))
    with pytest.raises(Refusal, match="alike or flat"):
        Fit(Record(0.1, signals, angles, *np.ones((2, 900, 2)), mean_speed))


def test_a_fit_of_swings_far_past_those_before_a_change_is_provisional():
    record = record_from(probed()[1])
    large = replace(record, signals=10 * record.signals, angles_rad=10 * record.angles_rad)
    assert [Fit(each, earlier=record).provisional for each in (record, large)] == [False, True]


def test_many_sites_need_a_longer_test():
    random = np.random.default_rng(0)
    angles = random.normal(0, 0.01, (800, 40))
    record = record_of(0.1, 1 + angles / 100, angles, random.normal(0, 0.1, (800, 2)))
    with pytest.raises(Refusal, match=r"too short for 40 sites.*at least 150 s"):
        Fit(record).require_enough_to_design()


def test_the_second_harmonic_of_a_swing_is_not_taken_for_a_mode():
    record = record_from(probed()[1])
    swing = record.signals[:, 4] - record.signals[:, 6]
    bent = np.outer(swing**2, [1, 0, -1, 0])
    modes = modes_of(replace(record, angles_rad=record.angles_rad + bent))
    assert [round(m.frequency_hz, 1) for m in modes if m.damping_ratio < 0.08] == [0.6]
