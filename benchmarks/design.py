"""From 600 s of probing to the first law, with all its checks; and a closed loop at 100 sites.

The large grids are drawn by `hil.plant.generated`, with a PMU at each machine, and a converter
beside each of the six largest. Reserve laws are made later, and are not counted.
"""

import multiprocessing
import re
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import tomli_w

from benchmarks.harness import Row, best_times
from hil.api import emulate_test, load_rig
from hil.bench.simulation import Simulation, plant_settings
from hil.bench.virtual import NoJobs, NoReserves, VirtualRun
from hil.control.settings import Setup
from hil.design.designer import Designer
from hil.design.offline import record_of
from hil.design.outcome import Design
from hil.errors import Refusal
from hil.identify.fit import Fit
from hil.identify.record import Record
from hil.identify.regression import Lags, moments, regress
from hil.plant import Case, Emulator, Modes
from hil.plant.generated import SUBSTATION, generated_case
from hil.recordings import Recording
from hil.rig.rig import Rig, parse_rig
from hil.studies.probing import probing_test

TEST_S, LAGS = 600, 6
CONVERTERS, RATING_PU, OPEN_DAMPING = 6, 5.0, 0.03
BAND_HZ = (0.1, 1.0)
MOST_MIB = 1024
ACTING_S = 60


def _record(test: Recording, rig: Rig) -> Record:
    frequencies, angles, probes = (
        np.column_stack([values for name, values in test.columns.items() if name.endswith(kind)])
        for kind in (".freq", ".vang", ".probe")
    )
    speeds = frequencies / rig.grid.nominal_hz
    return record_of(test.step_s, speeds, angles, probes).last(TEST_S - 10)


def _design(record: Record, setup: Setup) -> Design:
    return Designer(Fit(record), setup.goal, setup.step_s).design()


def benchmark_rows() -> Iterator[Row]:
    from statsmodels.tsa.api import VAR  # not in the process whose memory is measured

    rig = load_rig("ieee68")
    record = _record(emulate_test(rig, TEST_S), rig)
    part = Fit(record).part
    outputs, inputs = part.outputs[part.known], part.commands[part.known]
    lagged = np.hstack([np.roll(inputs, lag, axis=0) for lag in range(1, LAGS + 1)])
    fit_s, whole_s, peer_s = best_times(
        lambda: regress(moments(outputs, inputs, Lags(LAGS, LAGS)), record.step_s),
        lambda: _design(record, rig.setup),
        lambda: VAR(outputs, lagged).fit(LAGS),
        rounds=3,
    )
    peer = f"statsmodels VAR, {LAGS} lags"
    yield Row(f"Fit {LAGS} lags to {TEST_S} s of 16 machines", peer, fit_s, peer_s, 1)
    note = "the fit, the search and all checks"
    yield Row("Identify and design, 16 machines", peer, whole_s, peer_s, 1 / 6, note)


def large_rig(sites: int) -> tuple[Rig, Case]:
    case = generated_case(np.random.default_rng(sites), sites, OPEN_DAMPING)
    largest = sorted(case.machines, key=lambda machine: -machine.mva)[:CONVERTERS]
    buses = [SUBSTATION + machine.bus for machine in largest]
    names = [machine.name for machine in case.machines]
    limits = {"mode": "power", "limit_pu": RATING_PU, "rate_limit_pu_s": 20 * RATING_PU}
    tables = {
        "version": 1,
        "grid": {"nominal_hz": int(case.nominal_hz), "frames_per_s": int(case.nominal_hz) // 2},
        "sources": {"pdc": {"url": "tcp://127.0.0.1:4712", "sites": names}},
        "converters": {
            f"VSC{bus}": {"url": f"modbus-tcp://127.0.0.1:{5020 + place}"} | limits
            for place, bus in enumerate(buses)
        },
        "control": {"armed": True, "probe_rms_pu": RATING_PU / 5, "band_hz": BAND_HZ},
        "plant": {
            "converters": [{"bus": bus, "limit_pu": RATING_PU} for bus in buses],
            "loads": {"share": 0.005},
            "pmu_delay_s": 0.06,
            "link_delay_s": 0.04,
        },
    }
    return parse_rig(tomli_w.dumps(tables), case.name), case


def _measured_design(record: Record, setup: Setup) -> tuple[Design | str, float, int]:
    """The design or its refusal, the CPU time, and this whole process's peak memory in MiB."""
    start_s = time.process_time()
    found: Design | str
    try:
        found = _design(record, setup)
    except Refusal as refusal:
        found = str(refusal)
    taken_s = time.process_time() - start_s
    (peak_kib,) = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return found, taken_s, int(peak_kib) >> 10


def _gained(before: Modes, after: Modes) -> tuple[str, bool]:
    least = [modes.least_within(BAND_HZ) for modes in (before, after)]
    text = "true damping under 1 Hz from {:.1%} to {:.1%}".format(*least)
    return text, after.stable and least[1] > least[0]


def large_row(rig: Rig, case: Case, budget_s: float) -> Row:
    plant = Emulator(case, plant_settings(rig), seed=1)
    simulation = Simulation(rig, 1, plant)
    plant.link_delay_s = delay_s = simulation.table.pmu_delay_s + simulation.table.link_delay_s
    linear = plant.linearise()
    test = probing_test(plant, TEST_S, rig.control.probe_rms_pu, True, rig.control.max_swing_hz)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as apart:
        measuring = apart.submit(_measured_design, _record(test, rig), rig.setup)
        found, taken_s, peak_mib = measuring.result()
    if isinstance(found, str):
        outcome, sound = f"refused: {found}", False
    else:
        modes = (simulation.true_modes(linear, gains, delay_s) for gains in (None, found.gains))
        outcome, sound = _gained(*modes)
    work = f"Identify and design, {len(rig.sites)} sites, {CONVERTERS} converters"
    note = f"peak {peak_mib} MiB; {outcome}"
    peer = f"a budget, with {MOST_MIB} MiB"
    return Row(work, peer, taken_s, budget_s, 1, note, sound and peak_mib < MOST_MIB)


def closed_loop_row(rig: Rig, case: Case) -> Row:
    """The controller probes, designs and installs its first law, which then acts for a while."""
    run = VirtualRun(rig, seed=1, plant=Emulator(case, plant_settings(rig), seed=1))
    run.tampering, start_s = NoReserves(), time.process_time()
    before = run.true_modes(closed=False)
    while not run.controller.acting and run.time_s < TEST_S:
        run.run(1.0)
    run.tampering, law_s = NoJobs(), run.time_s
    run.run(ACTING_S)
    taken_s = time.process_time() - start_s
    outcome, sound = _gained(before, run.true_modes())
    acts = run.controller.acting is not None
    note = f"first law after {law_s:.0f} s; {outcome}" if acts else "no law acts"
    work = f"Closed loop in virtual time, {len(rig.sites)} sites"
    return Row(work, "the grid's own time", taken_s, run.time_s, 1, note, sound and acts)


def rows() -> Iterator[Row]:
    yield from benchmark_rows()
    yield large_row(*large_rig(50), budget_s=3.0)
    largest = large_rig(100)
    yield large_row(*largest, budget_s=10.0)
    yield closed_loop_row(*largest)
