"""The receiving end of a stream, with no I/O: bytes in, decoded frames out."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hil.pmu.configuration import Configuration
from hil.pmu.configuration_codec import decode_configuration
from hil.pmu.data_codec import DataCodec, Measurements
from hil.pmu.deviations import Deviations
from hil.pmu.encoder import LAST_FRAGMENT
from hil.pmu.frame import Frame, FrameError, FrameType, Stat, decode_text
from hil.pmu.splitter import FrameSplitter

MAX_STREAMS = 256  # id codes on one link
MAX_CFG3_BYTES = 4 << 20


class Message(NamedTuple):
    """A frame and what could be read from it.

    | frame.type | holds                                                      |
    |------------|------------------------------------------------------------|
    | DATA       | `measurements`, and the `configuration` that lays them out |
    | CFG1, 2, 3 | `configuration`; of a fragmented CFG-3, in the last frame  |
    | HEADER     | `text`                                                     |
    | COMMAND    | `command`; an extension follows it in `frame.body`         |

    `problem` says why a frame could not be read, or why its values are in doubt.
    """

    frame: Frame
    configuration: Configuration | None = None
    measurements: Measurements | None = None
    text: str | None = None
    command: int | None = None
    problem: str | None = None


@dataclass
class Drops:
    """What a link delivered that could not be used."""

    noise_bytes: int = 0
    bad_checksums: int = 0
    undecoded_frames: int = 0

    def __str__(self) -> str:
        """Such as "noise bytes: 12, bad checksums: 1"; empty if nothing was dropped."""
        counts = {name.replace("_", " "): count for name, count in vars(self).items()}
        return ", ".join(f"{name}: {count}" for name, count in counts.items() if count)


class _Layout(NamedTuple):
    configuration: Configuration
    codec: DataCodec
    deviations: Deviations

    @classmethod
    def of(cls, configuration: Configuration) -> "_Layout":
        return cls(configuration, DataCodec(configuration), Deviations(configuration))

    def read(self, frame: Frame) -> Measurements:
        measurements = self.codec.decode(frame.body)
        if self.deviations.are_possible:
            self.deviations.add_nominal(measurements)
        return measurements


class _Stream:
    """The layout of one id code's data, through changes of configuration.

    A device announces a change with a STAT bit, and the new layout starts when that bit clears.
    So a configuration that comes during the announcement waits, unless only it fits the data.
    If the bit clears and none has come, the old layout is in doubt until one does.
    """

    def __init__(self, layout: _Layout) -> None:
        self.layout = layout
        self.in_doubt = False
        self._waiting: _Layout | None = None
        self._announcing: set[int] = set()
        self._just_changed = self._just_confirmed = self._announced_late = False
        self._stat = b""

    def configure(self, configuration: Configuration) -> None:
        self.in_doubt, self._just_confirmed, self._waiting = False, True, None
        if configuration != self.layout.configuration:
            self._waiting = _Layout.of(configuration)
            if not self._announcing:
                self._switch()

    def decode(self, frame: Frame) -> Message:
        if self._waiting and len(frame.body) != self.layout.codec.body_bytes:
            self._switch()
        measurements = self.layout.read(frame)
        if (stat := measurements.stat.tobytes()) != self._stat:
            self._stat = stat
            if self._follow_announcement(measurements.stat):
                return self.decode(frame)
        self._just_changed = self._just_confirmed = False
        problem = "the announced new configuration has not come" if self.in_doubt else None
        fields = frame, self.layout.configuration, measurements, None, None, problem
        return tuple.__new__(Message, fields)

    def _follow_announcement(self, stat: NDArray[np.uint16]) -> bool:
        """Return whether the layout has changed with this frame."""
        bits = stat & (Stat.ABSENT | Stat.CONFIGURATION_CHANGE)
        cleared = {station for station in self._announcing if bits[station] == 0}
        if cleared and self._waiting:
            self._switch()
            return True
        if cleared and not (self._just_confirmed or self._announced_late):
            self.in_doubt = True
        if not self._announcing:
            # Devices of the 2005 edition raise the bit for a minute *after* the change.
            self._announced_late = self._just_changed
        self._announcing -= cleared
        self._announcing.update(np.flatnonzero(bits == Stat.CONFIGURATION_CHANGE).tolist())
        return False

    def _switch(self) -> None:
        assert self._waiting
        self.layout, self._waiting = self._waiting, None
        self._announcing, self._stat, self._just_changed = set(), b"", True


class StreamDecoder:
    """Decodes one direction of one link. It never raises on what it is fed.

    `wants_configuration` is true while data cannot be trusted without a fresh CFG-2 or CFG-3.
    """

    def __init__(self) -> None:
        self.wants_configuration = True
        self._splitter = FrameSplitter()
        self._streams: dict[int, _Stream] = {}
        self._undecoded_frames = 0
        self._fragments = bytearray()
        self._next_fragment: tuple[int, int] | None = None  # id code and number

    @property
    def drops(self) -> Drops:
        splitter = self._splitter
        return Drops(splitter.dropped_bytes, splitter.bad_checksums, self._undecoded_frames)

    def feed(self, data: bytes) -> list[Message]:
        frames = self._splitter.feed(data)
        return [self.decode(frames[0])] if len(frames) == 1 else list(map(self.decode, frames))

    def finish(self) -> list[Message]:
        """The stream has ended: give up on a frame that was cut short."""
        return list(map(self.decode, self._splitter.finish()))

    def decode(self, frame: Frame) -> Message:
        try:
            if frame.type is FrameType.DATA:
                return self._decode_data(frame)
            return self._decode_other(frame)
        except FrameError as error:
            self._undecoded_frames += 1
            return Message(frame, problem=str(error))

    def knows(self, idcode: int) -> bool:
        """Whether a CFG-2 or CFG-3 has come for this id code."""
        return idcode in self._streams

    def preview(self, frame: Frame) -> Message:
        """Read a data frame of a known id code by the present layout, out of its turn."""
        layout = self._streams[frame.idcode].layout
        try:
            return Message(frame, layout.configuration, layout.read(frame))
        except FrameError as error:
            return Message(frame, problem=str(error))

    def _decode_data(self, frame: Frame) -> Message:
        self.wants_configuration = True
        if (stream := self._streams.get(frame.idcode)) is None:
            raise FrameError(f"no CFG-2 or CFG-3 has come yet for id code {frame.idcode}")
        message = stream.decode(frame)
        self.wants_configuration = stream.in_doubt
        return message

    def _decode_other(self, frame: Frame) -> Message:
        if frame.type is FrameType.EDITION_2024:
            raise FrameError("the 2024 edition of C37.118.2 is not supported: select 2011 or 2005")
        if frame.type is FrameType.HEADER:
            return Message(frame, text=decode_text(frame.body))
        if frame.type is FrameType.COMMAND:
            if len(frame.body) < 2:
                raise FrameError("the command frame holds no command")
            return Message(frame, command=int.from_bytes(frame.body[:2]))
        body = self._join_fragments(frame) if frame.type is FrameType.CFG3 else frame.body
        if body is None:
            return Message(frame)
        configuration = decode_configuration(frame.type, frame.idcode, body)
        if frame.type is not FrameType.CFG1:
            self._configure(configuration)
        return Message(frame, configuration)

    def _configure(self, configuration: Configuration) -> None:
        if stream := self._streams.get(configuration.idcode):
            stream.configure(configuration)
        elif len(self._streams) < MAX_STREAMS:
            layout = _Layout.of(configuration)
            self._streams[configuration.idcode] = _Stream(layout)
        else:
            raise FrameError(f"one link may carry at most {MAX_STREAMS} id codes")
        self.wants_configuration = False

    def _join_fragments(self, frame: Frame) -> bytes | None:
        """Return the whole CFG-3 body, or None while fragments are still to come."""
        number, piece = int.from_bytes(frame.body[:2]), frame.body[2:]
        expected, self._next_fragment = self._next_fragment, None
        if number <= 1:
            self._fragments.clear()
        elif (
            not expected
            or frame.idcode != expected[0]
            or number not in (expected[1], LAST_FRAGMENT)
        ):
            raise FrameError("an earlier fragment of this CFG-3 is missing")
        self._fragments += piece
        if len(self._fragments) > MAX_CFG3_BYTES:
            raise FrameError(f"a CFG-3 may hold at most {MAX_CFG3_BYTES >> 20} MiB")
        if number in (0, LAST_FRAGMENT):
            return bytes(self._fragments)
        self._next_fragment = frame.idcode, number + 1
        return None
