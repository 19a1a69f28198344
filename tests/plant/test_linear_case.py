"""Linear cases: the reader, and the plant against the equations that define the format."""

import copy

import numpy as np
import pytest
from scipy.io import savemat
from scipy.signal import lsim
from support.linear_cases import ring, saved

from hil.errors import InputError
from hil.plant import BusFault, Converter, LoadNoise, Pmus, Settings, open_loop_modes
from hil.plant.linear_case import load_linear_case
from hil.plant.linear_plant import LinearPlant

STILL = {"loads": LoadNoise(share=0), "pmus": Pmus(noise=0)}


def test_the_modes_are_those_of_a(tmp_path):
    modes = open_loop_modes(LinearPlant(load_linear_case(saved(tmp_path))).linearise())
    poles = np.linalg.eigvals(ring()["A"])
    assert modes.frequency_hz == pytest.approx(np.sort(poles.imag[poles.imag > 1]) / (2 * np.pi))


@pytest.mark.parametrize("kind", ["p", "q"])
def test_a_delayed_step_follows_the_equations(tmp_path, kind):
    arrays = ring()
    plant = LinearPlant(load_linear_case(saved(tmp_path)), Settings(link_delay_s=0.05, **STILL))
    step = np.array([0.1, 0.0])
    angles = [plant.step(step * (kind == "p"), step * (kind == "q")).angle_rad for _ in range(100)]
    time_s = np.arange(2001) / 1000
    # The converter's lag and the PMU's are both 20 ms.
    since = np.maximum(time_s - 0.05, 0) / 0.02
    power = np.outer(1 - (1 + since) * np.exp(-since), step)
    system = arrays["A"], arrays[f"B{kind}"], arrays["C"], arrays[f"D{kind}"]
    expected = arrays["angles"] + lsim(system, power, time_s)[1][20::20]
    assert np.array(angles) == pytest.approx(expected, abs=1e-3 * np.ptp(expected[:, 0]))


def test_a_converter_is_limited_only_if_the_settings_say_so(tmp_path):
    limited = [Converter(bus=0, name="B1", limit_pu=0.2)]
    plant = LinearPlant(load_linear_case(saved(tmp_path)), Settings(converters=limited))
    plant.command([3.0, -3.0])
    plant.advance(0.4)
    assert plant.converter_power_pu == pytest.approx([0.2, -3.0], abs=1e-6)


def test_a_copy_meets_the_same_noise_and_another_seed_does_not(tmp_path):
    case = load_linear_case(saved(tmp_path))
    plant = LinearPlant(case, seed=1)
    reports = []
    for each in (copy.deepcopy(plant), plant, LinearPlant(case, seed=2)):
        each.advance(1)
        reports.append(each.measure().angle_rad.tolist())
    assert reports[0] == reports[1] != reports[2]


@pytest.mark.parametrize("cells", [False, True])
def test_a_mat_file_reads_as_the_npz_does(tmp_path, cells):
    names = {key: np.array(ring()[key], object) for key in ("sites", "converters") if cells}
    savemat(tmp_path / "ring.mat", ring() | names)
    theirs, ours = load_linear_case(tmp_path / "ring.mat"), load_linear_case(saved(tmp_path))
    for key, value in vars(ours).items():
        assert np.array_equal(getattr(theirs, key), value)


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"version": 2}, "format version 2"),
        ({"Bp": None}, "it has no Bp"),
        ({"C": np.zeros((6, 3))}, "C must be 3 × 6"),
        ({"A": np.full((6, 6), np.nan)}, "A holds NaN"),
        ({"A": 1j * np.eye(6)}, "A must hold real numbers"),
        ({"sites": ["S1", "S1", "S2"]}, "sites lists S1 2 times"),
        ({"sites": [1, 2, 3]}, "sites must be a list of names"),
        ({"sites": np.array(["S1", "S2", "S3"], object)}, "holds Python objects"),
        ({"nominal_hz": 400}, "50 or 60"),
    ],
)
def test_a_wrong_array_is_named(tmp_path, changes, complaint):
    with pytest.raises(InputError, match=rf"ring\.npz.*{complaint}"):
        load_linear_case(saved(tmp_path, **changes))


@pytest.mark.parametrize("kept", [0, 3, 300, -30])
def test_a_file_that_is_cut_short_is_refused(tmp_path, kept):
    path = saved(tmp_path)
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(InputError, match=r"ring\.npz"):
        load_linear_case(path)


def test_what_needs_a_network_is_refused(tmp_path):
    case = load_linear_case(saved(tmp_path))
    with pytest.raises(InputError, match="takes no bus_fault"):
        LinearPlant(case).schedule(BusFault(at_s=1, bus=1))
    with pytest.raises(InputError, match="stabilisers = false does not apply"):
        LinearPlant(case, Settings(stabilisers=False))
