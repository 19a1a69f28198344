"""The emulator against TOPS, each stepping its own 68-bus case by one PMU frame."""

from collections.abc import Callable

import numpy as np
from tops.dynamic import PowerSystemModel
from tops.ps_models import ieee68
from tops.solvers import ModifiedEulerDAE

from benchmarks.harness import Row, best_times
from hil.plant import Emulator, Settings, load_case

FRAME_S = 0.02


def rows() -> list[Row]:
    emulator = Emulator(load_case("ieee68"), Settings(link_delay_s=0.1))
    power_pu = np.full(len(emulator.converter_names), 0.01)
    ours_s, peer_s = best_times(lambda: emulator.step(power_pu), _tops_step(), batch_s=0.03)
    note = f"{FRAME_S / ours_s:.0f} times real time, with load noise, PMUs and converters"
    sound = bool(abs(emulator.measure().frequency_hz - 60).max() < 0.2)
    return [Row("Emulator, 68-bus benchmark, one frame", "TOPS", ours_s, peer_s, 10, note, sound)]


def _tops_step() -> Callable[[], object]:
    """One step a frame of TOPS's usual solver. Its case ships with no controls, so it gets some."""
    data = ieee68.load()
    # TOPS divides by each load.
    data["loads"] = [load for load in data["loads"] if load[2] or load[3]]
    machines = [row[0] for row in data["generators"]["GEN"][1:]]
    exciters = [[f"AVR{name}", name, 100, 1.0, 10.0, 0.1, -10, 10] for name in machines[:12]]
    columns = ["name", "gen", "K", "T_a", "T_b", "T_e", "E_min", "E_max"]
    data["avr"] = {"SEXS": [columns, *exciters]}
    system = PowerSystemModel(model=data)
    system.init_dyn_sim()
    solver = ModifiedEulerDAE(
        system.state_derivatives, system.solve_algebraic, 0, system.x0, np.inf, max_step=FRAME_S
    )
    return solver.step
