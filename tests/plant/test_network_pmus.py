"""PMUs at buses that have no machine, and grids drawn at random."""

import numpy as np
import pytest

from hil.errors import InputError
from hil.plant import Emulator, LoadNoise, Pmus, Settings, load_case, open_loop_modes
from hil.plant.generated import generated_case
from hil.plant.network import Network, power_flow

KUNDUR = load_case("kundur")


def watched(*sites, **pmus):
    still = LoadNoise(share=0)
    return Emulator(KUNDUR, Settings(loads=still, pmus=Pmus(machines=sites, noise=0, **pmus)))


def test_a_pmu_at_a_bus_reports_its_power_flow_and_no_current():
    network = Network(KUNDUR)
    voltage = power_flow(network, KUNDUR.converters)[0][network.positions([7, 9])]
    grid = watched("N7", "South", buses={"South": 9})
    grid.advance(1)
    report = grid.measure()
    assert report.magnitude * np.exp(1j * report.angle_rad) == pytest.approx(voltage, abs=1e-6)
    assert not report.current_magnitude.any()


def test_at_a_machines_bus_it_reports_what_the_machines_does():
    grid = watched("G1", f"N{KUNDUR.machines[0].bus}")
    for _ in range(50):
        report = grid.step([0.5, -0.5])
    assert report.frequency_hz[0] == pytest.approx(report.frequency_hz[1], abs=1e-9)
    assert abs(report.frequency_hz[0] - 60) > 1e-3


def test_it_leaves_the_modes_alone():
    one, other = (open_loop_modes(watched(site, "G3").linearise()) for site in ("N8", "G1"))
    assert one.damping_ratio == pytest.approx(other.damping_ratio, abs=1e-6)


@pytest.mark.parametrize(
    ("site", "pmus", "complaint"),
    [
        ("N99", {}, "has no bus 99"),
        ("North", {}, "name the site N7 or list it in pmus.buses"),
        ("N7", {"kind": "rotor"}, "N7 is at a bus"),
        ("G1", {"buses": {"G1": 7}}, "G1 is a machine"),
    ],
)
def test_a_site_that_cannot_be_placed_is_refused(site, pmus, complaint):
    with pytest.raises(InputError, match=complaint):
        watched(site, **pmus)


@pytest.mark.parametrize("machines", [4, 9])
def test_a_drawn_grid_is_stable_weak_and_the_same_for_its_seed(machines):
    case = generated_case(np.random.default_rng(machines), machines, 0.03)
    assert case == generated_case(np.random.default_rng(machines), machines, 0.03)
    modes = open_loop_modes(Emulator(case).linearise())
    assert (len(case.machines), modes.stable) == (machines, True)
    assert modes.least_damping == pytest.approx(0.03, rel=0.3)
    assert modes.least_within((0.1, 1.0)) < 0.07
