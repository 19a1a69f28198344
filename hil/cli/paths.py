"""Checks on where a command will write, made before its work so that neither is lost."""

import os
from collections.abc import Iterable
from pathlib import Path

from hil.errors import InputError

_OPENINGS = {".html": b"<!doctype html>", ".json": b"{"}


def check_folder(folder: Path) -> None:
    """It can be written in, or else made. Nothing is made yet, as the work may still fail."""
    nearest = next(each for each in (folder, *folder.parents) if each.exists())
    if not nearest.is_dir():
        raise InputError(f"cannot write in {folder}: {nearest} is a file, not a folder")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"cannot write in {folder}: {nearest.absolute()} is read-only")


def check_output(path: Path, suffix: str = "", sources: Iterable[Path] = ()) -> None:
    """It can be written, and is none of the `sources`.

    With the `suffix` of what will be written, a file of another kind is spared as well:
    `hil modes --report *.csv` must not cost the first recording.
    """
    if not path.exists():
        check_folder(path.parent)
    elif path.is_dir():
        raise InputError(f"cannot write {path}: it is a folder; name a file")
    elif any(source.exists() and path.samefile(source) for source in sources):
        raise InputError(f"writing {path} would overwrite the input; choose another name")
    elif suffix and _holds_another_kind(path, suffix):
        raise InputError(f"{path} exists and is no {suffix} file; choose another name")
    elif not os.access(path, os.W_OK):
        raise InputError(f"cannot write {path}: it is read-only")


def _holds_another_kind(path: Path, suffix: str) -> bool:
    if path.suffix.lower() == suffix or not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(_OPENINGS[suffix])) not in (b"", _OPENINGS[suffix])
