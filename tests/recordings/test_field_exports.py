"""The headers and stamps that other tools write, with the values that they stand for."""

import numpy as np
import pytest
from support import exports
from support.exports import assert_is_the_measurement, rows, table

from hil.errors import InputError
from hil.recordings import read_recording

TIME_S = np.arange(40) / 10
WAVE = np.sin(4 * TIME_S)
DEGREES = 17 + WAVE


def text(header, *columns, separator=",", time=TIME_S):
    columns = [np.broadcast_to(each, len(TIME_S)) for each in columns]
    body = zip(*([] if time is None else [time]), *columns, strict=True)
    return header + "\n" + "".join(separator.join(map(str, row)) + "\n" for row in body)


def assert_holds(recording, expected):
    assert sorted(recording.columns) == sorted(expected)
    for name, values in expected.items():
        np.testing.assert_allclose(recording.columns[name], values, rtol=1e-9, err_msg=name)


@pytest.mark.parametrize(
    ("real", "imaginary", "signal"),
    [
        ("Real Voltage", "Imag. Voltage", "PMU.v"),
        ("Bus1 Vr", "Bus1 Vi", "Bus1.v"),
        ("Tie_I_re", "Tie_I_im", "Tie.i"),
        ("East Current (real)", "East Current (imaginary)", "East.i"),
        ("East.real", "East.imag", "East.v"),
        ("VoltageReal", "VoltageImag", "PMU.v"),
    ],
)
def test_real_and_imaginary_parts_are_one_phasor(read, real, imaginary, signal):
    phasor = 300 * np.exp(1j * WAVE)
    recording = read(text(f"time,{imaginary},{real}", phasor.imag, phasor.real))
    assert_holds(recording, {f"{signal}mag": 300, f"{signal}ang": WAVE})


@pytest.mark.parametrize("filler", [-9999, np.inf])
def test_a_filler_in_one_part_is_a_gap_in_the_whole_phasor(read, filler):
    phasor = 130e3 * np.exp(1j * WAVE)
    phasor.real[5] = filler
    recording = read(text("time,A Vr,A Vi", phasor.real, phasor.imag))
    for name in ("A.vmag", "A.vang"):
        assert np.flatnonzero(np.isnan(recording.columns[name])).tolist() == [5]


def test_a_part_with_no_partner_is_no_magnitude_and_real_power_is_no_part(read):
    recording = read(text("time,A Real Voltage,A Real Power", 300 + WAVE, WAVE))
    assert_holds(recording, {"A.power": WAVE})


@pytest.mark.parametrize(
    "names",
    [
        ["Bay L1", "Bay L2", "Bay L3"],
        ["Bay_A", "Bay_B", "Bay_C"],
        ["Bay UL1", "Bay UL2", "Bay UL3"],
        ["Bay Phase A", "Bay Phase B", "Bay Phase C"],
        ["Bay UR", "Bay US", "Bay UT"],
    ],
)
def test_the_phases_of_a_bay_are_one_site(read, names):
    header = "time," + ",".join(f"{name} Angle [deg]" for name in reversed(names))
    recording = read(text(header, DEGREES + 120, DEGREES - 120, DEGREES))
    assert_holds(recording, {"Bay.vang": np.radians(DEGREES)})


def test_three_sites_with_the_names_of_phases_stay_apart(read):
    header = "time,Bus A Angle [deg],Bus B Angle [deg],Bus C Angle [deg]"
    assert len(read(text(header, DEGREES, DEGREES + 9, DEGREES - 20)).columns) == 3


@pytest.mark.parametrize(
    "header",
    [
        ",C1-Ang [Deg],C1-Mag [Arms],L1-Ang [Deg],L1-Mag [Vrms],Voltage-Sag [-]",
        "time,C1ANG,C1MAG,L1ANG,L1MAG,Voltage OK",
        "time,IL1 Angle,IL1 Magnitude,UL1 Angle,UL1 Magnitude,Voltage OK",
    ],
)
def test_currents_are_not_voltages_and_flags_are_no_signals(read, header):
    time_ns = 1711375200 * 10**9 + 10**8 * np.arange(40)
    recording = read(text(header, DEGREES + 5, 150, DEGREES, 288, False, time=time_ns))
    expected = {"PMU.iang": np.radians(DEGREES + 5), "PMU.vang": np.radians(DEGREES)}
    assert_holds(recording, expected | {"PMU.imag": 150, "PMU.vmag": 288})
    assert (recording.time_s[0], recording.step_s) == (1711375200, 0.1)


