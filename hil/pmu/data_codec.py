"""The body of a data frame, to and from arrays, with no loop over stations.

One permutation of a body's bytes, worked out from the configuration, puts them in this machine's
byte order and sorts them into runs of one kind: floats, signed integers, unsigned magnitudes, STAT
and digital words. The numbers then stand in one vector:

    first parts of all phasors | second parts | frequencies | ROCOFs | analogs
"""

import sys
from collections.abc import Iterator
from enum import IntEnum
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hil.arrays import Floats, quick_index
from hil.pmu.configuration import Configuration, Station
from hil.pmu.frame import MAX_BODY_BYTES, FrameError

_BYTE, _WORD, _SIGNED_WORD, _FLOAT = map(np.dtype, ("u1", "u2", "i2", "f4"))
_TO_NATIVE_ORDER = -1 if sys.byteorder == "little" else 1
_ABSENT = -0x8000
_ABSENT_BYTES = np.int16(_ABSENT).tobytes()
_ANGLE_STEP_RAD, _FREQUENCY_STEP_HZ, _ROCOF_STEP_HZ_S = 1e-4, 1e-3, 1e-2


class Measurements(NamedTuple):
    """One data frame in volts, amperes and hertz; NaN where a value is marked as absent.

    Phasors, analogs and digitals run through all stations in the configuration's order.
    """

    stat: NDArray[np.uint16]  # one per station
    magnitude: Floats  # one per phasor
    angle_rad: Floats
    frequency_hz: Floats  # one per station
    rocof_hz_s: Floats
    analogs: Floats
    digitals: NDArray[np.uint16]


class _Kind(IntEnum):
    FLOAT = 0
    SIGNED = 1
    UNSIGNED = 2
    STAT = 3
    DIGITAL = 4


class _Part(IntEnum):
    FIRST = 0  # magnitude or real part
    SECOND = 1  # angle or imaginary part
    FREQUENCY = 2
    ROCOF = 3
    ANALOG = 4
    BITS = 5


class _Field(NamedTuple):
    """The value is `scale * sent + offset`."""

    part: _Part
    kind: _Kind
    scale: float = 1.0
    offset: float = 0.0


def _fields(station: Station) -> Iterator[_Field]:
    """A station's fields in the order in which they are sent."""
    yield _Field(_Part.BITS, _Kind.STAT)
    kind = _Kind.FLOAT if station.float_phasors else _Kind.SIGNED
    for phasor in station.phasors:
        if not station.polar:
            yield _Field(_Part.FIRST, kind, phasor.scale)
            yield _Field(_Part.SECOND, kind, phasor.scale)
        elif station.float_phasors:
            yield _Field(_Part.FIRST, kind, phasor.scale)
            yield _Field(_Part.SECOND, kind)
        else:
            yield _Field(_Part.FIRST, _Kind.UNSIGNED, phasor.scale)
            yield _Field(_Part.SECOND, kind, _ANGLE_STEP_RAD)
    if station.float_frequency:
        yield _Field(_Part.FREQUENCY, _Kind.FLOAT)
        yield _Field(_Part.ROCOF, _Kind.FLOAT)
    else:
        yield _Field(_Part.FREQUENCY, _Kind.SIGNED, _FREQUENCY_STEP_HZ, station.nominal_hz)
        yield _Field(_Part.ROCOF, _Kind.SIGNED, _ROCOF_STEP_HZ_S)
    kind = _Kind.FLOAT if station.float_analogs else _Kind.SIGNED
    for analog in station.analogs:
        yield _Field(_Part.ANALOG, kind, analog.scale, analog.offset)
    for _ in station.digitals:
        yield _Field(_Part.BITS, _Kind.DIGITAL)


def _runs(lengths: list[int]) -> list[slice]:
    return [slice(*bounds) for bounds in pairwise(accumulate(lengths, initial=0))]


def wrap_angle(angle_rad: Floats) -> Floats:
    return (angle_rad + np.pi) % (2 * np.pi) - np.pi


