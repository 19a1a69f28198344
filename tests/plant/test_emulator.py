import copy
import pickle

import numpy as np
import pytest
from pydantic import ValidationError
from scipy.linalg import solve_continuous_lyapunov
from support.grids import case, run, still, still_settings

from hil.errors import InputError
from hil.plant import (
    BusFault,
    Case,
    Converter,
    DivergedError,
    Emulator,
    ForcedOscillation,
    Frequency,
    GenerationStep,
    GeneratorTrip,
    LineOutage,
    LoadNoise,
    LoadStep,
    Pmus,
    Settings,
)

MAGNITUDE, ANGLE, CURRENT, CURRENT_ANGLE, FREQUENCY = range(5)


def machine_power(emulator):
    m = emulator.measure()
    return m.magnitude * m.current_magnitude * np.exp(1j * (m.angle_rad - m.current_angle_rad))


@pytest.mark.parametrize("name", ["kundur", "ieee68"])
@pytest.mark.parametrize("model", ["classical", "third_order", "subtransient"])
def test_an_undisturbed_grid_stays_on_its_power_flow(name, model):
    emulator = still(name, machine_model=model)
    emulator.advance(20)
    scheduled = [machine.p for machine in case(name).machines]
    assert machine_power(emulator).real[:2] == pytest.approx(scheduled[:2], abs=1e-6)
    assert emulator.measure().frequency_hz == pytest.approx(60, abs=1e-7)


def test_a_run_is_decided_by_its_seed():
    first, again, other = (run(Emulator(case("kundur"), seed=seed), 2) for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.allclose(first, other)


@pytest.mark.parametrize("branch", [copy.deepcopy, lambda e: pickle.loads(pickle.dumps(e))])
def test_a_copy_goes_on_as_the_original_does_and_apart_from_it(branch):
    outage = LineOutage(at_s=1.5, from_bus=7, to_bus=8)
    original = Emulator(case("kundur"), Settings(link_delay_s=0.1, events=[outage]))
    run(original, 1, lambda _: [0.3, -0.2])
    twin, faulted = branch(original), branch(original)
    faulted.schedule(BusFault(at_s=0, bus=8))
    assert not np.allclose(run(faulted, 2), expected := run(twin, 2))
    assert np.array_equal(run(original, 2), expected)


def test_load_noise_does_not_depend_on_how_time_is_cut_up():
    whole, cut = (Emulator(case("kundur"), Settings(pmus=Pmus(noise=0))) for _ in range(2))
    whole.advance(7)
    for _ in range(1000):
        cut.advance(0.007)
    assert cut.time_s == pytest.approx(7, abs=1e-9)
    assert cut.measure().angle_rad == pytest.approx(whole.measure().angle_rad, abs=1e-5)


@pytest.mark.parametrize("rate", [10, 50, 120])
@pytest.mark.parametrize("correlation_s", [0, 1])
def test_ambient_swings_are_as_large_as_theory_says(correlation_s, rate):
    loads = LoadNoise(share=0.01, correlation_s=correlation_s)
    emulator = Emulator(case("kundur"), Settings(loads=loads, pmus=Pmus(kind="rotor", rate=rate)))
    linear = emulator.linearise()
    a, noise = linear.a, linear.b_load * 0.01 * np.sqrt(0.02)
    if correlation_s:
        a = np.block([[a, linear.b_load], [np.zeros((2, len(a))), -np.eye(2)]])
        noise = np.eye(len(a))[:, -2:] * 0.01 * np.sqrt(2)
    # The shift makes the angle reference decay, and is far below any swing's own decay.
    covariance = solve_continuous_lyapunov(a - 1e-5 * np.eye(len(a)), -noise @ noise.T)
    across = np.pad(linear.c[4] - linear.c[6], (0, len(a) - len(linear.a)))
    swings = []
    for _ in range(3000):
        emulator.advance(0.5)
        swings.append(emulator.measure().frequency_hz @ [1, 0, -1, 0])
    assert np.std(swings) == pytest.approx(np.sqrt(across @ covariance @ across), rel=0.15)


def test_system_frequency_wanders_by_tens_of_millihertz_about_its_offset():
    settings = Settings(frequency=Frequency(nominal_hz=50, offset_hz=-0.1))
    emulator, frequency_hz = Emulator(case("ieee68"), settings), []
    for _ in range(300):
        emulator.advance(5)
        frequency_hz.append(emulator.measure().frequency_hz.mean())
    assert np.mean(frequency_hz) == pytest.approx(49.9, abs=0.03)
    assert 0.01 < np.std(frequency_hz) < 0.05


def test_off_nominal_angles_turn_and_wrap():
    angles = run(still("kundur", frequency=Frequency(offset_hz=0.5)), 5)[:, ANGLE]
    assert abs(angles).max() <= np.pi
    assert np.diff(np.unwrap(angles, axis=0), axis=0) == pytest.approx(np.pi * 0.02)


def test_pmus_are_no_quieter_than_one_in_the_field(reference_data):
    path = reference_data / "field" / "oge_2010-10-30_term1.csv"
    field = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(5, 6, 3, 4, 7), encoding="utf-8")
    field[:, [ANGLE, CURRENT_ANGLE]] *= np.pi / 180
    ours = run(Emulator(case("kundur"), Settings(loads=LoadNoise(share=0))), 60)[:, :, 0]

    def jitter(series):
        scale = [series[:, MAGNITUDE].mean(), 1, series[:, CURRENT].mean(), 1, 1]
        return np.median(abs(np.diff(series / scale, 2, axis=0)), axis=0)

    assert (jitter(ours) > jitter(field)).all()


