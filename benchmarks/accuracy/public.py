"""The controller and `hil design` on public grids, with the rigs on which they are hardest.

python -m benchmarks.accuracy.public FOLDER --seeds 3 --first-seed 1

FOLDER holds two_area.npz and wecc179.npz, as examples/andes_export.py makes them of ANDES's
cases, and the rigs nordic44.toml and wecc240.toml with their PSS/E files.
"""

import argparse
import os
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import tomli_w

from benchmarks.accuracy.offline import Result, designed_on, summary
from hil.cli.output import print_table
from hil.plant.linear_case import load_linear_case
from hil.rig.rig import load_rig, parse_rig
from hil.studies.grids import judged
from hil.studies.grids.draws import INTER_AREA_HZ, Draw
from hil.studies.grids.scoring import Score, score
from hil.studies.study import on_all_cores

WHOLE_HZ = (0.1, 2.5)
LINEAR = {
    # The case, the sites' initial, every which of them, converters, their rating and the band.
    "two_area": ("two_area", "G", 1, 3, 1.0, WHOLE_HZ),
    "wecc179, terminals": ("wecc179", "G", 1, 6, 3.0, INTER_AREA_HZ),
    "wecc179, buses": ("wecc179", "N", 1, 3, 3.0, INTER_AREA_HZ),
    "wecc179, buses, all modes": ("wecc179", "N", 1, 3, 3.0, WHOLE_HZ),
    "wecc179, a third": ("wecc179", "G", 3, 3, 10.0, INTER_AREA_HZ),
}
RIGS = {"nordic44": True, "wecc240": False}
"""Whether there is a PMU at every power station."""


def rig_on(name: str, folder: Path) -> Draw:
    if name in RIGS:
        rig = load_rig(str(folder / f"{name}.toml"))
        return Draw(rig, None, len(rig.sites), RIGS[name])
    stem, initial, stride, count, rating_pu, band_hz = LINEAR[name]
    case = load_linear_case(folder / f"{stem}.npz")
    sites = [site for site in case.sites if site.startswith(initial)]
    tables = {
        "version": 1,
        "grid": {"nominal_hz": 60, "frames_per_s": 30},
        "sources": {"pdc": {"url": "tcp://127.0.0.1:4712", "sites": sites[::stride]}},
        "converters": {
            converter: {"url": f"modbus-tcp://127.0.0.1:{5020 + k}", "mode": "power"}
            | {"limit_pu": rating_pu, "rate_limit_pu_s": 20 * rating_pu}
            for k, converter in enumerate(case.converters[:count])
        },
        "control": {"armed": True, "probe_rms_pu": rating_pu / 5, "band_hz": band_hz},
        "plant": {"pmu_delay_s": 0.06, "link_delay_s": 0.04},
    }
    return Draw(parse_rig(tomli_w.dumps(tables), name), case, len(sites), stride == 1)


def tried(name: str, folder: Path, seed: int) -> tuple[Score, Result | str]:
    drawn = rig_on(name, folder)
    return score(drawn, seed), designed_on(drawn, seed)


def row(run: Score) -> list[str]:
    said = " to ".join(f"{end:.1%}" for end in run.interval or ()) + ", met" * run.claimed
    dampings = run.open, run.closed, run.visible, run.ours_on_truth, run.fielded
    return [run.grid, str(run.seed), *(f"{each:.1%}" for each in dampings), said]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=1)
    given = parser.parse_args()
    seeds = range(given.first_seed, given.first_seed + given.seeds)
    runs = [(name, given.folder, seed) for name in [*RIGS, *LINEAR] for seed in seeds]
    scores, designs = zip(*on_all_cores(tried, runs, lambda _: None), strict=True)
    header = ["Rig", "Seed", "Open", "Reached", "Visible", "Best", "Fielded", "Said"]
    print_table("The controller", header, [row(each) for each in scores])
    print_table("In all", *judged(list(scores)).table())
    print_table("hil design", ["Test", "Result"], summary(list(designs)))
