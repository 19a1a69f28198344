"""`hil study grids`: harm, false claims and damping on rigs drawn at random."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from statistics import median
from typing import Any

from hil.studies.grids.draws import any_case
from hil.studies.grids.scoring import Score, score_seed
from hil.studies.study import Case, Progress, Study, on_all_cores
from hil.view.blocks import Html, percent, section, table

DEFAULT_SEEDS = 20
HARM, GRAVE_HARM = 0.005, 0.02
MOST_OVERSTATED = 0.03
COVERAGE = (0.90, 0.99)
LEAST_SHARE_OF_BEST = 0.75


def run(seeds: Sequence[int], progress: Progress, cases: Sequence[Path] = ()) -> Study:
    for path in cases:
        any_case(path)
    return judged(on_all_cores(score_seed, [(seed, tuple(cases)) for seed in seeds], progress))


def judged(scores: list[Score]) -> Study:
    runs = len(scores)
    diverged, unstable = (sum(not getattr(s, key) for s in scores) for key in ("in_step", "stable"))
    harmed, most_lost = sum(s.most_lost > HARM for s in scores), max(s.most_lost for s in scores)
    claims, false = sum(s.claimed for s in scores), sum(s.false_claim for s in scores)
    overstated = max(s.overstated for s in scores)
    covered = [s.covered for s in scores if s.covered is not None]
    # A sample is allowed one run's worth either way, since a small one cannot hit the range.
    low, high = (share * len(covered) for share in COVERAGE)
    share = median(s.share_of_best for s in scores)
    ours, fielded = (median(getattr(s, key) for s in scores) for key in ("closed", "fielded"))
    found: list[tuple[str, bool, str, dict[str, Any]]] = [
        (
            "stability",
            not diverged and not unstable,
            f"{diverged} lost synchronism, {unstable} had an unstable law",
            {"lost_synchronism": diverged, "unstable": unstable},
        ),
        (
            "harm",
            harmed <= max(1, runs // 60) and most_lost < GRAVE_HARM,
            f"{harmed} lost over half a point; the most was {100 * most_lost:.2f}",
            {"harmed": harmed, "most_lost": most_lost},
        ),
        (
            "claims",
            not false and overstated <= MOST_OVERSTATED,
            f"{false} false of {claims}; at most {100 * overstated:.1f} points over the truth",
            {"claims": claims, "false_claims": false, "most_overstated": overstated},
        ),
        (
            "intervals",
            low - 1 < sum(covered) < high + 1,
            f"{sum(covered)} of {len(covered)} hold the truth",
            {"intervals": len(covered), "covered": sum(covered)},
        ),
        (
            "damping",
            share >= LEAST_SHARE_OF_BEST and ours > fielded,
            f"median {percent(ours)}, fielded {percent(fielded)}; {share:.0%} of the best",
            {"median": ours, "median_fielded": fielded, "median_share_of_best": share},
        ),
    ]
    cases = [Case(name, passed, {"runs": runs} | figures) for name, passed, _, figures in found]
    cases[-1].figures["draws"] = [asdict(score) for score in scores]
    rows = [[name, text] for name, _, text, _ in found]
    return Study(f"{runs} rigs drawn at random", cases, ["Test", "Result"], rows, [_draws(scores)])


def _draws(scores: list[Score]) -> Html:
    header = ["Seed", "Grid", "PMUs", "Converters", "Without control", "Reached", "Claimed"]
    rows = (
        [
            str(s.seed),
            s.grid,
            f"{s.sites} of {s.machines}",
            str(s.converters),
            *map(percent, (s.open, s.closed)),
            "–" if s.claimed_least is None else percent(s.claimed_least) + ", met" * s.claimed,
            *map(percent, (s.ours_on_truth, s.fielded)),
        ]
        for s in scores
    )
    return section("The draws", table([*header, "Our law on the true model", "Fielded law"], rows))