def test_a_converter_moves_terminal_angles_at_once_but_not_rotors():
    moved = {}
    for kind in ("terminal", "rotor"):
        emulator = still("kundur", pmus={"kind": kind, "machines": ["G2"]})
        before = emulator.measure().angle_rad
        moved[kind] = (run(emulator, 0.04, lambda _: [1, 0])[-1, ANGLE] - before).item()
    assert moved["terminal"] > 5 * moved["rotor"] > 0


def test_a_command_arrives_after_the_link_delay_and_follows_the_lag():
    emulator = still("kundur", link_delay_s=0.107)
    emulator.command([0.5, -0.25])
    emulator.advance(0.107)
    assert not emulator.converter_power_pu.any()
    emulator.advance(0.02)
    assert emulator.converter_power_pu == pytest.approx([0.316, -0.158], abs=1e-3)


def test_converters_keep_to_their_limits_and_ignore_what_is_not_a_number():
    converters = [Converter(bus=bus, limit_pu=0.4) for bus in (7, 8, 9)]
    emulator = still("kundur", converters=converters)
    run(emulator, 1, lambda _: [3, -np.inf, np.nan])
    assert emulator.converter_power_pu == pytest.approx([0.4, -0.4, 0])


def test_a_command_overtakes_those_sent_over_a_slower_link():
    emulator = still("kundur", link_delay_s=0.4)
    emulator.command([1, 1])
    emulator.link_delay_s = 0.1
    emulator.command([0.2, 0])
    emulator.advance(1)
    assert emulator.converter_power_pu == pytest.approx([0.2, 0])


def test_the_machines_of_an_empty_grid_take_up_just_what_a_converter_injects():
    unit = {"p": 0, "v": 1, "mva": 900, "model": "classical", "h": 5, "d": 50, "xd1": 0.3}
    empty = Case(
        version=1,
        name="empty",
        slack_bus=1,
        buses=[{"number": 1}, {"number": 2}],
        branches=[{"from_bus": 1, "to_bus": 2, "x": 0.001}],
        machines=[{"name": "A", "bus": 1, **unit}, {"name": "B", "bus": 2, **unit}],
        converters=[{"bus": 2, "steady_pu": 0.1}],
    )
    emulator = Emulator(empty, still_settings())
    emulator.command([0.5], [-0.3])
    emulator.advance(600)
    assert machine_power(emulator).sum() == pytest.approx(-0.6 + 0.3j, abs=0.001)


def test_a_fault_pulls_the_voltage_down_for_its_duration():
    frames = run(still("kundur", events=[BusFault(at_s=0.1, bus=6, duration_s=0.1)]), 1)
    voltage = frames[:, MAGNITUDE, 1]
    assert voltage[:5] == pytest.approx(1.01)
    assert voltage[5] < 0.7
    assert voltage.argmin() == 9
    assert voltage[15:].min() > 0.9


