"""Finds a case by name or path and reads it."""

import codecs
import tomllib
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from hil.errors import InputError
from hil.plant.case import FORMAT_VERSION, Case

_SHIPPED = Path(__file__).parent / "cases"
_MAX_BYTES = 20_000_000
_ERRORS_SHOWN = 5


def shipped_cases() -> list[str]:
    return sorted(path.stem for path in _SHIPPED.glob("*.toml"))


def load_case(name_or_path: str | Path) -> Case:
    """Read a shipped case by its name, or a TOML case file."""
    shipped = name_or_path in shipped_cases()
    path = _SHIPPED / f"{name_or_path}.toml" if shipped else Path(name_or_path)
    if not path.is_file():
        names = ", ".join(shipped_cases())
        raise InputError(f"{path} is neither a case file nor a shipped case ({names})")
    return _validated(_read_toml(path), path)


def _read_text(path: Path) -> str:
    try:
        if path.stat().st_size > _MAX_BYTES:
            raise InputError(f"{path} is larger than the {_MAX_BYTES // 10**6} MB a case may be")
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        table = tomllib.loads(_read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from error
    version = table.get("version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"{path} has case format {version}; this release reads up to {FORMAT_VERSION}"
        )
    return table


def _validated(table: dict[str, Any], path: Path) -> Case:
    try:
        return Case.model_validate(table)
    except ValidationError as error:
        problems = [_describe(problem["loc"], problem["msg"]) for problem in error.errors()]
        raise InputError(f"{path}: {'; '.join(problems[:_ERRORS_SHOWN])}") from error


def _describe(location: tuple[int | str, ...], message: str) -> str:
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in location)
    message = message.removeprefix("Value error, ")
    return f"{key[1:]}: {message}" if key else message
