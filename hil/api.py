"""The Python interface for notebooks and scripts. docs/python.md shows it at work."""

from pathlib import Path

from hil.bench.simulation import Simulation
from hil.design.offline import design_from_recording as design_law
from hil.errors import InputError, Refusal
from hil.identify.meter import ModeReading, measure_recording
from hil.plant import Measurement, Plant
from hil.plant.outside import OutsidePlant
from hil.recordings import Recording, read_recording, write_recording
from hil.rig.rig import Rig, load_rig
from hil.studies.demo import Demo, run_demo
from hil.studies.probing import probing_test

__all__ = [
    "InputError",
    "Measurement",
    "Plant",
    "Recording",
    "Refusal",
    "design_law",
    "emulate_test",
    "estimate_modes",
    "load_rig",
    "read_recording",
    "run_rig",
    "write_recording",
]


def estimate_modes(recording: Recording) -> ModeReading:
    """The recording's modes of 0.1-2.5 Hz and its forced oscillations, as `hil modes` gives."""
    return measure_recording(recording)


def run_rig(
    rig: Rig | str | Path,
    *,
    seed: int = 1,
    plant: Plant | None = None,
    seconds: float | None = None,
) -> Demo:
    """The whole job in virtual time, as `hil demo` does it, on the rig's case or on `plant`.

    It runs until the controller has settled, or for exactly `seconds` of grid time.
    """
    seconds = None if seconds is None else _duration(seconds)
    return run_demo(_rig(rig), int(seed), plant=plant, seconds=seconds)


def emulate_test(rig: Rig | str | Path, seconds: float, *, seed: int = 1) -> Recording:
    """Record an open-loop probing test on the rig's emulated plant. It holds the rig's delays."""
    rig, seconds = _rig(rig), _duration(seconds)
    simulation = Simulation(rig, seed)
    assert not isinstance(simulation.plant, OutsidePlant)
    simulation.plant.link_delay_s = simulation.table.pmu_delay_s + simulation.table.link_delay_s
    control = rig.control
    return probing_test(simulation.plant, seconds, control.probe_rms_pu, True, control.max_swing_hz)


def _duration(seconds: float) -> float:
    if not 1 <= seconds <= 86_400:
        raise InputError(f"a test lasts from 1 s to a day, not {seconds:g} s")
    return float(seconds)


def _rig(rig: Rig | str | Path) -> Rig:
    return rig if isinstance(rig, Rig) else load_rig(rig)