@pytest.mark.parametrize(("space", "end"), [(" ", ""), ("\N{NO-BREAK SPACE}", ""), (" ", "\0")])
def test_quoted_names_keep_their_spaces_and_take_the_stated_quantity(read, space, end):
    header = "'Time' '1|NORTH I    230.' '2|DELTA    20.0'".replace(" ", space) + end
    content = text(header, DEGREES, -DEGREES, separator="  ")
    with pytest.raises(InputError, match="--quantity"):
        read(content)
    angle = np.radians(DEGREES)
    expected = {"1|NORTH I 230..vang": angle, "2|DELTA 20.0.vang": -angle}
    assert_holds(read(content, quantity="vang"), expected)


def test_the_stated_quantity_leaves_named_columns_and_counts_alone(read):
    content = text("time,n,G1,G2 [deg],Grid frequency", np.arange(40), WAVE, WAVE, 50 + WAVE)
    expected = {"G1.delta": WAVE, "G2.delta": np.radians(WAVE), "Grid.freq": 50 + WAVE}
    assert_holds(read(content, quantity="delta [rad]"), expected)
    with pytest.raises(InputError, match="--quantity is one of"):
        read(content, quantity="volume")


def test_psse_channels(read):
    codes = ["SPD 101[NORTH 21.600]1", "ANGL 101[NORTH 21.600]1", "EFD 101[NORTH 21.600]1"]
    codes += ["FREQ 7 [MID BUS 230.00]", "ANGL 7 [MID BUS 230.00]", "POWR 7 TO 8 CKT 1"]
    recording = read(text("Time(s)," + ",".join(codes), *[WAVE / 1000] * 6))
    angle = np.radians(WAVE / 1000)
    expected = {"101 NORTH.omega": 1 + WAVE / 1000, "101 NORTH.delta": angle}
    expected |= {"7 MID BUS.freq": 60 + 0.06 * WAVE, "7 MID BUS.vang": angle}
    assert_holds(recording, expected | {"7 TO 8 CKT 1.power": WAVE / 1000})


@pytest.mark.parametrize(
    "variables",
    [
        '"b:tnow in s";"m:fehz in Hz";"m:u1 in p.u.";"s:xspeed in p.u."',
        '"Time in s";"Electrical Frequency in Hz";"Voltage, Magnitude in p.u.";"Speed in p.u."',
    ],
)
def test_powerfactory_results(read, variables):
    header = f"All calculations;Grid\\Bus 1.ElmTerm;Grid\\Bus 1.ElmTerm;G2\n{variables}"
    values = (50 + WAVE, 1 + WAVE / 10, 1 + WAVE / 100)
    body = text("", *values, separator=";").lstrip()
    recording = read(f"{header}\n{body.replace('.', ',')}")
    assert_holds(
        recording, dict(zip(["Bus 1.freq", "Bus 1.vmag", "G2.omega"], values, strict=True))
    )


def test_a_simulators_changing_step_is_interpolated(read):
    time_s = np.cumsum(np.linspace(0.01, 0.1, 40))
    recording = read(
        text('All;Bus\n"b:tnow in s";"m:fehz in Hz"', 50 + time_s, separator=";", time=time_s)
    )
    np.testing.assert_allclose(recording.columns["Bus.freq"][1:-1], 50 + recording.time_s[1:-1])


def test_the_oscillation_test_case_library(read):
    header = "Time" + ",Sub:1" * 5 + "\nT,F,VM,VA,IM,IA\nsec,HZ,KV,DEG,Amp,DEG\n"
    header += "1900-01-01 00:00:00" + ",Ln:1" * 5
    recording = read(text(header, 60 + WAVE, 200, DEGREES, 400, -DEGREES))
    values = (60 + WAVE, 200e3, np.radians(DEGREES), 400, -np.radians(DEGREES))
    names = (f"Sub:1.{quantity}" for quantity in ("freq", "vmag", "vang", "imag", "iang"))
    assert_holds(recording, dict(zip(names, values, strict=True)))


