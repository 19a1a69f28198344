"""Small streams for the C37.118 tests."""

from binascii import crc_hqx

import numpy as np

from hil.pmu import (
    Analog,
    Configuration,
    Digital,
    FrameType,
    Phasor,
    Station,
    StreamDecoder,
    StreamEncoder,
)

SOC = 1_700_000_000


def stream(*names, rate=50, idcode=1, time_base=1_000_000, **station_options):
    """A stream of stations with one voltage phasor each."""
    stations = tuple(
        Station(name, number, (Phasor("V"),), **station_options)
        for number, name in enumerate(names, start=1)
    )
    return StreamEncoder(Configuration(idcode, stations, rate, time_base), header="bench PMU")


def steady(encoder, number=0, magnitude=1.0, angle_rad=0.5, frequency_hz=60.0, **options):
    """Data frame `number`, counted from SOC."""
    index = SOC * encoder.configuration.data_rate + number
    return encoder.data_frame(index, magnitude, angle_rad, frequency_hz, **options)


def cfg2(encoder):
    return encoder.configuration_frames(FrameType.CFG2, SOC)[0]


def decode(*frames):
    decoder = StreamDecoder()
    return decoder.feed(b"".join(frames)) + decoder.finish()


def with_crc(content):
    return content + crc_hqx(content, 0xFFFF).to_bytes(2)


def full_station(format_word, name="Nord"):
    """A station with every kind of channel, in one of the 16 number formats."""
    polar, float_phasors, float_analogs, float_frequency = (
        bool(format_word >> bit & 1) for bit in range(4)
    )
    volts, amperes = (1.0, 1.0) if float_phasors else (9.15527, 0.45776)
    return Station(
        name,
        100 + format_word,
        (Phasor("VA", scale=volts), Phasor("IA", is_current=True, scale=amperes)),
        nominal_hz=50,
        analogs=(Analog("MW"),),
        digitals=(Digital(tuple(f"breaker {bit}" for bit in range(16)), 0x00F0, 0x0FFF),),
        polar=polar,
        float_phasors=float_phasors,
        float_analogs=float_analogs,
        float_frequency=float_frequency,
        change_count=3,
    )


def every_format():
    """A concentrator with a station in each format, and distinct values for all its channels."""
    stations = tuple(full_station(word, f"S{word}") for word in range(16))
    step = np.arange(16)
    values = {
        "magnitude": np.column_stack([133_000 + 100 * step, 500 + 10 * step]).ravel(),
        "angle_rad": np.linspace(-3, 3, 32),
        "frequency_hz": 49.9 + 0.012 * step,
        "rocof_hz_s": -0.4 + 0.05 * step,
        "analogs": 100.0 * step - 700,
        "stat": 0x0800 * (step % 2),
        "digitals": 0x1001 * step,
    }
    return StreamEncoder(Configuration(7, stations, 25), header="Sixteen formats"), values
