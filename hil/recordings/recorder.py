"""Write a live stream's data frames to native recordings, as they come."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hil.errors import InputError
from hil.pmu.configuration import Configuration
from hil.pmu.decoder import Message
from hil.pmu.frame import Frame
from hil.pmu.leap import LeapSeconds
from hil.recordings import RecordingWriter, StreamColumns

MAX_FILES = 100


@dataclass
class _Stream:
    configuration: Configuration
    columns: StreamColumns
    writer: RecordingWriter
    frame: Frame | None
    has_had_blanks: bool = False


class Recorder:
    """A row for each frame, in the order of arrival: the reader of recordings sorts and vets them.

    Each id code and set of columns has a file of its own. `files` closes them.
    """

    def __init__(
        self, path: Path, files: ExitStack, replace: bool, on_notice: Callable[[str], None]
    ) -> None:
        self.rows = 0
        self.paths: list[Path] = []
        self._path, self._files, self._replace, self._on_notice = path, files, replace, on_notice
        self._leap_seconds = LeapSeconds()
        self._streams: dict[int, _Stream] = {}
        self._writers: dict[tuple[object, ...], RecordingWriter] = {}
        if path.is_dir() or not path.parent.is_dir():
            raise InputError(f"cannot write {path}: name a file in a folder that exists")
        if path.exists() and not replace:
            raise InputError(f"{path} exists; use --force to replace it")

    def add(self, message: Message) -> None:
        frame, configuration = message.frame, message.configuration
        if message.problem or message.measurements is None or configuration is None:
            return
        stream = self._streams.get(frame.idcode)
        if stream is None or stream.configuration is not configuration:
            columns = StreamColumns(configuration)
            writer = self._writer(frame.idcode, columns.names)
            stream = _Stream(configuration, columns, writer, stream.frame if stream else None)
            self._streams[frame.idcode] = stream
        soc = frame.soc + self._leap_seconds.offset_s(stream.frame, frame)
        row = stream.columns.row(message.measurements, frame.time_quality)
        stream.writer.write(soc + frame.fracsec / configuration.time_base, row)
        stream.frame = frame
        self.rows += 1
        if not stream.has_had_blanks and np.isnan(row).any():
            stream.has_had_blanks = True
            blank = stream.columns.names[np.isnan(row).argmax()]
            self._on_notice(
                f"{blank!r} is left empty while its PMU reports bad data or no GPS lock"
            )

    def _writer(self, idcode: int, names: list[str]) -> RecordingWriter:
        if (key := (idcode, *names)) not in self._writers:
            path = self._next_path()
            self._writers[key] = self._files.enter_context(RecordingWriter(path, names))
            self.paths.append(path)
            self._on_notice(f"recording {len(names)} columns to {path}; Ctrl-C ends it")
        return self._writers[key]

    def _next_path(self) -> Path:
        if not self.paths:
            return self._path
        stem, dot, suffixes = self._path.name.partition(".")
        for number in range(2, MAX_FILES + 1):
            path = self._path.with_name(f"{stem}-{number}{dot}{suffixes}")
            if path not in self.paths and (self._replace or not path.exists()):
                return path
        raise InputError(
            f"the stream's stations have changed too often: {MAX_FILES} files is the limit"
        )