def test_frequency_returns_after_a_trip_and_the_others_take_the_load():
    emulator = still("ieee68", events=[GeneratorTrip(at_s=0, machine="G3")])
    before = machine_power(emulator).real
    emulator.advance(60)
    assert emulator.measure().frequency_hz.max() < 59.9
    emulator.advance(600)
    assert emulator.measure().frequency_hz == pytest.approx(60, abs=0.01)
    assert machine_power(emulator)[2] == pytest.approx(0)
    assert (np.delete(machine_power(emulator).real - before, 2) > 0).all()


def test_steps_of_load_and_generation_are_shares_of_their_size():
    steps = [LoadStep(at_s=0, bus=7, share=0.05), GenerationStep(at_s=0, machine="G2", share=0.07)]
    emulator = still("kundur", events=steps)
    before = machine_power(emulator).real
    emulator.advance(100)
    more = machine_power(emulator).real - before
    # The governors move all machines alike, and the load's voltage sags a little.
    assert more[1] - more[0] == pytest.approx(0.07 * 7, abs=0.002)
    assert 0.6 < more.sum() / (0.05 * 9.67) < 1


def test_a_forced_oscillation_shows_at_its_frequency_until_it_ends():
    forcing = ForcedOscillation(
        at_s=0, machine="G1", frequency_hz=0.9, amplitude_pu=0.1, duration_s=60
    )
    swing = run(still("kundur", events=[forcing]), 120)[:, FREQUENCY] @ [1, -1, 0, 0]
    assert abs(np.fft.rfft(swing[2000:3000])).argmax() / 20 == 0.9
    assert swing[-500:].std() < 0.01 * swing[2000:3000].std()


def test_losing_synchronism_is_a_clear_error():
    emulator = still("kundur", events=[BusFault(at_s=1, bus=6, duration_s=1)])
    with pytest.raises(DivergedError, match=r"kundur lost synchronism at 1\.\d\d s"):
        emulator.advance(10)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"events": [LineOutage(at_s=9, from_bus=1, to_bus=2)]}, "no line 1-2"),
        ({"events": [LineOutage(at_s=9, from_bus=5, to_bus=1)]}, "bus 1 is cut off"),
        ({"events": [BusFault(at_s=9, bus=99)]}, "no bus 99"),
        ({"events": [LoadStep(at_s=9, bus=8, share=0.1)]}, "no load at bus 8"),
        ({"events": [GeneratorTrip(at_s=9, machine="G7")]}, "no machine 'G7'"),
        ({"events": [GeneratorTrip(at_s=9, machine=f"G{n}") for n in "1234"]}, "last machine"),
        ({"pmus": {"machines": ["north"]}}, "no machine 'north'"),
        ({"converters": [Converter(bus=12)]}, "no bus 12"),
        ({"converters": [Converter(bus=8, steady_pu=-50)]}, "does not converge"),
    ],
)
def test_what_cannot_happen_is_refused_before_the_run(settings, message):
    with pytest.raises(InputError, match=message):
        still("kundur", **settings)


def test_misuse_during_a_run_is_refused():
    emulator = still("kundur", link_delay_s=1)
    with pytest.raises(InputError, match="one value for each"):
        emulator.command([0, 0, 0])
    with pytest.raises(InputError, match="cannot advance"):
        emulator.advance(float("nan"))
    with pytest.raises(InputError, match="more than 1024 commands"):
        for _ in range(1025):
            emulator.command([0, 0])
            emulator.advance(1e-4)


def test_settings_come_from_plain_tables_and_refuse_unknown_keys():
    table = {"events": [{"kind": "bus_fault", "at_s": 1, "bus": 7}], "converters": [{"bus": 8}]}
    settings = Settings.model_validate(table)
    assert settings.events == (BusFault(at_s=1, bus=7),)
    assert settings.converters[0].name == "VSC8"
    with pytest.raises(ValidationError, match=r"pmus\.rte"):
        Settings.model_validate({"pmus": {"rte": 30}})
