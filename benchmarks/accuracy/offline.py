"""Whether `hil design` harms or overclaims, on the rigs of `hil study grids` and with any probe.

python -m benchmarks.accuracy.offline --seeds 60 --first-seed 1 [--case FILE ...]

Each draw gets one open-loop test of 100 to 600 s, with a probe of its own kind and size.
"""

import argparse
import os
from dataclasses import astuple, replace
from pathlib import Path
from typing import NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from numpy.random import Generator
from scipy import signal

from hil.arrays import Floats
from hil.bench.simulation import Simulation
from hil.cli.output import print_table
from hil.control.probe import multisine
from hil.design.offline import design_from_recording
from hil.errors import Refusal
from hil.plant import DivergedError, closed_loop_modes, open_loop_modes
from hil.plant.outside import OutsidePlant
from hil.recordings import Recording
from hil.studies.grids import HARM
from hil.studies.grids.draws import INTER_AREA_HZ, Draw, draw
from hil.studies.grids.scoring import lost
from hil.studies.grids.visibility import visible_modes
from hil.studies.probing import probing_test
from hil.studies.study import on_all_cores

NO_RECORD = "the test's own probe, which nothing governs, cost the grid its synchronism"
KINDS = ("multisine", "noise", "steps", "sweeps")


class Result(NamedTuple):
    """Damping is the least under 1 Hz."""

    stable: bool
    lost: float
    open: float
    closed: float
    claimed: bool
    false_claim: bool
    overstated: float
    covered: bool


def wave_of(kind: str, random: Generator, frames: int, channels: int, rate: int) -> Floats:
    if kind == "multisine":
        return multisine(channels, rate)
    noise = random.standard_normal((frames, channels))
    if kind == "noise":
        wave = signal.sosfilt(signal.butter(4, (0.15, 2), "band", fs=rate, output="sos"), noise, 0)
    elif kind == "steps":
        wave = np.sign(noise).repeat(round(0.4 * rate), axis=0)[:frames]
    else:
        periods_s = random.uniform(20, 50, channels)
        into_s = (np.arange(frames) / rate)[:, None] % periods_s
        wave = np.sin(2 * np.pi * (0.1 * into_s + into_s**2 / periods_s))
    return wave / wave.std(axis=0)


def designed(seed: int, files: tuple[Path, ...]) -> Result | str:
    return designed_on(draw(seed, files), seed)


def designed_on(drawn: Draw, seed: int) -> Result | str:
    """Or the reason for refusing."""
    rig, rate = drawn.rig, drawn.rig.grid.frames_per_s
    plant = drawn.plant(seed) or Simulation(rig, seed).plant
    random = np.random.default_rng([seed, 0x0FF])
    assert rig.plant and not isinstance(plant, OutsidePlant)
    wired = Simulation(rig, seed, plant).wired(plant.linearise())
    seconds, share = 100 * 6 ** random.random(), 5 ** -random.random()
    used = np.isin(plant.converter_names, wired.converter_names)
    wave = wave_of(KINDS[seed % len(KINDS)], random, round(seconds * rate), len(used), rate)
    try:
        test = probing_test(plant, seconds, share * rig.control.probe_rms_pu, wave=wave * used)
    except DivergedError:
        return NO_RECORD
    names = [f"{site}.{each}" for site in wired.site_names for each in ("vang", "freq")]
    names += [f"{converter}.probe" for converter in wired.converter_names]
    delay_s = rig.plant.pmu_delay_s + rig.plant.link_delay_s
    try:
        law = design_from_recording(
            Recording(test.time_s, {name: test.columns[name] for name in names}),
            delay_s=delay_s,
            limit_pu=rig.setup.goal.limits_pu[0],
            band_hz=INTER_AREA_HZ,
        )
    except Refusal as refusal:
        return str(refusal)
    without = open_loop_modes(wired)
    wired = replace(wired, b=wired.b[:, : len(law.outputs)])
    under, claim = closed_loop_modes(wired, astuple(law.controller), delay_s), law.design.claim
    closed = under.least_within(INTER_AREA_HZ)
    visible = visible_modes(wired, law.controller, delay_s).least_within(INTER_AREA_HZ)
    return Result(
        under.stable,
        lost(without, under),
        without.least_within(INTER_AREA_HZ),
        closed,
        claim.meets_target,
        claim.meets_target and visible < law.goal.target_damping - 0.02,
        (claim.least_damping or 0.0) - closed if drawn.everywhere else 0.0,
        claim.interval is not None and claim.interval[0] <= visible <= claim.interval[1],
    )


def summary(results: list[Result | str]) -> list[list[str]]:
    laws = [each for each in results if isinstance(each, Result)]
    columns = dict(zip(Result._fields, np.array(laws, float).T, strict=True))
    medians = (f"{np.median(columns[name]):.1%}" for name in ("open", "closed"))
    return [
        ["Laws accepted", f"{len(laws)} of {len(results)}"],
        ["Tests that broke the grid", f"{results.count(NO_RECORD)}"],
        ["Unstable", f"{np.sum(columns['stable'] == 0)}"],
        ["Lost over half a point", f"{np.sum(columns['lost'] > HARM)}"],
        ["The most lost", f"{columns['lost'].max():.2%}"],
        ["False claims", f"{columns['false_claim'].sum():.0f} of {columns['claimed'].sum():.0f}"],
        ["The most overstated", f"{columns['overstated'].max():.1%}"],
        ["Intervals that hold", f"{columns['covered'].sum():.0f}"],
        ["Median damping", " to ".join(medians)],
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=1)
    parser.add_argument("--case", type=Path, action="append", default=[])
    given = parser.parse_args()
    seeds = range(given.first_seed, given.first_seed + given.seeds)
    found = on_all_cores(designed, [(seed, tuple(given.case)) for seed in seeds], lambda _: None)
    print_table("hil design on rigs drawn at random", ["Test", "Result"], summary(found))
