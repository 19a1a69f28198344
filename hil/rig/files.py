"""Finds a rig's file. This imports little, so that an operator's order is quick."""

from pathlib import Path

import hil
from hil.errors import InputError


def shipped_rigs() -> dict[str, Path]:
    """They are in the package once installed, and beside it in a checkout."""
    package = Path(hil.__file__).parent
    folder = package / "rigs" if (package / "rigs").is_dir() else package.parent / "rigs"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def find_rig(name_or_path: str | Path) -> Path:
    path, shipped = Path(name_or_path).expanduser(), shipped_rigs()
    if path.is_file():
        return path
    if str(name_or_path) in shipped:
        return shipped[str(name_or_path)]
    raise InputError(f"{path} is neither a rig file nor a shipped rig ({', '.join(shipped)})")
