"""GENROE, GENSAE and IEEEST against outside references, and what an import warns of."""

import re
from pathlib import Path

import numpy as np
import pytest

from hil.errors import InputError
from hil.plant import (
    BusFault,
    Emulator,
    LineOutage,
    LoadNoise,
    Pmus,
    Settings,
    load_case,
    open_loop_modes,
)
from hil.plant.case import MAX_LOADS

DATA = Path(__file__).parents[2] / "examples"
RAW = (DATA / "two_area.raw").read_text(encoding="utf-8")
DYR = re.sub(r"3 'IEEEST'.*\n", "", (DATA / "two_area.dyr").read_text(encoding="utf-8"))
FILTER = "0.06 0.002 0.03 0.001 0.05 0.0005"

# The three-bus benchmark of NREL's PowerSimulationsDynamics.jl, and the rotor angles in degrees
# that PSS/E gave its authors at 1.5, 2, ... 6 s, with the line 101-102 opened at 1 s.
THREE_BUSES = """0, 100, 33, 0, 0, 60


101,'A',138,3,1,1,1,1.05,0
102,'B',138,2,1,1,1,1.02,-0.944
103,'C',138,1,1,1,1,0.99341,-8.7697
0
103,'1',1,1,1,250,30
0
0
101,'1',153.335,73.271,100,-100,1.05,0,100,0,1e-5
102,'1',100,-3.247,100,-100,1.02,0,100,0,0.25
0
101,102,'1',0.01,0.12
101,103,'1',0.01,0.12
102,103,'1',0.01,0.12
0
Q
"""
PSSE_ANGLES = {
    "'GENROE' 1 8 .03 .4 .05 6.175 .05 1.8 1.7 .3 .55 .25 .2 .04 .8": [
        55.5734, 57.3057, 56.8182, 57.3484, 57.7727, 57.6323, 58.3702, 58.1145, 58.7387, 58.6558
    ],
    "'GENSAE' 1 5 .05 .2 5 0 1 .75 .4 .25 .1 .11 .62": [
        32.8673, 33.4394, 33.4923, 33.5664, 33.7516, 33.7459, 33.874, 33.8855, 33.951, 33.9758
    ],
}  # fmt: skip


@pytest.fixture
def imported(tmp_path):
    def read(dyr, raw=RAW, **options):
        (tmp_path / "grid.raw").write_text(raw, encoding="utf-8")
        (tmp_path / "grid.dyr").write_text(dyr, encoding="utf-8")
        return load_case(tmp_path / "grid.raw", **options)

    return read


def ieeest(code=1, gain=12, t5=8, filtered=FILTER, cut_off="0 0", bus=0):
    rest = f"0.25 0.04 0.2 0.05 {t5} 10 {gain} 0.1 -0.1 {cut_off}"
    return f"{DYR}3 'IEEEST' 1 {code} {bus} {filtered} {rest} /"


def swing_poles(case):
    poles = open_loop_modes(Emulator(case).linearise()).poles
    return np.sort(poles[(poles.imag > 2) & (poles.imag < 10) & (poles.real > -2)])


@pytest.mark.parametrize("record", PSSE_ANGLES, ids=["GENROE", "GENSAE"])
def test_a_machine_swings_as_it_does_in_psse(imported, record):
    case = imported(f"101 'GENCLS' 1 0 0 /\n102 {record} /", THREE_BUSES)
    outage = LineOutage(at_s=1, from_bus=101, to_bus=102)
    still = {"loads": LoadNoise(share=0), "pmus": Pmus(kind="rotor")}
    grid, angles = Emulator(case, Settings(events=[outage], **still)), []
    grid.advance(1)
    for _ in range(10):
        grid.advance(0.5)
        angles.append(np.degrees(np.diff(grid.measure().angle_rad).item()))
    assert angles == pytest.approx(PSSE_ANGLES[record], abs=0.05)


# From ANDES 2.0.0, with its BusFreq set to our lag. Our frequency regulation explains 0.003.
@pytest.mark.parametrize(
    ("code", "gain", "t5", "poles"),
    [
        (1, 12, 8, [-0.6778 + 7.5386j, -0.5484 + 7.9272j, -0.1866 + 4.4003j]),
        (2, 12, 8, [-0.676 + 7.5304j, -0.4932 + 7.7219j, -0.1811 + 4.3798j]),
        (3, -0.5, 8, [-0.9733 + 6.8524j, -0.6664 + 7.5495j, -0.3024 + 4.1124j]),
        (5, 2, 8, [-0.6374 + 7.4676j, -0.613 + 7.555j, 0.0039 + 4.2304j]),
        (1, 100, 0, [-0.6678 + 7.531j, -0.3833 + 7.6315j, -0.0761 + 4.3184j]),
    ],
)
def test_a_filtered_ieeest_gives_the_modes_that_andes_does(imported, code, gain, t5, poles):
    assert swing_poles(imported(ieeest(code, gain, t5))) == pytest.approx(poles, abs=0.004)


