"""Finds a case by name or path and reads it."""

import math
from functools import lru_cache
from pathlib import Path

from hil.errors import InputError
from hil.plant.case import FORMAT_VERSION, Case
from hil.plant.emulator import Emulator
from hil.plant.psse import import_case
from hil.plant.scoring import open_loop_modes
from hil.plant.settings import Pmus, Settings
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
    return _imported(path, text, dyr, read_text(dyr, _MAX_BYTES), skip_unknown)


@lru_cache(maxsize=2)
def _imported(raw: Path, raw_text: str, dyr: Path, dyr_text: str, skip_unknown: bool) -> Case:
    case = import_case(raw, raw_text, dyr, dyr_text, skip_unknown)
    if case.notes and (growth := _growth(case)):
        warning = (
            f"without those models the grid is unstable: {growth}. The real grid may not be; "
            "a linear case from your own simulator keeps every model"
        )
        return case.model_copy(update={"notes": (*case.notes, warning)})
    return case


def _growth(case: Case) -> str | None:
    """None too for a case that cannot be run, which the emulator explains when it is tried."""
    try:
        emulator = Emulator(case, Settings(pmus=Pmus(machines=(case.machines[0].name,))))
        modes = open_loop_modes(emulator.linearise())
    except InputError:
        return None
    if modes.stable:
        return None
    pole = modes.poles[modes.poles.real.argmax()]
    what = f"a swing at {abs(pole.imag) / math.tau:.2f} Hz" if pole.imag else "a drift"
    return f"{what} doubles every {math.log(2) / pole.real:.3g} s"
