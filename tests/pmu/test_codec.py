import math
import struct
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.pmu import SOC, cfg2, decode, every_format, full_station, steady, stream, with_crc

from hil.errors import InputError
from hil.pmu import Analog, Command, Configuration, FrameType, Phasor, Station, StreamEncoder
from hil.pmu.frame import pack_command, pack_frame


def single(station, **options):
    return StreamEncoder(Configuration(1, (station,), 50), **options)


def read_body(configuration_frame, layout, *fields):
    """Decode a data frame whose body is spelled out here, not made by our encoder."""
    data = pack_frame(FrameType.DATA, 1, struct.pack(">" + layout, *fields))
    return decode(configuration_frame, data)[-1].measurements


def integer_station(polar):
    phasors = (Phasor("V", scale=9.15527),)
    return Station("A", 1, phasors, 50, polar=polar, float_phasors=False, float_frequency=False)


def test_every_format_comes_back_within_its_resolution():
    encoder, values = every_format()
    configuration, data = decode(cfg2(encoder), encoder.data_frame(0, **values))
    assert cfg2(StreamEncoder(configuration.configuration)) == cfg2(encoder)
    for name, tolerance in {"magnitude": 7, "angle_rad": 1e-3}.items():
        assert getattr(data.measurements, name) == pytest.approx(values[name], abs=tolerance)
    for name in ("frequency_hz", "rocof_hz_s", "analogs", "stat", "digitals"):
        assert getattr(data.measurements, name) == pytest.approx(values[name], abs=1e-5)


@given(st.integers(0, 15), st.floats(2e4, 2.9e5), st.floats(-20, 20), st.floats(45, 55))
def test_any_phasor_survives_any_format(format_word, magnitude, angle_rad, frequency_hz):
    encoder = single(full_station(format_word))
    frame = encoder.data_frame(0, [magnitude, 1], angle_rad, frequency_hz)
    got = decode(cfg2(encoder), frame)[1].measurements
    phasor = got.magnitude[0] * np.exp(1j * got.angle_rad[0])
    assert phasor == pytest.approx(magnitude * np.exp(1j * angle_rad), rel=4e-4)
    assert got.frequency_hz[0] == pytest.approx(frequency_hz, abs=5.1e-4)


def test_an_integer_magnitude_is_unsigned_and_frequency_is_off_nominal():
    got = read_body(cfg2(single(integer_station(True))), "HHhhh", 0, 0x8000, -15708, -250, 12)
    assert got.magnitude == pytest.approx([0x8000 * 9.15527])
    assert got.angle_rad == pytest.approx([-1.5708])
    assert got.frequency_hz == pytest.approx([49.75])
    assert got.rocof_hz_s == pytest.approx([0.12])


def test_floats_ignore_phunit_and_are_absolute():
    content = cfg2(stream("A"))[:-2].replace((100_000).to_bytes(4), (1220).to_bytes(4))
    assert (1220).to_bytes(4) in content
    got = read_body(with_crc(content), "Hffff", 0, 100.0, 1.0, 59.5, 0.25)
    assert (got.magnitude, got.frequency_hz, got.rocof_hz_s) == ([100.0], [59.5], [0.25])


@pytest.mark.parametrize(("polar", "first"), [(True, 1234), (False, 0x8000)])
def test_the_integer_mark_for_absent_values_reads_as_nan(polar, first):
    got = read_body(cfg2(single(integer_station(polar))), "5H", 0, first, *[0x8000] * 3)
    assert np.isnan([got.magnitude, got.angle_rad, got.frequency_hz, got.rocof_hz_s]).all()


def test_nan_is_sent_as_absent_in_every_format():
    encoder, values = every_format()
    absent = dict.fromkeys(("magnitude", "frequency_hz", "rocof_hz_s", "analogs"), np.nan)
    got = decode(cfg2(encoder), encoder.data_frame(0, **values | absent))[1].measurements
    assert all(np.isnan(getattr(got, name)).all() for name in absent)


def test_integers_saturate_and_never_turn_into_the_absent_mark():
    encoder = single(integer_station(True))
    got = decode(cfg2(encoder), encoder.data_frame(0, 1e9, 0, -1e9))[1].measurements
    assert got.magnitude == pytest.approx([0xFFFF * 9.15527])
    assert got.frequency_hz == pytest.approx([50 - 32.767])


@pytest.mark.filterwarnings("error")
def test_a_signalling_nan_raises_no_warning():
    assert np.isnan(read_body(cfg2(stream("A")), "H4I", 0, *[0x7FA00000] * 4).magnitude).all()


