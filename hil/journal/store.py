"""The file as one run writes it: transactions, and the rotation that bounds its size."""

import sqlite3
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

from hil import __version__
from hil.control.messages import Event, Verified
from hil.control.settings import Setup
from hil.journal import codec, schema
from hil.journal.batch import Batch
from hil.journal.incidents import KINDS
from hil.rig.rig import Rig

_BYTES_PER_KEPT_EVENT = 2000
"""An event takes about a tenth of this, so events outlast frames by far in a tenth of the room."""

_INCIDENTS_SHARE = 0.2
"""Of the size limit. Within it an incident outlasts its frames, and keeps its run on record."""

_MAX_LOG_BYTES = 4_000_000

# Of the records from before the oldest frames, the last two of each sort stay: they hold the
# configuration and the design in force there, and the two sets of gains that may be cross-fading.
_DROP_OLD_RECORDS = """
DELETE FROM records WHERE run = :run AND kind = :kind AND subject = :subject AND take < (
    SELECT take FROM records WHERE run = :run AND kind = :kind AND subject = :subject
    AND take < :take ORDER BY take DESC LIMIT 1 OFFSET 1)
"""


class Store:
    """Nothing touches the file before `save`, and a `save` that fails may be tried again."""

    def __init__(self, path: Path, rig: Rig, offered: Verified | None) -> None:
        self._path = path
        self._limit_bytes = round(rig.runtime.journal_limit_mb * 1e6)
        setup, offer = codec.to_json(Setup, rig.setup), codec.to_json(Verified | None, offered)
        name = rig.name.encode(errors="replace").decode()  # it comes from a file's name
        self._heading = (_now_utc(), __version__, name, rig.text, setup, offer)
        self._database: sqlite3.Connection | None = None
        self._run: int | None = None

    def save(self, batch: Batch, last: bool) -> None:
        database = self._database = self._database or self._connect()
        with database:
            run = self._run or self._begin_run(database)
            _insert(database, run, batch)
            if last:
                database.execute("UPDATE runs SET ended_utc = ? WHERE run = ?", (_now_utc(), run))
            if batch.incidents or not self._run:
                self._thin_incidents(database)
            self._rotate(database)
        self._run = run

    def close(self) -> None:
        if self._database:
            # Without its log the journal is one file, which can be read from a read-only folder.
            # A reader that has it open prevents this, and no harm is done.
            with suppress(sqlite3.Error):
                self._database.execute("PRAGMA busy_timeout = 0")
                self._database.execute("PRAGMA journal_mode = DELETE")
            self._database.close()

    def _connect(self) -> sqlite3.Connection:
        if schema.is_unwritten(self._path):
            schema.create(self._path)
        else:
            schema.open_to_read(self._path).close()
        database = sqlite3.connect(self._path)
        try:
            # With a write-ahead log, readers never hold up the run and a commit survives a kill.
            database.executescript(
                "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;"
                f"PRAGMA secure_delete = OFF; PRAGMA journal_size_limit = {_MAX_LOG_BYTES};"
                + schema.INCIDENTS
            )
        except sqlite3.Error:
            database.close()
            raise
        return database

    def _begin_run(self, database: sqlite3.Connection) -> int:
        added = database.execute(
            "INSERT INTO runs (started_utc, version, rig_name, rig_text, setup, offered)"
            " VALUES (?, ?, ?, ?, ?, ?)",
            self._heading,
        )
        assert added.lastrowid
        return added.lastrowid

    def _thin_incidents(self, database: sqlite3.Connection) -> None:
        """The lightest go first, and of those the oldest."""
        database.execute(
            "DELETE FROM incidents WHERE id IN (SELECT id FROM (SELECT id, sum(length(frames))"
            " OVER (ORDER BY weight DESC, id DESC) AS bytes FROM incidents) WHERE bytes > ?)",
            (_INCIDENTS_SHARE * self._limit_bytes,),
        )

    def _rotate(self, database: sqlite3.Connection) -> None:
        """Drop the oldest blocks until the pages in use fit. The commit gives theirs back."""
        database.execute(
            "DELETE FROM events WHERE id <= (SELECT max(id) FROM events) - ?",
            (self._limit_bytes // _BYTES_PER_KEPT_EVENT,),
        )
        while _used_bytes(database) > self._limit_bytes:
            oldest = database.execute("SELECT id, run, take FROM blocks ORDER BY id LIMIT 2")
            blocks = oldest.fetchall()
            if len(blocks) < 2:
                return
            (dropped, dropped_run, _), (_, run, take) = blocks
            database.execute("DELETE FROM blocks WHERE id = ?", (dropped,))
            if run != dropped_run:
                _drop_runs_before(database, run)
            _drop_records_before(database, run, take)


def _insert(database: sqlite3.Connection, run: int, batch: Batch) -> None:
    database.executemany(
        "INSERT INTO blocks VALUES (NULL, ?, ?, ?, ?, ?, ?)", [(run, *row) for row in batch.blocks]
    )
    database.executemany(
        "INSERT INTO records VALUES (?, ?, ?, ?, ?, ?)", [(run, *row) for row in batch.records]
    )
    database.executemany(
        "INSERT INTO events VALUES (NULL, ?, ?, ?, ?)",
        [(run, e.time_s, e.kind, e.text.encode(errors="replace").decode()) for e in batch.events],
    )
    for incident in batch.incidents:
        heading = run, incident.time_s, incident.kind, KINDS.index(incident.kind)
        database.execute(
            "INSERT INTO incidents VALUES (NULL, ?, 1, ?, ?, ?, ?, ?)",
            (*heading, codec.to_json(list[Event], incident.causes), codec.pack_rows(incident.rows)),
        )
    if batch.origin_s is not None:
        database.execute(
            "UPDATE runs SET origin_s = ? WHERE run = ? AND origin_s IS NULL", (batch.origin_s, run)
        )
    if batch.verified:
        database.execute("INSERT OR REPLACE INTO verified VALUES (1, ?)", (batch.verified,))


def _drop_runs_before(database: sqlite3.Connection, run: int) -> None:
    database.execute("DELETE FROM records WHERE run < ?", (run,))
    for table in ("events", "runs"):
        database.execute(
            f"DELETE FROM {table} WHERE run < ? AND run NOT IN (SELECT run FROM incidents)", (run,)
        )


def _drop_records_before(database: sqlite3.Connection, run: int, take: int) -> None:
    sorts = database.execute("SELECT DISTINCT kind, subject FROM records WHERE run = ?", (run,))
    database.executemany(
        _DROP_OLD_RECORDS,
        [{"run": run, "take": take, "kind": kind, "subject": subject} for kind, subject in sorts],
    )


def _used_bytes(database: sqlite3.Connection) -> int:
    return database.execute(
        "SELECT (page_count - freelist_count) * page_size"
        " FROM pragma_page_count, pragma_freelist_count, pragma_page_size"
    ).fetchone()[0]


def _now_utc() -> str:
    return f"{datetime.now(UTC):%Y-%m-%d %H:%M:%S}"
