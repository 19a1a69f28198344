"""`hil study adaptive`: the benchmark from nothing, through lost parts, and after outages.

Every damping is from the plant's own linearisation under the law that acts.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from math import inf
from statistics import mean, median

from hil.bench.virtual import VirtualRun
from hil.rig.rig import load_rig
from hil.studies.adaptive import changes, losses, outages, transfer
from hil.studies.adaptive.changes import BASE, CHANGES, TIE_53_54, TIE_60_61
from hil.studies.adaptive.course import Outcome, follow
from hil.studies.study import Case, Progress, Study, on_all_cores
from hil.view.blocks import columns, percent, section

DEFAULT_SEEDS = 5
SHIPPED_BUS = 54
RESERVES_READY_S = 30.0

USEFUL = 2.0
"""Times the damping without control."""
MOST_PROBE_PU2_S = 24.0
LEAST_WITHOUT = {"PMU": 0.07, "converter": 0.055}
LEAST_ACTING = 0.99
MOST_UNSTABLE_S, MOST_UNSTABLE_SHARE = 15.0, 1 / 500

Told = tuple[Case, str]


@dataclass
class Found:
    """On one seed."""

    outcomes: dict[str, Outcome]
    without: dict[str, list[float]] = field(default_factory=dict)
    acting: float = 0.0
    unstable_s: list[float] = field(default_factory=list)
    held: transfer.Held | None = None
    unstable_without_stabiliser_s: list[float] = field(default_factory=list)


def one_seed(first_bus: int, seed: int) -> Found:
    run = VirtualRun(changes.rig_with_converters(first_bus, 20, 42), seed)
    base = follow(run, changed=False)
    run.run(RESERVES_READY_S)
    found = Found({BASE: replace(base, fixed=base.adaptive)})
    found.outcomes |= {change: changes.after(change, run) for change in CHANGES[first_bus]}
    if first_bus == SHIPPED_BUS:
        found.without["PMU"] = losses.without_each_pmu(run)
        found.without["converter"] = losses.without_each_converter(run)
        found.acting = losses.acting_through_bursts(run, seed)
        found.unstable_s = outages.unstable_s(
            run, outages.of_lines_and_generators(), outages.WATCHED_S
        )
        found.unstable_without_stabiliser_s = outages.unstable_s(
            run, outages.of_stabilisers(), outages.WATCHED_WITHOUT_STABILISER_S
        )
        found.held = transfer.held(run, seed)
    return found


def run(seeds: range, progress: Progress) -> Study:
    arguments = [(bus, seed) for bus in CHANGES for seed in seeds]
    results = on_all_cores(one_seed, arguments, progress)
    by_bus: dict[int, list[Found]] = {}
    for (bus, _), found in zip(arguments, results, strict=True):
        by_bus.setdefault(bus, []).append(found)
    return judged(by_bus)


def judged(by_bus: dict[int, list[Found]]) -> Study:
    target = load_rig("ieee68").control.target_damping
    by_case = {
        f"{change}; converters at {bus}, 20, 42": [each.outcomes[change] for each in runs]
        for bus, runs in by_bus.items()
        for change in runs[0].outcomes
    }
    cases = [changes.summarise(name, outcomes, target) for name, outcomes in by_case.items()]
    shipped = by_bus[SHIPPED_BUS]
    told = [(case, changes.told(case)) for case in cases]
    told += [*_haste(shipped, target), *_losses(shipped), *_outages(shipped), *_transfers(shipped)]
    plots = [changes.plot(name, outcomes, target) for name, outcomes in by_case.items()]
    return Study(
        "Damping while the grid changes",
        [case for case, _ in told],
        ["Case", "Result"],
        [[case.name, text] for case, text in told],
        [section("The true modes of every run", columns(*plots))],
    )


def _haste(runs: list[Found], target: float) -> Iterator[Told]:
    starts = [each.outcomes[BASE] for each in runs]
    yield _in_time("from nothing", starts, USEFUL * starts[0].open_loop.least_damping, 120, 0.9)
    yield _in_time("from nothing", starts, target, 300, 0.9)
    energies = [each.probe_pu2_s for each in starts]
    figures = {"runs": len(runs), "probe_pu2_s": energies}
    text = f"median {median(energies):.1f} pu²·s, at most {max(energies):.1f}"
    yield Case("from nothing, the probe", median(energies) <= MOST_PROBE_PU2_S, figures), text
    for tie in (TIE_60_61, TIE_53_54):
        outcomes = [each.outcomes[tie] for each in runs]
        yield _in_time(tie, outcomes, 0.8 * target, 60, 0.75)
        yield _in_time(tie, outcomes, target, 180, 0.9)


def _in_time(
    name: str, outcomes: Sequence[Outcome], damping: float, allowed_s: float, share: float
) -> Told:
    times_s = [each.reached_s(damping) for each in outcomes]
    count, usual_s = sum(time_s <= allowed_s for time_s in times_s), median(times_s)
    figures = {"runs": len(outcomes), "in_time": count, "median_s": _finite(usual_s)}
    name = f"{name}, {percent(damping)} within {allowed_s:.0f} s"
    text = f"{count} of {len(outcomes)}" + (f"; median {usual_s:.0f} s" if usual_s < inf else "")
    return Case(name, count >= share * len(outcomes), figures), text


def _losses(runs: list[Found]) -> Iterator[Told]:
    open_loop = runs[0].outcomes[BASE].open_loop.least_damping
    for part, least in LEAST_WITHOUT.items():
        found = [damping for each in runs for damping in each.without[part]]
        held = sum(damping >= least for damping in found)
        figures = {"losses": len(found), "held": held, "least_damping_worst": min(found)}
        passed = held >= 0.9 * len(found) and min(found) >= open_loop
        text = (
            f"{held} of {len(found)} keep {percent(least)}; "
            f"median {percent(median(found))}, worst {percent(min(found))}"
        )
        yield Case(f"{losses.SWITCHED_S:g} s after losing a {part}", passed, figures), text
    acting = mean(each.acting for each in runs)
    case = Case("PMUs out in bursts", acting >= LEAST_ACTING, {"acting": acting})
    yield case, f"a law acts {acting:.2%} of the time"


def _outages(runs: list[Found]) -> Iterator[Told]:
    spans_s = [span_s for each in runs for span_s in each.unstable_s]
    yield _unstable("every single outage", spans_s, MOST_UNSTABLE_SHARE, MOST_UNSTABLE_S)
    # No law can spare a mode that its stabiliser hid, so all that is asked is that it steps down.
    spans_s = [span_s for each in runs for span_s in each.unstable_without_stabiliser_s]
    yield _unstable("every single stabiliser", spans_s, 1.0, outages.WATCHED_WITHOUT_STABILISER_S)


def _unstable(name: str, spans_s: list[float], most_share: float, most_s: float) -> Told:
    count, longest_s = sum(span_s > 0 for span_s in spans_s), max(spans_s, default=0.0)
    figures = {
        "outages": len(spans_s),
        "unstable": count,
        "longest_s": _finite(longest_s),
        "unstable_s": [_finite(span_s) for span_s in sorted(spans_s) if span_s > 0],
    }
    passed = count <= max(1, most_share * len(spans_s)) and longest_s <= most_s
    text = f"{count} of {len(spans_s)} turn unstable"
    return Case(name, passed, figures), text + f", for up to {longest_s:.0f} s" * (count > 0)


def _transfers(runs: list[Found]) -> Iterator[Told]:
    found = [each.held for each in runs if each.held]
    open_loop = max(each.open_loop for each in found)
    for name, ways in (
        ("more export", [each.with_all_pmus for each in found]),
        ("more export, then a dead PMU", [each.with_dead_pmu for each in found]),
    ):
        leasts = [way.least_damping for way in ways]
        stable, longest_s = sum(least > 0 for least in leasts), max(way.unstable_s for way in ways)
        figures = {
            "runs": len(leasts),
            "least_damping_open": open_loop,
            "least_on_the_way": leasts,
            "longest_unstable_s": _finite(longest_s),
        }
        text = (
            f"open {percent(open_loop)}; {stable} of {len(leasts)} stay stable, "
            f"{leasts.count(transfer.LOST)} lose synchronism; "
            f"on the way, median {percent(median(leasts))}, worst {percent(min(leasts))}"
        ) + f"; unstable for up to {longest_s:.0f} s" * (stable < len(leasts))
        yield Case(name, open_loop < 0 and stable == len(leasts), figures), text


def _finite(seconds: float) -> float | None:
    return seconds if seconds < inf else None
