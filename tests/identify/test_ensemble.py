from dataclasses import replace

import numpy as np
import pytest
from support.probed import ensemble_of, probed, record_from

from hil.errors import Refusal
from hil.identify import change
from hil.identify.ensemble import Ensemble
from hil.identify.record import Record
from hil.plant import ForcedOscillation, Pmus, open_loop_modes

SITES = ("G1", "G2", "G3", "G4")


@pytest.mark.parametrize("pmus", [Pmus(rate=30), Pmus(rate=50, kind="rotor")], ids=lambda p: p.kind)
def test_it_finds_the_benchmarks_weak_modes_and_no_others(pmus):
    plant, _ = probed("ieee68", 600, pmus=pmus)
    true = open_loop_modes(plant.linearise())
    weak = true.damping_ratio < 0.1
    modes = ensemble_of("ieee68", 600, pmus=pmus).modes(plant.site_names)
    found = [mode for mode in modes if mode.damping_ratio < 0.11]
    assert [m.frequency_hz for m in found] == pytest.approx(true.frequency_hz[weak], rel=0.03)
    assert [m.damping_ratio for m in found] == pytest.approx(true.damping_ratio[weak], abs=0.02)


def test_the_inter_area_shape_has_one_area_against_the_other():
    shape = ensemble_of().modes(SITES)[0].shape
    assert (shape["G1"] * shape["G2"].conjugate()).real > 0
    assert (shape["G1"] * shape["G3"].conjugate()).real < 0


def test_only_converters_that_acted_respond():
    record = record_from(probed()[1])
    unheard = np.random.default_rng(0).normal(0, 0.2, (len(record.signals), 1))
    commands = np.hstack([record.commands_pu, unheard])
    ensemble = Ensemble(replace(record, commands_pu=commands, probes_pu=commands))
    assert ensemble.responding().tolist() == [True, True, False]


def test_a_forced_oscillation_is_not_taken_for_a_mode():
    forcing = ForcedOscillation(at_s=0, machine="G2", frequency_hz=0.85, amplitude_pu=0.2)
    ensemble = ensemble_of(events=(forcing,))
    assert [line.frequency_hz for line in ensemble.lines] == pytest.approx([0.85], abs=0.005)
    assert not [mode for mode in ensemble.modes(SITES) if 0.75 < mode.frequency_hz < 0.95]


def test_many_sites_are_modelled_by_their_strongest_patterns():
    record, random = record_from(probed()[1]), np.random.default_rng(0)
    mixing = random.dirichlet(np.full(4, 0.3), 60).T
    signals = record.signals @ np.kron(np.eye(2), mixing)
    signals += 0.01 * np.nanstd(signals, axis=0) * random.standard_normal(signals.shape)
    ensemble = Ensemble(replace(record, signals=signals, angles_rad=record.angles_rad @ mixing))
    assert len(ensemble.basis) == 32
    assert ensemble.candidates()[0].frequency_hz == pytest.approx(0.627, abs=0.01)


def test_flat_signals_are_refused():
    with pytest.raises(Refusal, match="alike or flat"):
        Ensemble(Record(0.1, np.zeros((900, 8)), np.zeros((900, 4)), *np.ones((2, 900, 2))))


class TestChange:
    @pytest.fixture
    def baseline(self):
        ensemble = ensemble_of()
        no_gain = np.zeros((2, len(ensemble.basis)))
        baseline = change.full_baseline(record_from(probed()[1]), ensemble, no_gain)
        return change.calibrated(record_from(probed(online=False)[1]), baseline)

    @staticmethod
    def ambient(**settings):
        return record_from(probed(online=False, seed=2, **settings)[1])

    def test_the_same_grid_under_other_noise_has_not_changed(self, baseline):
        record = self.ambient()
        louder = replace(record, signals=5 * record.signals)
        assert change.angle_change(record, baseline, SITES) is None
        assert change.pole_change(record, baseline) is None
        assert change.pole_change(louder, baseline) is None

    def test_a_new_operating_point_is_named_by_its_sites(self, baseline):
        record = self.ambient()
        moved = replace(record, angles_rad=record.angles_rad + np.radians([10, 0, 0, -10]))
        assert "from G4 to G1" in change.angle_change(moved, baseline, SITES)

    def test_whole_turns_are_no_change(self, baseline):
        record = self.ambient()
        turned = record.angles_rad + 2 * np.pi * np.array([0.75, -0.25, -0.25, -0.25])
        assert change.angle_change(replace(record, angles_rad=turned), baseline, SITES) is None

    def test_new_dynamics_at_the_same_operating_point_move_a_pole(self, baseline):
        record = self.ambient(machine_model="classical")
        assert "now reads" in change.pole_change(record, baseline)

    def test_a_forced_oscillation_moves_no_pole(self, baseline):
        forcing = ForcedOscillation(at_s=0, machine="G2", frequency_hz=0.72, amplitude_pu=0.3)
        assert change.pole_change(self.ambient(events=(forcing,)), baseline) is None