# Accelerating power is 2 H s times speed, and the voltage's rate is s / (1 + 0.02 s) times it. With
# T5 = 0 the washout loses its s, so each pair is one transfer function.
@pytest.mark.parametrize(
    ("one", "other"),
    [
        (ieeest(4, 96 / 12.4, 0), ieeest(1, 12, 8)),
        (ieeest(6, 16, 0, "0 0 0 0 0 0"), ieeest(5, 2, 8, "0.02 0 0 0 0 0")),
        (ieeest(filtered=".1 0 .2 0 .05 .001"), ieeest(filtered=".3 .02 0 0 .05 .001")),
    ],
    ids=["accelerating power", "rate of voltage", "zeros over two lags"],
)
def test_forms_that_are_one_transfer_function_give_the_same_modes(imported, one, other):
    assert swing_poles(imported(one)) == pytest.approx(swing_poles(imported(other)), abs=0.002)


def test_a_stabiliser_is_cut_off_outside_its_voltages(imported):
    without = swing_poles(imported(DYR))
    assert swing_poles(imported(ieeest(cut_off="1.02 0.9"))) == pytest.approx(without, abs=1e-6)
    assert swing_poles(imported(ieeest(cut_off="1.1 0.9"))) != pytest.approx(without, abs=0.05)


@pytest.mark.parametrize("code", range(1, 7))
def test_every_input_rides_through_a_fault(imported, code):
    settings = Settings(events=[BusFault(at_s=0.5, bus=7, duration_s=0.05)])
    grid = Emulator(imported(ieeest(code, gain=0.1)), settings)
    grid.advance(5)
    assert grid.measure().frequency_hz == pytest.approx(60, abs=0.2)


@pytest.mark.parametrize(
    ("dyr", "complaint"),
    [
        (ieeest(2, bus=7), "IEEEST with a remote input"),
        (ieeest(filtered="0.1 0 0 0 0.1 0.01"), "G3 stabiliser: its filter has more zeros"),
    ],
    ids=["remote", "improper"],
)
def test_a_form_that_cannot_be_run_is_named(imported, dyr, complaint):
    with pytest.raises(InputError, match=complaint):
        imported(dyr)


def test_a_stabiliser_without_an_exciter_is_noted(imported):
    assert imported(ieeest()).notes == ()
    case = imported(re.sub(r"3 'SEXS'.*\n", "", ieeest()))
    assert "stabilisers of G3 do nothing" in case.notes[0]


def test_it_is_said_when_skipped_models_leave_the_grid_unstable(imported):
    skipped = "3 'PSS2A' 1 1 /\n"
    assert len(imported(DYR + skipped, skip_unknown=True).notes) == 1
    notes = imported(DYR.replace("6.0 3.0 /", "6 -30 /") + skipped, skip_unknown=True).notes
    assert re.search(r"unstable: a swing at \d\.\d\d Hz doubles every", notes[1])


def test_a_grid_that_is_too_large_is_refused_in_plain_words(imported):
    loads = "103,'1',1,1,1,250,30\n"
    raw = THREE_BUSES.replace(loads, loads * (MAX_LOADS + 1))
    with pytest.raises(InputError, match="has 1,001 loads, and the emulator takes at most 1,000"):
        imported("101 'GENCLS' 1 0 0 /\n102 'GENCLS' 1 3 0 /", raw)


@pytest.mark.parametrize(
    ("name", "hz", "damping"), [("brazil7", 0.83, 0.07), ("pes_two_area", 0.55, -0.03)]
)
def test_the_ieee_pes_benchmarks_load_whole(reference_data, name, hz, damping):
    case = load_case(reference_data / "grids" / f"{name}.raw")
    modes = open_loop_modes(Emulator(case).linearise())
    weakest = modes.frequency_hz[modes.damping_ratio.argmin()]
    assert (weakest, modes.least_damping) == pytest.approx((hz, damping), abs=0.005)
