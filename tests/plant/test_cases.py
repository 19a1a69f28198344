"""The shipped cases against their published figures."""

import csv

import numpy as np
import pytest
from support.grids import case, nearest_mode, still

from hil.plant import (
    BusFault,
    Converter,
    Emulator,
    GenerationStep,
    LineOutage,
    LoadStep,
    Settings,
    Sexs,
    open_loop_modes,
)
from hil.plant.network import Network, power_flow

# Hz and per cent, from Singh and Pal's report on the 68-bus benchmark.
PUBLISHED = [
    *[(0.314, 33.537), (0.520, 3.621), (0.591, 9.625), (0.779, 3.381), (0.939, 23.607)],
    *[(0.972, 27.136), (1.078, 30.111), (1.080, 18.566), (1.136, 28.306), (1.188, 18.83)],
    *[(1.278, 13.426), (1.288, 39.542), (1.292, 32.062), (1.367, 33.119)],
]
THIRD_ORDER = {
    "machine_model": "third_order",
    "stabilisers": False,
    "exciter": Sexs(k=50, ta=1, tb=10, te=0.1),
}


def modes_of(emulator):
    return open_loop_modes(emulator.linearise())


def assert_has_modes(modes, expected, points):
    for frequency_hz, percent in expected:
        found_hz, found_ratio = nearest_mode(modes, frequency_hz, percent / 100)
        assert found_hz == pytest.approx(frequency_hz, abs=0.005)
        assert 100 * found_ratio == pytest.approx(percent, abs=points)


def load_change(share):
    generation = [GenerationStep(at_s=1, machine=f"G{n}", share=share) for n in (8, 9, 10)]
    return [LoadStep(at_s=1, bus=17, share=share), *generation]


def test_the_power_flow_is_the_published_one_even_from_a_flat_start(reference_data):
    with (reference_data / "ieee68" / "buses.csv").open() as file:
        rows = list(csv.DictReader(file))
    buses = [bus.model_copy(update={"v": 1.0, "angle_deg": 0.0}) for bus in case("ieee68").buses]
    voltage, power = power_flow(Network(case("ieee68").model_copy(update={"buses": buses})), ())
    assert abs(voltage) == pytest.approx([float(row["v"]) for row in rows], abs=1e-6)
    assert np.angle(voltage, deg=True) == pytest.approx([float(r["angle"]) for r in rows], abs=1e-4)
    assert power.imag == pytest.approx([float(row["qgen"]) for row in rows[:16]], abs=1e-5)


def test_the_benchmark_has_its_published_modes():
    modes = modes_of(still("ieee68", converters=()))
    assert modes.stable
    assert_has_modes(modes, PUBLISHED, points=0.1)
    exciter_mode = 2 * np.pi * 5.075 * (1j - 0.2387 / np.sqrt(1 - 0.2387**2))
    assert abs(modes.poles - exciter_mode).min() < 0.03


def test_the_benchmark_is_unstable_without_its_stabilisers():
    assert not modes_of(still("ieee68", stabilisers=False)).stable


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        (set(), [(0.522, 3.8), (0.592, 8.7), (0.779, 3.4)]),
        ({60, 61}, [(0.498, 4.9), (0.556, 4.2), (0.778, 3.4)]),
        ({53, 54}, [(0.508, 4.0), (0.563, 4.5), (0.778, 3.4)]),
    ],
)
def test_a_power_flow_without_a_tie_gives_the_reference_modes(line, expected):
    branches = [b for b in case("ieee68").branches if {b.from_bus, b.to_bus} != line]
    emulator = Emulator(case("ieee68").model_copy(update={"branches": branches}))
    assert_has_modes(modes_of(emulator), expected, points=0.06)


@pytest.mark.parametrize("first_bus", [54, 56])
@pytest.mark.parametrize(
    "events",
    [
        [BusFault(at_s=1, bus=54)],
        [LineOutage(at_s=1, from_bus=60, to_bus=61)],
        [LineOutage(at_s=1, from_bus=53, to_bus=54)],
        [*load_change(0.1), LineOutage(at_s=2, from_bus=53, to_bus=54)],
    ],
)
def test_the_benchmark_rides_through_the_papers_disturbances(first_bus, events):
    converters = [Converter(bus=bus, steady_pu=0.5) for bus in (first_bus, 20, 42)]
    emulator = Emulator(case("ieee68"), Settings(converters=converters, events=events))
    emulator.advance(300)
    assert emulator.measure().frequency_hz == pytest.approx(60, abs=0.15)
    assert modes_of(emulator).stable
    assert 0.03 < modes_of(emulator).least_damping < 0.04


@pytest.mark.parametrize("variant", [{"machine_model": "classical"}, THIRD_ORDER])
def test_simpler_machines_leave_the_benchmark_stable_and_lightly_damped(variant):
    emulator = still("ieee68", **variant)
    modes = modes_of(emulator)
    assert modes.stable
    assert 0.04 < modes.damping_ratio[modes.frequency_hz < 0.8].min() < 0.06
    emulator.schedule(BusFault(at_s=20, bus=54), *load_change(-0.1))
    emulator.advance(100)
    assert np.ptp(emulator.measure().frequency_hz) < 1e-3


def test_kundur_has_one_weak_inter_area_mode():
    modes = modes_of(still("kundur"))
    weak = modes.damping_ratio < 0.1
    assert modes.stable
    assert modes.frequency_hz[weak] == pytest.approx([0.627], abs=0.005)
    assert modes.damping_ratio[weak] == pytest.approx([0.03], abs=0.001)
