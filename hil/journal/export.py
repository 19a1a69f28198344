"""A run's data in forms that other tools read: a native recording, JSON and MATLAB's .mat."""

import json
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.io import savemat

from hil.control.settings import Setup
from hil.design.law import channel_names, exported_law
from hil.design.outcome import Design
from hil.journal import Run
from hil.journal.reader import Progress
from hil.recordings import RecordingWriter

DESIGNS_FORMAT = "wadc-hil designs"
DESIGNS_VERSION = 1

_QUANTITIES = {"vmag": "magnitude", "vang": "angle_rad", "freq": "frequency_hz"}


class Designed(NamedTuple):
    time_s: float
    design: Design
    installed: bool
    """Its gains are the last that the converters confirmed."""
    used_s: float | None
    """When they last took them, if they ever did."""
    origin: str | None
    """Where it came from, unless it was made in this run."""


def designs_of(run: Run) -> list[Designed]:
    """In the order they were made. One taken over from an earlier run or a file comes first."""
    made = [(entry.time_s, entry.value, entry.subject or None) for entry in run.records("design")]
    if run.offered:
        made.insert(0, (0.0, run.offered.design, "an earlier run"))
    updates = [(e.value.activate_s, e.value.gains.matrix(True)) for e in run.records("installed")]
    designs = []
    for time_s, design, origin in made:
        gains = design.gains.matrix(True)
        used_s = max((at_s for at_s, k in updates if np.array_equal(gains, k)), default=None)
        installed = bool(updates) and np.array_equal(gains, updates[-1][1])
        designs.append(Designed(time_s or run.origin_s or 0.0, design, installed, used_s, origin))
    return designs


def write_frames(
    run: Run,
    path: Path,
    span_s: tuple[float, float] = (0.0, math.inf),
    progress: Progress | None = None,
) -> int:
    """Write the samples whose time since the run's first lies in the span. Gives their count.

    NAME.probe is all the active power that was commanded: law and probe, after the limits.
    """
    setup, count = run.setup, 0
    names = [f"{site}.{quantity}" for site in setup.sites for quantity in _QUANTITIES]
    names += [f"{converter.name}.probe" for converter in setup.converters]
    with RecordingWriter(path, names) as writer:
        for stretch in run.stretches(progress):
            elapsed_s = stretch.samples["time_s"] - (run.origin_s or 0.0)
            wanted = (elapsed_s >= span_s[0]) & (elapsed_s <= span_s[1])
            samples, own = stretch.samples[wanted], stretch.answers[wanted]
            measured = np.stack([samples[field] for field in _QUANTITIES.values()], axis=2)
            for time_s, values, command in zip(samples["time_s"], measured, own, strict=True):
                writer.write(time_s, np.append(values, command["power_pu"]))
            count += len(samples)
    return count


def write_designs(run: Run, json_path: Path, mat_path: Path) -> int:
    """Write the same tree to both files. Gives the number of designs."""
    setup = run.setup
    designs = [_design_tree(designed, setup) for designed in designs_of(run)]
    tree = {
        "format": DESIGNS_FORMAT,
        "version": DESIGNS_VERSION,
        "rig": run.rig_name,
        "run": run.number,
        "sites": setup.goal.sites,
        "converters": setup.goal.converters,
        "designs": designs,
    }
    json_path.write_text(json.dumps(_for_json(tree), allow_nan=False) + "\n", encoding="utf-8")
    savemat(mat_path, _for_matlab(tree), do_compression=True)
    return len(designs)


def _design_tree(designed: Designed, setup: Setup) -> dict[str, Any]:
    design, gains = designed.design, designed.design.gains
    modes = [(m.frequency_hz, m.damping_ratio, m.damping_interval) for m in design.modes]
    keys = ("frequency_hz", "damping_ratio", "damping_interval")
    signals = [f"{site}.{signal}" for signal in ("speed", "angle") for site in setup.sites]
    converters = setup.goal.converters
    model = {"inputs": [], "outputs": [], **vars(design.model)}  # a law from a file has none
    if design.model.B.size:
        channels = channel_names(converters)[: design.model.B.shape[1]]
        model |= {"inputs": channels, "outputs": signals}
    return {
        "time_s": designed.time_s,
        "installed": designed.installed,
        "gains": {"speed": gains.speed, "angle": gains.angle, "reactive": gains.reactive},
        "controller": exported_law(gains, setup.sites, converters, setup.step_s, setup.nominal_hz),
        "model": model,
        "modes": [dict(zip(keys, mode, strict=True)) for mode in modes],
        "margins": vars(design.margins),
        "power_rms_pu": [design.power_rms_pu.get(name, math.nan) for name in converters],
        "loop_delay_s": design.loop_delay_s,
        "shortfall": design.shortfall or "",
    }


def _for_json(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _for_json(each) for key, each in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_for_json(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _for_matlab(value: Any) -> Any:
    """Dictionaries become structs, and lists of anything but numbers cell arrays."""
    if isinstance(value, dict):
        return {key: _for_matlab(each) for key, each in value.items()}
    if isinstance(value, list | tuple) and not (value and isinstance(value[0], float)):
        return np.array([_for_matlab(each) for each in value], dtype=object)
    return math.nan if value is None else value
