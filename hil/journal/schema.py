"""What makes a file a journal, and the check that comes before anything else touches it."""

import sqlite3
from contextlib import closing
from pathlib import Path

from hil.errors import InputError

FORMAT_VERSION = 1
APPLICATION_ID = int.from_bytes(b"WADC")

# A take is one input of the control loop with its outputs. A run counts them from 0.
_TABLES = f"""
PRAGMA auto_vacuum = FULL;
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {FORMAT_VERSION};
CREATE TABLE runs (
    run INTEGER PRIMARY KEY AUTOINCREMENT,
    started_utc TEXT NOT NULL,
    ended_utc TEXT,
    version TEXT NOT NULL,
    rig_name TEXT NOT NULL,
    rig_text TEXT NOT NULL,
    setup TEXT NOT NULL,
    offered TEXT NOT NULL,
    origin_s REAL
);
CREATE TABLE blocks (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    run INTEGER NOT NULL,
    take INTEGER NOT NULL,
    takes INTEGER NOT NULL,
    inputs BLOB NOT NULL,
    samples BLOB NOT NULL,
    commands BLOB NOT NULL
);
CREATE INDEX blocks_in_order ON blocks (run, take, takes);
CREATE TABLE records (
    run INTEGER NOT NULL,
    take INTEGER NOT NULL,
    time_s REAL NOT NULL,
    kind TEXT NOT NULL,
    subject TEXT NOT NULL,
    json TEXT NOT NULL
);
CREATE INDEX records_in_order ON records (run, kind, subject, take);
CREATE TABLE events (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    run INTEGER NOT NULL,
    time_s REAL NOT NULL,
    kind TEXT NOT NULL,
    text TEXT NOT NULL
);
CREATE TABLE verified (id INTEGER PRIMARY KEY CHECK (id = 1), json TEXT NOT NULL);
"""

# Added to a journal that lacks it. Release 1 passes over it, so the file's format is still 1.
INCIDENTS = """
CREATE TABLE IF NOT EXISTS incidents (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    run INTEGER NOT NULL,
    format INTEGER NOT NULL,
    time_s REAL NOT NULL,
    kind TEXT NOT NULL,
    weight INTEGER NOT NULL,
    causes TEXT NOT NULL,
    frames BLOB NOT NULL
);
"""


class DiskTrouble(InputError):
    """The disk is full or failing. That says nothing against the file."""


def is_unwritten(path: Path) -> bool:
    return not path.exists() or (path.is_file() and path.stat().st_size == 0)


def create(path: Path) -> None:
    """Whole or not at all: a kill must not leave a file that the next run would refuse."""
    with closing(sqlite3.connect(":memory:")) as model:
        model.executescript(_TABLES + INCIDENTS)
        content = model.serialize()
    draft = path.with_name(f"{path.name}-new")
    try:
        draft.write_bytes(content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def open_to_read(path: Path) -> sqlite3.Connection:
    """Raises InputError unless this is a journal that this version understands."""
    if not path.is_file():
        raise InputError(f"{path}: there is no such journal")
    try:
        database = sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True, timeout=30)
    except sqlite3.Error as error:
        raise explained(path, error) from None
    try:
        _check_identity(path, database)
    except InputError:
        database.close()
        raise
    return database


def _check_identity(path: Path, database: sqlite3.Connection) -> None:
    try:
        (application,) = database.execute("PRAGMA application_id").fetchone()
        (version,) = database.execute("PRAGMA user_version").fetchone()
    except sqlite3.Error as error:
        raise explained(path, error) from None
    if application != APPLICATION_ID:
        raise InputError(f"{path} is not a journal")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} is a journal of format {version}, but this version of wadc-hil knows only "
            f"format {FORMAT_VERSION}: upgrade it"
        )


def explained(path: Path, error: sqlite3.Error) -> InputError:
    code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF
    if code == sqlite3.SQLITE_NOTADB:
        return InputError(f"{path} is not a journal")
    if code == sqlite3.SQLITE_CORRUPT:
        return InputError(f"{path} is damaged: {error}")
    trouble = code in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR)
    return (DiskTrouble if trouble else InputError)(f"{path} cannot be read: {error}")
