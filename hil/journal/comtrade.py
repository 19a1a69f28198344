"""An incident as COMTRADE (IEEE C37.111-1999, ASCII), which every fault viewer opens."""

import re
import unicodedata
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hil.arrays import Floats
from hil.journal import Run
from hil.journal.incidents import Incident

_FULL_SCALE = 99_998
_MISSING = 99_999


class _Analog(NamedTuple):
    name: str
    unit: str
    values: Floats


def write_comtrade(run: Run, incident: Incident, path: Path) -> None:
    """Write the .cfg at `path`, and the .dat beside it. Lost frames are missing values."""
    setup, rows = run.setup, incident.rows
    places = incident.places(setup)
    count, analogs = places[-1] + 1, _analogs(run, incident)
    digitals = {"output on": rows["level"] > 0, "test signal on": rows["probing"]}
    data = np.full((count, 2 + len(analogs) + len(digitals)), _MISSING)
    data[:, 0], data[:, 1] = np.arange(count) + 1, np.rint(1e6 * setup.step_s * np.arange(count))
    lines = [
        f"{_field(run.rig_name)},wadc-hil,1999",
        f"{len(analogs) + len(digitals)},{len(analogs)}A,{len(digitals)}D",
    ]
    for number, (name, unit, values) in enumerate(analogs, 1):
        known = np.isfinite(values)
        low, high = (values[known].min(), values[known].max()) if known.any() else (0.0, 0.0)
        offset, scale = (low + high) / 2, (high - low) / (2 * _FULL_SCALE) or 1.0
        data[places[known], 1 + number] = np.rint((values[known] - offset) / scale)
        lines.append(
            f"{number},{name},,,{unit},{scale:.12G},{offset:.12G},0,"
            f"{-_FULL_SCALE},{_FULL_SCALE},1,1,P"
        )
    for number, (name, states) in enumerate(digitals.items(), 1):
        column = 1 + len(analogs) + number
        data[:, column] = 0
        data[places, column] = states
        lines.append(f"{number},{name},,,0")
    lines += [f"{setup.nominal_hz:g}", "1", f"{setup.frames_per_s},{count}"]
    lines += [_stamp(rows["time_s"][0]), _stamp(incident.time_s), "ASCII", "1"]
    path.write_text("\n".join(lines) + "\n", encoding="ascii", newline="\r\n")
    with path.with_suffix(".dat").open("wb") as file:
        np.savetxt(file, data, "%d", ",", "\r\n")
    causes = "".join(f"{_stamp(each.time_s)} UTC  {each.text}\n" for each in incident.causes)
    path.with_suffix(".hdr").write_text(causes, encoding="utf-8", newline="\r\n")


def _analogs(run: Run, incident: Incident) -> list[_Analog]:
    """Named as a native recording's columns are, so that `hil modes` reads them back."""
    rows, goal, base_mva, analogs = incident.rows, run.setup.goal, run.base_mva, []
    for at, site in enumerate(_distinct(goal.sites)):
        analogs += [
            _Analog(f"{site}.vmag", "V", rows["magnitude"][:, at]),
            _Analog(f"{site}.vang", "rad", rows["angle_rad"][:, at]),
            _Analog(f"{site}.freq", "Hz", rows["frequency_hz"][:, at]),
        ]
    for at, name in enumerate(_distinct(goal.converters)):
        analogs.append(_Analog(f"{name}.power", "MW", base_mva * rows["power_pu"][:, at]))
        if goal.use_reactive:
            reactive = base_mva * rows["reactive_pu"][:, at]
            analogs.append(_Analog(f"{name}.reactive", "Mvar", reactive))
    return [each._replace(values=each.values.astype(float)) for each in analogs]


def _distinct(names: tuple[str, ...]) -> list[str]:
    fields = [_field(name) for name in names]
    return [f"{f} {at + 1}" if fields.count(f) > 1 else f for at, f in enumerate(fields)]


def _field(name: str) -> str:
    """The format has only ASCII, no quoting, and 64 characters for a channel's name."""
    bare = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    return re.sub(r"[^ -~]|,", "_", bare)[:50].strip()


def _stamp(time_s: float) -> str:
    return f"{datetime.fromtimestamp(time_s, UTC):%d/%m/%Y,%H:%M:%S.%f}"