def test_cfg3_scales_floats_and_subtracts_the_angle_offset():
    phasors, analogs = (Phasor("V", False, 2000.0, 0.5),), (Analog("T", scale=2.0, offset=-40.0),)
    encoder = single(Station("A", 1, phasors, analogs=analogs))
    (cfg3,) = encoder.configuration_frames()
    got = read_body(cfg3, "H5f", 0, 63.5, -3.0, 60, 0, 30)
    assert (got.magnitude, got.analogs) == ([127_000], [20])
    assert got.angle_rad == pytest.approx([2 * math.pi - 3.5])
    again = decode(cfg3, encoder.data_frame(0, 127_000, 3.0, 60, analogs=20))[1].measurements
    assert [*again.magnitude, *again.angle_rad, *again.analogs] == pytest.approx([127_000, 3, 20])
    assert encoder.replies(Command.SEND_CFG2) == []  # it could only mislead


def test_cfg3_carries_long_names_and_the_site_in_numbered_fragments():
    station = replace(
        Station("Umspannwerk Süd, Sammelschiene 2", 5, (Phasor("Φ" * 100, component=4),)),
        global_id=bytes(range(16)),
        latitude_deg=48.25,
        service_class="M",
        group_delay_us=35_000,
    )
    encoder = single(station)
    fragments = encoder.configuration_frames(FrameType.CFG3, fragment_bytes=100)
    assert [int.from_bytes(each[14:16]) for each in fragments] == [1, 2, 3, 0xFFFF]
    read = [message.configuration for message in decode(*fragments)]
    assert read == [None, None, None, encoder.configuration]
    assert int.from_bytes(encoder.configuration_frames(FrameType.CFG3)[0][14:16]) == 0


@pytest.mark.parametrize("lost", range(3))
def test_cfg3_with_a_lost_fragment_is_refused(lost):
    fragments = stream("A", "B").configuration_frames(FrameType.CFG3, fragment_bytes=40)
    assert len(fragments) == 4
    del fragments[lost]
    messages = decode(*fragments)
    assert messages[-1].problem
    assert not any(message.configuration for message in messages)


def test_a_concentrator_too_large_for_cfg2_uses_cfg3():
    encoder = stream(*(f"station {number}" for number in range(1500)))
    *fragments, data = decode(*encoder.configuration_frames(), steady(encoder))
    assert [each.frame.type for each in fragments] == [FrameType.CFG3] * 2
    assert data.measurements.frequency_hz.tolist() == [60] * 1500


def test_the_2005_edition_has_version_one_and_no_cfg3():
    encoder = single(full_station(15), version=1)
    assert cfg2(encoder)[1] == 0x31
    assert encoder.replies(Command.SEND_CFG3) == []


def test_the_flags_above_time_base_and_fracsec_are_not_part_of_the_count():
    encoder = stream("A", time_base=0xFFFFFF)
    content = bytearray(cfg2(encoder)[:-2])
    content[14] = 0xFF
    configuration, data = decode(with_crc(bytes(content)), steady(encoder, 25, time_quality=0x7F))
    assert configuration.configuration.time_base == 16777215
    assert (data.frame.soc, data.frame.fracsec, data.frame.time_quality) == (SOC, 8388608, 0x7F)


def test_a_negative_rate_is_seconds_per_frame():
    encoder = stream("A", rate=-5)
    data = decode(cfg2(encoder), encoder.data_frame(3, 1, 0, 60))[1]
    assert (data.configuration.rate_hz, data.frame.soc) == (0.2, 15)


@pytest.mark.parametrize(("sent", "name"), [(b"S\xfcd\0junk", "Süd"), ("Süd".encode(), "Süd")])
def test_names_are_read_whatever_their_padding_and_encoding(sent, name):
    content = cfg2(stream("x" * 16))[:-2].replace(b"x" * 16, sent.ljust(16))
    assert decode(with_crc(content))[0].configuration.stations[0].name == name


def test_headers_and_commands_come_back():
    extended = pack_command(1, Command.EXTENDED, extension=b"hi")
    header, command = decode(stream("A").header_frame(), extended)
    assert (header.text, command.command, command.frame.body[2:]) == ("bench PMU", 8, b"hi")


def test_a_frame_of_the_2024_edition_is_named_and_not_taken_for_data():
    encoder = stream("A")
    newer = with_crc(b"\xaa\x83" + steady(encoder)[2:-2])
    message = decode(cfg2(encoder), newer)[1]
    assert message.measurements is None
    assert "2024" in message.problem


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: stream("A", nominal_hz=55), "50 or 60"),
        (lambda: stream("A" * 300), "longer than"),
        (lambda: stream("A", time_base=1 << 24), "TIME_BASE"),
        (lambda: stream("A", idcode=70_000), "id code"),
        (lambda: stream(*"A" * 4000), "do not fit"),
    ],
)
def test_what_no_frame_can_describe_is_refused(make, words):
    with pytest.raises(InputError, match=words):
        make()