class DataCodec:
    """Decodes and encodes the data frames of one configuration."""

    def __init__(self, configuration: Configuration) -> None:
        fields = [field for station in configuration.stations for field in _fields(station)]
        self._plan_words(fields)
        self._plan_numbers([field for field in fields if field.part is not _Part.BITS])
        self._plan_phasors(configuration)
        changed = self._scaled or self._rotated or len(self._rectangular)
        self._sent_as_given = self._all_floats and not changed

    def _plan_words(self, fields: list[_Field]) -> None:
        sizes = [4 if field.kind is _Kind.FLOAT else 2 for field in fields]
        self.body_bytes = sum(sizes)
        if self.body_bytes > MAX_BODY_BYTES:
            raise FrameError(f"{self.body_bytes} bytes of data do not fit in one frame")
        order: list[int] = []
        words = [0] * len(_Kind)
        placed = zip(fields, _runs(sizes), strict=True)
        for field, run in sorted(placed, key=lambda pair: (pair[0].kind, pair[0].part)):
            order += range(run.start, run.stop)[::_TO_NATIVE_ORDER]
            words[field.kind] += (run.stop - run.start) // 2
        self._sort_bytes = np.array(order, dtype=np.intp)
        self._unsort_bytes = np.argsort(self._sort_bytes)
        runs = _runs(words)
        self._floats, self._signed, self._unsigned, self._stat, self._digitals = runs

    def _plan_numbers(self, fields: list[_Field]) -> None:
        fields = sorted(fields, key=lambda field: field.part)
        parts = [field.part for field in fields]
        runs = _runs([parts.count(part) for part in _Part])
        self._first, self._second, self._frequency, self._rocof, self._analogs, _ = runs
        kinds = np.array([field.kind for field in fields], dtype=int)
        self._float_at, self._signed_at, self._unsigned_at = (
            quick_index(np.flatnonzero(kinds == kind))
            for kind in (_Kind.FLOAT, _Kind.SIGNED, _Kind.UNSIGNED)
        )
        self._number_count = len(fields)
        self._all_floats = bool((kinds == _Kind.FLOAT).all())
        self._has_unsigned = _Kind.UNSIGNED in kinds
        self._scale = np.array([field.scale for field in fields], dtype=float)
        self._offset = np.array([field.offset for field in fields], dtype=float)
        self._scaled = bool((self._scale != 1).any() or self._offset.any())

    def _plan_phasors(self, configuration: Configuration) -> None:
        phasors = [(s, phasor) for s in configuration.stations for phasor in s.phasors]
        self._rectangular = np.flatnonzero([not station.polar for station, _ in phasors])
        self._angle_offset_rad = np.array([phasor.angle_offset_rad for _, phasor in phasors])
        self._rotated = bool(self._angle_offset_rad.any())

    # Any bits may arrive, signalling NaNs and infinite scales among them.
    @np.errstate(all="ignore")
    def decode(self, body: bytes) -> Measurements:
        if len(body) != self.body_bytes:
            raise FrameError(
                f"the frame has {len(body)} bytes of data, its configuration {self.body_bytes}"
            )
        words = np.frombuffer(body, _BYTE)[self._sort_bytes].view(_WORD)
        floats = words[self._floats].view(_FLOAT)
        numbers = floats.astype(float) if self._all_floats else self._with_integers(floats, words)
        if self._scaled:
            numbers *= self._scale
            numbers += self._offset
        magnitude, angle_rad = numbers[self._first], numbers[self._second]
        if len(at := self._rectangular):
            real, imaginary = magnitude[at], angle_rad[at]
            magnitude[at], angle_rad[at] = np.hypot(real, imaginary), np.arctan2(imaginary, real)
        if self._rotated:
            angle_rad = wrap_angle(angle_rad - self._angle_offset_rad)
        arrays = (
            words[self._stat],
            magnitude,
            angle_rad,
            numbers[self._frequency],
            numbers[self._rocof],
            numbers[self._analogs],
            words[self._digitals],
        )
        return tuple.__new__(Measurements, arrays)  # half the cost of calling the class

    def _with_integers(self, floats: NDArray[np.float32], words: NDArray[np.uint16]) -> Floats:
        numbers = np.empty(self._number_count)
        numbers[self._float_at] = floats
        numbers[self._signed_at] = signed = words[self._signed].view(_SIGNED_WORD)
        if self._has_unsigned:
            numbers[self._unsigned_at] = words[self._unsigned]
        if signed.tobytes().find(_ABSENT_BYTES) >= 0:
            numbers[self._signed_at] = np.where(signed == _ABSENT, np.nan, signed)
            # 0x8000 is an ordinary magnitude: only its angle can mark a polar phasor as absent.
            absent = np.isnan(numbers[self._second][self._unsigned_at])
            numbers[self._unsigned_at] = np.where(absent, np.nan, words[self._unsigned])
        return numbers

    @np.errstate(all="ignore")
    def encode(
        self,
        magnitude: ArrayLike,
        angle_rad: ArrayLike,
        frequency_hz: ArrayLike,
        rocof_hz_s: ArrayLike | None = None,
        analogs: ArrayLike | None = None,
        stat: ArrayLike | None = None,
        digitals: ArrayLike | None = None,
    ) -> bytes:
        """Shapes are as in `Measurements`; a scalar fills its array, and None is zero.

        NaN becomes the mark for an absent value. Integers saturate.
        """
        words = np.zeros(self.body_bytes // 2, _WORD)
        floats = words[self._floats].view(_FLOAT)
        numbers = floats if self._sent_as_given else np.zeros(self._number_count)
        numbers[self._first] = magnitude
        numbers[self._second] = angle_rad
        numbers[self._frequency] = frequency_hz
        if rocof_hz_s is not None:
            numbers[self._rocof] = rocof_hz_s
        if analogs is not None:
            numbers[self._analogs] = analogs
        if not self._sent_as_given:
            self._prepare_phasors(numbers[self._first], numbers[self._second])
            if self._scaled:
                numbers = (numbers - self._offset) / self._scale
            floats[:] = numbers[self._float_at]
            if not self._all_floats:
                self._fill_integers(words, numbers)
        if stat is not None:
            words[self._stat] = stat
        if digitals is not None:
            words[self._digitals] = digitals
        return words.view(_BYTE)[self._unsort_bytes].tobytes()

    def _prepare_phasors(self, first: Floats, second: Floats) -> None:
        """Turn magnitudes and angles, in place, into the two parts that are sent."""
        if self._rotated or self._has_unsigned:
            second[:] = wrap_angle(second + self._angle_offset_rad)
            second[np.isnan(first)] = np.nan
        if len(at := self._rectangular):
            phasors = first[at] * np.exp(1j * second[at])
            first[at], second[at] = phasors.real, phasors.imag

    def _fill_integers(self, words: NDArray[np.uint16], numbers: Floats) -> None:
        signed = np.rint(numbers[self._signed_at]).clip(-0x7FFF, 0x7FFF)
        words[self._signed].view(_SIGNED_WORD)[:] = np.where(np.isnan(signed), _ABSENT, signed)
        # fmax also turns NaN into zero.
        words[self._unsigned] = np.fmax(np.rint(numbers[self._unsigned_at]), 0).clip(max=0xFFFF)
