"""The paper's experiments with both methods. Every score is from the plant's own linearisation."""

from operator import call
from typing import Any, NamedTuple

from hil.rig.rig import Rig
from hil.studies.paper import cases, plots
from hil.studies.paper.as_written import (
    PAPERS_PERCENT,
    Trial,
    from_exact_covariances,
    from_windows,
)
from hil.studies.paper.grids import BENCHMARK, CLASSICAL, MACHINES, THIRD_ORDER
from hil.studies.paper.running import Outcome, field_rig, settle
from hil.studies.study import Case, Progress, Study, on_all_cores
from hil.view.blocks import Html, paragraph, section, table

DEFAULT_SEEDS = 3


class Unguarded(NamedTuple):
    grid: str
    white: bool
    percents: tuple[int, ...]


class Running(NamedTuple):
    name: str
    rig: Rig
    criterion: str
    disturb: bool = False


UNGUARDED = (
    Unguarded(CLASSICAL, True, (PAPERS_PERCENT, 100, 500)),
    Unguarded(THIRD_ORDER, True, (PAPERS_PERCENT, 500)),
    Unguarded(CLASSICAL, False, (PAPERS_PERCENT, 500)),
    Unguarded(BENCHMARK, False, (PAPERS_PERCENT, 500)),
)

SHORTFALL = (
    "The paper's algebra is exact: from exact covariances it recovers A and B, and modal LQR then "
    "brings the inter-area modes to the target in its model. The true grid, which also has the "
    "converters' lag, ends just under it. With finite windows the recipe falls well short.",
    "B is the difference of two estimates, divided by the change of gain. A change of 10 % moves "
    "the state matrix far less than 300 s of data can resolve, so the estimate of B is noise. Its "
    "error falls only in proportion to the change. M⁻¹D inherits that error times K1.",
    "One lag is right only if every state is measured and the noise is white. Machine fluxes, "
    "voltage regulators and loads with memory each bias it, and more data does not remove a bias.",
)


def run(seeds: range, progress: Progress) -> Study:
    running = _running()
    work: list[tuple[Any, ...]] = []
    work += [(settle, each.rig, seed, each.disturb) for each in running for seed in seeds]
    work += [(from_windows, *each, seed) for each in UNGUARDED for seed in seeds]
    results = iter(on_all_cores(call, work, progress))
    outcomes, trials = ([[next(results) for _ in seeds] for _ in of] for of in (running, UNGUARDED))
    parts = _exact_parts()
    for setting, by_seed in zip(UNGUARDED, trials, strict=True):
        parts += _unguarded_parts(setting, by_seed)
    parts += map(_running_part, running, outcomes)
    found = [case for case, _ in parts]
    return Study(
        "The paper's experiments",
        found,
        cases.HEADER,
        [cases.row(case) for case in found],
        [
            section("Criteria", table(["Criterion", "Passed if"], cases.CRITERIA.items())),
            section("Where the recipe falls short", *map(paragraph, SHORTFALL)),
            *(section(case.name, *blocks) for case, blocks in parts if blocks),
        ],
    )


def _running() -> list[Running]:
    settings = [*((grid, grid, False) for grid in MACHINES), (f"{BENCHMARK}, K2", BENCHMARK, True)]
    paper = [
        Running(f"method paper: {name}", field_rig(grid, "paper", reactive), cases.HARMLESS)
        for name, grid, reactive in settings
    ]
    default = [
        Running(f"default method: {name}", field_rig(grid, "multilag", reactive), cases.DAMPS, True)
        for name, grid, reactive in settings
    ]
    return [*paper, *default]


Part = tuple[Case, list[Html]]
"""A case, and the plots of its first run."""


def _exact_parts() -> list[Part]:
    active, both = from_exact_covariances(reactive=False), from_exact_covariances(reactive=True)
    name = f"exact covariances: {CLASSICAL}"
    return [
        (cases.exact_case(name, active), [*plots.matrices(active), plots.eigenvalues(active)]),
        (cases.exact_case(f"{name}, K2", both), plots.matrices(both)[-1:]),
    ]


def _unguarded_parts(setting: Unguarded, by_seed: list[list[Trial]]) -> list[Part]:
    loads, parts = "white noise" if setting.white else "real loads", []
    for percent, trials in zip(setting.percents, zip(*by_seed, strict=True), strict=True):
        recovery = trials[0].recovery
        blocks = [*plots.matrices(recovery), plots.eigenvalues(recovery)]
        if percent == PAPERS_PERCENT:
            blocks += plots.disturbances(trials[0].responses)
        else:
            blocks = blocks[-2:]
        name = f"unguarded: {setting.grid}, {loads}, α {percent}"
        parts.append((cases.unguarded_case(name, trials), blocks))
    return parts


def _running_part(setting: Running, outcomes: list[Outcome]) -> Part:
    first = outcomes[0]
    blocks = [table(["Run", "The controller's last word"], _last_words(outcomes))]
    if first.status.design:
        blocks += [plots.modes(first), *plots.disturbances(first.responses)]
    return cases.running_case(setting.name, outcomes, setting.criterion), blocks


def _last_words(outcomes: list[Outcome]) -> list[tuple[int, str]]:
    return [(number, each.status.activity) for number, each in enumerate(outcomes, 1)]
