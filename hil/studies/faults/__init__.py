"""Breaks PMUs, links, converters, processes and the grid, in closed loop.

Each bench is brought to its state once a seed, and every fault starts from a copy of it. The data
pass through real C37.118 frames, the register map and the firmware's C. See docs/safety.md.
"""

from collections.abc import Sequence

from hil.studies.faults.cases import BENCHES, FAULTS
from hil.studies.faults.catalogue import Fault
from hil.studies.faults.checks import Outcome, try_fault, twin_of
from hil.studies.faults.trial import Trace
from hil.studies.study import Case, Progress, Study, on_all_cores
from hil.view import charts
from hil.view.blocks import Html, columns, percent, section, table

DEFAULT_SEEDS = 1
HEADER = [
    "Fault",
    "Must",
    "Peak",
    "From injection",
    "From visible",
    "Least damping",
    "Damping after",
    "Failures",
]


def on_bench(bench: str, seed: int) -> dict[str, Outcome]:
    run = BENCHES[bench].prepared(seed)
    twin = twin_of(run)
    faults = (fault for fault in FAULTS if fault.bench == bench)
    return {fault.name: try_fault(fault, run, twin, seed) for fault in faults}


def run(seeds: range, progress: Progress) -> Study:
    arguments = [(bench, seed) for bench in BENCHES for seed in seeds]
    outcomes: dict[str, list[Outcome]] = {fault.name: [] for fault in FAULTS}
    for found in on_all_cores(on_bench, arguments, progress):
        for name, outcome in found.items():
            outcomes[name].append(outcome)
    cases = [summarise(fault, outcomes[fault.name]) for fault in FAULTS]
    reasons = [[case.name, case.figures["reason"]] for case in cases]
    plots = [
        columns(*_plots(name, each[0].trace)) for name, each in outcomes.items() if each[0].trace
    ]
    return Study(
        "Faults in closed loop",
        cases,
        HEADER,
        [row(case) for case in cases],
        [
            section("What the journal says", table(["Fault", "Event"], reasons)),
            section("Some of the faults, each injected into a swing at 0 s", *plots),
        ],
    )


def summarise(fault: Fault, outcomes: Sequence[Outcome]) -> Case:
    """Each figure is the worst over the seeds."""

    def known(name: str) -> list[float]:
        return [value for each in outcomes if (value := getattr(each, name)) is not None]

    failures = [failure for each in outcomes for failure in each.failures]
    figures = {
        "runs": len(outcomes),
        "must": str(fault.expect),
        "failures": list(dict.fromkeys(failures)),
        "reason": outcomes[0].reason,
        "peak_pu": max(known("peak_pu"), default=None),
        "withdrawal_after_injection_s": max(known("after_injection_s"), default=None),
        "withdrawal_after_visible_s": max(known("after_visible_s"), default=None),
        "least_damping_meanwhile": min(known("least_damping"), default=None),
        "least_damping_after": min(known("damping"), default=None),
        "damping_shown_s": min(known("shown_s"), default=None),
        "damping_outside_interval_s": max(known("misshown_s"), default=None),
        "tripped": sum(each.tripped for each in outcomes),
        "identified_again": sum(each.identified_again for each in outcomes),
    }
    return Case(fault.name, not failures, figures)


def row(case: Case) -> list[str]:
    def shown(key: str, form: str) -> str:
        return "–" if case.figures[key] is None else form.format(case.figures[key])

    dampings = (case.figures[f"least_damping_{when}"] for when in ("meanwhile", "after"))
    return [
        case.name,
        case.figures["must"],
        shown("peak_pu", "{:.2f} pu"),
        shown("withdrawal_after_injection_s", "{:.2f} s"),
        shown("withdrawal_after_visible_s", "{:.2f} s"),
        *("–" if damping is None else percent(damping) for damping in dampings),
        "; ".join(case.figures["failures"]),
    ]


def _plots(name: str, trace: Trace) -> list[Html]:
    time_s = trace.time_s
    first = [
        charts.Line("The law at full level", time_s, trace.law_pu[:, 0], charts.GUIDE),
        charts.Line("Output", time_s, trace.power_pu[:, 0], charts.AFTER),
    ]
    swing = [charts.Line("G1 less G4", time_s, 1000 * trace.swing_hz)]
    return [
        charts.chart(f"{name}: the first converter", charts.lines(first, "Time (s)", "Power (pu)")),
        charts.chart(f"{name}: the grid", charts.lines(swing, "Time (s)", "Frequency (mHz)")),
    ]
