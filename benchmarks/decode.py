"""A concentrator's frame of 16 PMUs: from bytes to arrays, from arrays to bytes, and aligned."""

import struct
from binascii import crc_hqx
from collections.abc import Iterator
from itertools import count

import numpy as np
from pyc37.frame import CommonFrame

from benchmarks.harness import Row, best_times
from hil.pmu import Configuration, Phasor, Receiver, Site, Station, StreamDecoder, StreamEncoder

STATIONS, RATE = 16, 50
FIRST_INDEX = 1_700_000_000 * RATE
BARE = "crc_hqx + struct"


class Concentrator:
    """Each station has a voltage and a current, as polar floats."""

    def __init__(self, float_frequency: bool) -> None:
        phasors = Phasor("V"), Phasor("I", is_current=True)
        stations = tuple(
            Station(f"G{number}", number, phasors, float_frequency=float_frequency)
            for number in range(1, STATIONS + 1)
        )
        self.encoder = StreamEncoder(Configuration(1, stations, RATE))
        (self.cfg2,) = self.encoder.configuration_frames()
        self.magnitude = np.linspace(1e3, 2e5, 2 * STATIONS)
        self.angle_rad = np.linspace(-3, 3, 2 * STATIONS)
        self.frequency_hz = np.linspace(59.9, 60.1, STATIONS)
        station_layout = "H4f" + ("ff" if float_frequency else "hh")
        self.layout = struct.Struct(">HHHII" + station_layout * STATIONS)

    def frame(self, index: int = FIRST_INDEX + 1) -> bytes:
        return self.encoder.data_frame(index, self.magnitude, self.angle_rad, self.frequency_hz)


def rows() -> list[Row]:
    return [*_decoding(float_frequency=True), *_decoding(float_frequency=False), *_sending()]


def _decoding(float_frequency: bool) -> Iterator[Row]:
    source = Concentrator(float_frequency)
    frame, decoder, unpack = source.frame(), StreamDecoder(), source.layout.unpack_from
    decoder.feed(source.cfg2)
    got = decoder.feed(frame)[0].measurements
    sound = got is not None and np.allclose(got.angle_rad, source.angle_rad)
    work = f"Decode 16 PMUs to arrays, {'float' if float_frequency else 'integer'} FREQ"

    works = [lambda: decoder.feed(frame), lambda: (crc_hqx(frame, 0xFFFF), unpack(frame))]
    if not float_frequency:  # pyPMU rejects a float FREQ
        configuration = CommonFrame.convert2frame(source.cfg2)
        works.append(lambda: CommonFrame.convert2frame(frame, configuration))
    ours_s, bare_s, *pypmu_s = best_times(*works)
    yield Row(work, BARE, ours_s, bare_s, 1 / 4, f"{len(frame)} bytes", sound)
    if pypmu_s:
        yield Row(work, "pyPMU", ours_s, pypmu_s[0], 20, sound=sound)


def _sending() -> Iterator[Row]:
    source = Concentrator(float_frequency=True)
    fields, pack = source.layout.unpack_from(source.frame()), source.layout.pack
    receiver = Receiver(
        {f"G{number}": Site("pdc", number) for number in range(1, STATIONS + 1)}, RATE
    )
    receiver.feed("pdc", source.cfg2, 0.0)
    numbers = count()

    def chain() -> int:
        number = next(numbers)
        return len(receiver.feed("pdc", source.frame(FIRST_INDEX + number), number / RATE))

    def bare_encode() -> int:
        return crc_hqx(pack(*fields), 0xFFFF)

    def bare_chain() -> object:
        content = pack(*fields)
        return crc_hqx(content, 0xFFFF), crc_hqx(content, 0xFFFF), source.layout.unpack(content)

    times_s = best_times(source.frame, bare_encode, chain, bare_chain)
    yield Row("Encode 16 PMUs from arrays", BARE, *times_s[:2])
    yield Row("Encode, decode, vet and align 16 PMUs", BARE, *times_s[2:], sound=chain() == 1)