def test_a_row_of_sites_above_a_row_of_quantities(read):
    header = "Time,North,,South,\n,Frequency,Angle [rad],Frequency,Angle [rad]"
    recording = read(text(header, 50 + WAVE, WAVE, 50 - WAVE, -WAVE))
    assert list(recording.columns) == ["North.freq", "North.vang", "South.freq", "South.vang"]


@pytest.mark.parametrize(
    ("header", "sites"), [("unit,unit", ["unit 1", "unit 2"]), ("Freq,Freq", ["1", "2"])]
)
def test_headers_that_repeat_are_numbered(read, header, sites):
    recording = read(text(header, 60 + WAVE / 9, 60 - WAVE / 9, time=None), rate=10)
    assert list(recording.columns) == [f"{site}.freq" for site in sites]


def test_blank_headers_are_left_out(read):
    assert_holds(read(text("time,A.freq,  ,  ", 60 + WAVE, 0, 0)), {"A.freq": 60 + WAVE})


def test_a_flat_start_hides_neither_the_quantity_nor_the_decimal_mark(read):
    body = [f"{row};50;1" for row in range(700)] + [f"{row};50,01;1,234" for row in range(700, 800)]
    content = "\n".join(["t [ms];72;b", *body, ""])
    assert read(content).columns["72.freq"][[0, -1]].tolist() == [50, 50.01]
    assert read(content, quantity="power").columns["b.power"][-1] == 1.234


@pytest.mark.parametrize(
    ("spell", "complaint"),
    [
        (lambda at: f"{at:%M:%S.%f}"[:-5], "lost its hour"),
        (lambda at: "2024-03-25 14:05:53", "the same time stamp"),
    ],
)
def test_the_rate_overrides_broken_stamps(read, spell, complaint):
    content = table(body=rows(spell))
    with pytest.raises(InputError, match=f"{complaint}.*--rate"):
        read(content)
    recording = read(content, rate=exports.RATE)
    assert_is_the_measurement(recording, start_s=recording.time_s[0])


def test_bunched_stamps_are_named_and_keep_their_gaps_at_the_stated_rate(read):
    kept = np.r_[0:100, 120:300]
    content = "time,A.power\n" + "".join(f"{k // 20 + k % 20 / 200},{k}\n" for k in kept)
    with pytest.raises(InputError, match=r"bunches, 20 rows every 1 s.*--rate 20"):
        read(content)
    power = read(content, rate=20).columns["A.power"]
    assert np.flatnonzero(np.isfinite(power)).tolist() == power[kept].tolist() == kept.tolist()


def test_waveforms_are_no_magnitudes(read):
    content = text("time,VA [V],IA [A]", 325 * WAVE, 9 * WAVE, time=TIME_S / 100)
    with pytest.raises(InputError, match="waveforms at 1000 samples/s"):
        read(content)


@pytest.mark.parametrize(
    ("start", "end"), [(1, 3), ("1", "14:05:56"), ("2024-03-25T15:05:54+01:00", "3.0")]
)
def test_start_and_end_choose_a_part(read, start, end):
    recording = read(table(), start=start, end=end)
    assert recording.skipped_s == pytest.approx(1)
    np.testing.assert_allclose(recording.columns["A.freq"], exports.FREQUENCY_HZ[30:91], atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"start": 9}, "leave nothing.*lasts 3.9"), ({"end": "soon"}, "--end is seconds")],
)
def test_a_part_that_is_none_is_refused(read, options, message):
    with pytest.raises(InputError, match=message):
        read(table(), **options)


def test_comtrade_data_needs_its_configuration(tmp_path):
    for kind in ("ASCII", "BINARY"):
        (tmp_path / "event.dat").write_bytes(exports.comtrade(kind=kind)[1])
        with pytest.raises(InputError, match=r"\.cfg file of the same name is missing"):
            read_recording(tmp_path / "event.dat")


def test_a_name_in_capitals_with_a_unit_is_no_psse_channel(read):
    assert_holds(read(text("time,PMU1 [Hz]", 50 + WAVE)), {"PMU1.freq": 50 + WAVE})
