"""Reads a journal without changing it, also while a run writes to it."""

import json
import sqlite3
import struct
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Self

from hil.control.messages import Event, Verified
from hil.control.settings import Setup
from hil.errors import InputError
from hil.journal import codec, schema
from hil.journal.batch import RECORDS
from hil.journal.incidents import Incident, incident_layout
from hil.loop.loop import Input
from hil.tables import load_toml

Progress = Callable[[float], None]


class Entry(NamedTuple):
    """One record. Its value has the type that `RECORDS` lists for its kind."""

    take: int
    time_s: float
    subject: str
    value: Any


class Stretch(NamedTuple):
    """The takes of one block. `inputs` is unpacked only as it is read."""

    take: int
    takes: int
    inputs: Iterator[Input]
    samples: codec.Rows
    commands: codec.Rows

    @property
    def answers(self) -> codec.Rows:
        return codec.answers(self.samples, self.commands)


class JournalReader:
    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self._database = schema.open_to_read(self.path)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._database.close()

    def run_numbers(self) -> list[int]:
        return [number for (number,) in self.query("SELECT run FROM runs ORDER BY run")]

    def run(self, number: int | None = None) -> "Run":
        """The latest, unless a number is given."""
        numbers = self.run_numbers()
        if not numbers:
            raise InputError(f"{self.path} holds no run")
        if number is not None and number not in numbers:
            raise InputError(f"{self.path} holds runs {numbers[0]} to {numbers[-1]}, not {number}")
        (*heading, setup, offered), *_ = self.query(
            "SELECT run, started_utc, ended_utc, version, rig_name, rig_text, origin_s, setup,"
            " offered FROM runs WHERE run = ?",
            number or numbers[-1],
        )
        with self.decoding():
            heading += codec.from_json(Setup, setup), codec.from_json(Verified | None, offered)
            heading.append("base_mva" not in json.loads(setup))
        return Run(self, *heading)

    def verified(self) -> Verified | None:
        with self.decoding():
            for (stored,) in self.query("SELECT json FROM verified"):
                return codec.from_json(Verified | None, stored)
        return None

    def query(self, sql: str, *values: object) -> list[Any]:
        # Read to the end at once: an open query would keep the writer from recycling its log.
        try:
            return self._database.execute(sql, values).fetchall()
        except sqlite3.Error as error:
            raise schema.explained(self.path, error) from None

    @contextmanager
    def decoding(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except (ValueError, TypeError, IndexError, zlib.error, struct.error) as error:
            cause = " ".join(str(error).split())[:120]
            raise InputError(f"{self.path} is damaged, or from a newer version: {cause}") from None


@dataclass(frozen=True)
class Run:
    """One start of the controller. It can be read while its journal is open."""

    journal: JournalReader = field(repr=False)
    number: int
    started_utc: str
    ended_utc: str | None
    """None while it runs, and after a crash."""
    version: str
    rig_name: str
    rig_text: str
    origin_s: float | None
    """The PMUs' time at the first sample. None if none came."""
    setup: Setup
    offered: Verified | None
    by_release_1: bool
    """Its settings lack what later ones have, whatever version it names."""

    @property
    def base_mva(self) -> float:
        """Release 1 kept it only in the rig's text."""
        with self.journal.decoding():
            return float(load_toml(self.rig_text).get("grid", {}).get("base_mva", 100.0))

    @property
    def last_s(self) -> float | None:
        """The latest time that it has on record, on the PMUs' clock."""
        if self.origin_s is None:
            return None
        times_s = [self.origin_s, *(event.time_s for event in self.events()[-1:])]
        sql = "SELECT commands FROM blocks WHERE run = ? ORDER BY take DESC LIMIT 8"
        with self.journal.decoding():
            for (packed,) in self.journal.query(sql, self.number):
                commands = codec.unpack_rows(packed, codec.command_layout(self.setup))
                times_s += commands["time_s"][-1:].tolist()
        return max(times_s)

    def lacks_frames(self) -> bool:
        """Whether rotation or a failing disk has left gaps."""
        ((kept, end),) = self.journal.query(
            "SELECT total(takes), max(take + takes) FROM blocks WHERE run = ?", self.number
        )
        ((newest,),) = self.journal.query(
            "SELECT max(take) FROM records WHERE run = ?", self.number
        )
        if end is None:
            return self.origin_s is not None
        return kept < end or (newest or 0) >= end

    def incident_kinds(self) -> dict[int, str]:
        """By their numbers."""
        if not self.journal.query("SELECT 1 FROM sqlite_master WHERE name = 'incidents'"):
            return {}
        sql = "SELECT id, kind FROM incidents WHERE run = ? AND format = 1 ORDER BY id"
        return dict(self.journal.query(sql, self.number))

    def incidents(self, numbers: Iterable[int]) -> Iterator[Incident]:
        sql = "SELECT kind, causes, frames FROM incidents WHERE id = ?"
        for number in numbers:
            for kind, causes, packed in self.journal.query(sql, number):
                with self.journal.decoding():
                    events = codec.from_json(list[Event], causes)
                    rows = codec.unpack_rows(packed, incident_layout(self.setup))
                yield Incident(kind, events, rows, number)

    def events(self) -> list[Event]:
        sql = "SELECT time_s, kind, text FROM events WHERE run = ? ORDER BY id"
        return [Event(*row) for row in self.journal.query(sql, self.number)]

    def records(self, kind: str) -> list[Entry]:
        rows = self.journal.query(
            "SELECT take, time_s, subject, json FROM records WHERE run = ? AND kind = ?"
            " ORDER BY take",
            self.number,
            kind,
        )
        with self.journal.decoding():
            return [Entry._make([*row[:3], codec.from_json(RECORDS[kind], row[3])]) for row in rows]

    def stretches(self, progress: Progress | None = None) -> Iterator[Stretch]:
        """In order. Rotation and a full disk leave gaps in the numbers of the takes."""
        layouts = codec.sample_layout(self.setup), codec.command_layout(self.setup)
        listed = self.journal.query(
            "SELECT id FROM blocks WHERE run = ? ORDER BY take", self.number
        )
        sql = "SELECT take, takes, inputs, samples, commands FROM blocks WHERE id = ?"
        for done, (block,) in enumerate(listed, 1):
            for take, takes, inputs, *packed in self.journal.query(sql, block):
                with self.journal.decoding():
                    samples, commands = map(codec.unpack_rows, packed, layouts)
                yield Stretch(take, takes, self._inputs(inputs), samples, commands)
            if progress:
                progress(done / len(listed))

    def _inputs(self, packed: bytes) -> Iterator[Input]:
        with self.journal.decoding():
            inputs = list(codec.unpack_inputs(packed))
        yield from inputs


def last_verified(path: str | Path) -> Verified | None:
    """The law to offer to a new run. A disk in trouble offers none, rather than stop the run."""
    if schema.is_unwritten(Path(path)):
        return None
    try:
        with JournalReader(path) as journal:
            return journal.verified()
    except schema.DiskTrouble:
        return None
