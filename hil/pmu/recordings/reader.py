"""Read recordings onto one time grid."""

import csv
import gzip
import os
from collections.abc import Callable
from pathlib import Path

import numpy as np

from hil.pmu.recordings.recording import Recording, simplest_step

_FIELD = {"CurrentMag": "imag", "CurrentAng": "iang", "VoltageMag": "vmag", "VoltageAng": "vang"}


def read_recording(
    *paths: str | os.PathLike[str],
    progress: Callable[[float], None] | None = None,
    **options: object,
) -> Recording:
    """Read a native CSV or a terminal export."""
    data = Path(paths[0]).read_bytes()
    text = (gzip.decompress(data) if data[:2] == b"\x1f\x8b" else data).decode("utf-8-sig")
    header, *rows = csv.reader(text.splitlines())
    cells = dict(zip(header, zip(*rows, strict=True), strict=True))
    if "TermID" in cells:
        time_s = np.array(cells["Timestamp"], "datetime64[ms]").astype(float) / 1e3
        columns = {f"1.{new}": np.array(cells[old], float) for old, new in _FIELD.items()}
        columns |= {name: np.radians(columns[name]) for name in ("1.vang", "1.iang")}
        columns["1.freq"] = np.array(cells["Frequency"], float)
    else:
        columns = {name: np.array([float(c or "nan") for c in cells[name]]) for name in header}
        time_s = columns.pop("time")
    step = float(simplest_step(float(np.median(np.diff(time_s))), 5e-4))
    slots = np.rint((time_s - time_s[0]) / step).astype(int)
    gridded = {name: np.full(slots[-1] + 1, np.nan) for name in columns}
    for name, values in columns.items():
        gridded[name][slots] = values
    return Recording(time_s[0] + step * np.arange(slots[-1] + 1), gridded)
