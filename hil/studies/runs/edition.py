"""What a run's result depends on besides its arguments."""

import hashlib
import sys
from collections.abc import Iterable
from functools import cache
from pathlib import Path

import numpy
import scipy

import firmware_bridge
import hil
from hil.rig.files import shipped_rigs


@cache
def edition() -> dict[str, str]:
    """Equal on machines with the same installation, whether from a wheel or a checkout."""
    sources = [*_files("*.py"), *_files("*.toml"), *shipped_rigs().values()]
    return {
        "wadc-hil": f"{hil.__version__} (source {_digest(sources)})",
        "Python": "{}.{}".format(*sys.version_info),
        "NumPy": numpy.__version__,
        "SciPy": scipy.__version__,
    }


@cache
def build() -> str:
    """The compiled C, which differs from machine to machine even for the same source."""
    return _digest(_files("*.so"))


def _files(pattern: str) -> list[Path]:
    folders = (Path(package.__file__ or "").parent for package in (hil, firmware_bridge))
    return [path for folder in folders for path in folder.rglob(pattern)]


def _digest(paths: Iterable[Path]) -> str:
    each = {hashlib.sha256(path.name.encode() + path.read_bytes()).digest() for path in paths}
    return hashlib.sha256(b"".join(sorted(each))).hexdigest()[:16]
