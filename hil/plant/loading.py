"""Finds a case by name or path and reads it."""

from pathlib import Path

from hil.errors import InputError
from hil.plant.case import FORMAT_VERSION, Case
from hil.plant.psse import import_case
from hil.tables import parse_tables, read_text

_SHIPPED = Path(__file__).parent / "cases"
_MAX_BYTES = 20_000_000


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
    text = read_text(path, _MAX_BYTES)
    if path.suffix.lower() != ".raw" and dyr is None:
        return parse_tables(Case, text, str(path), FORMAT_VERSION)
    dyr = Path(dyr or path.with_suffix(".DYR" if path.suffix.isupper() else ".dyr"))
    return import_case(path, text, dyr, read_text(dyr, _MAX_BYTES), skip_unknown)
