"""Finds a case by name or path and reads it."""

import codecs
import tomllib
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from hil.errors import InputError
from hil.plant.case import FORMAT_VERSION, Case
from hil.plant.psse import case_table

_SHIPPED = Path(__file__).parent / "cases"
_MAX_BYTES = 20_000_000
_ERRORS_SHOWN = 5


def shipped_cases() -> list[str]:
    return sorted(path.stem for path in _SHIPPED.glob("*.toml"))


def load_case(
    name_or_path: str | Path, dyr: str | Path | None = None, skip_unknown: bool = False
) -> Case:
    """Read a shipped case by its name, a TOML case file, or a PSS/E .raw file.

    A raw file's dynamics come from `dyr`, by default the .dyr file of the same name. Models that
    the emulator lacks are refused, or with `skip_unknown` left out and named in `Case.notes`.
    """
    shipped = name_or_path in shipped_cases()
    path = _SHIPPED / f"{name_or_path}.toml" if shipped else Path(name_or_path)
    if not path.is_file():
        names = ", ".join(shipped_cases())
        raise InputError(f"{path} is neither a case file nor a shipped case ({names})")
    if path.suffix.lower() != ".raw" and dyr is None:
        return _validated(_read_toml(path), str(path))
    dyr = Path(dyr or path.with_suffix(".DYR" if path.suffix.isupper() else ".dyr"))
    table = case_table(path, _read_text(path), dyr, _read_text(dyr), skip_unknown)
    return _validated(table, f"{path} with {dyr.name}")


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


def _validated(table: dict[str, Any], origin: str) -> Case:
    try:
        return Case.model_validate(table)
    except ValidationError as error:
        problems = [_describe(table, found["loc"], found["msg"]) for found in error.errors()]
        raise InputError(f"{origin}: {'; '.join(problems[:_ERRORS_SHOWN])}") from error


def _describe(table: dict[str, Any], location: tuple[int | str, ...], message: str) -> str:
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in location)[1:]
    match location:
        case ("machines", int(row), _, *_) if "name" in table["machines"][row]:
            key += f" (machine {table['machines'][row]['name']})"
    message = message.removeprefix("Value error, ")
    return f"{key}: {message}" if key else message
