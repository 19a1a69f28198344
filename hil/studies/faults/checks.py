"""Runs one fault, and judges it by the firmware's output, the true plant and the journal's file."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy.ndimage import maximum_filter1d

from hil.bench.virtual import EPOCH_S, VirtualRun
from hil.control.messages import Event, State
from hil.journal import Journal, JournalReader
from hil.plant import DivergedError
from hil.studies.faults.audit import acting_modes
from hil.studies.faults.catalogue import Expect, Fault
from hil.studies.faults.trial import Trace, Trial

WITHDRAW_WITHIN_S = 0.2
ZERO_WITHIN_S = 1.0
RESERVE_WITHIN_S = 2.0
STEP_DOWN_WITHIN_S = 15.0
FADE_S = 0.25
"""No output may change by its whole size faster than this, beyond what the law itself does."""
TWIN_S = 4.0
"""How long the output is compared with that of a run without the fault."""
UNMOVED_SHARE = 0.1
SURGE = 1.25
PLOTTED_S = 20.0

_UNCHANGED = (Expect.UNMOVED, Expect.CARRIES_ON, Expect.STANDS_IN)
_STAYING_IN = (*_UNCHANGED, Expect.FOLLOWS, Expect.HOLDS_UP)
_WITHDRAWING = (Expect.RECOVERS, Expect.STAYS_OUT)
_SINGLE_PRECISION = 1 + 1e-5


@dataclass
class Outcome:
    failures: list[str] = field(default_factory=list)
    reason: str | None = None
    """As the journal has it."""
    peak_pu: float | None = None
    after_injection_s: float | None = None
    after_visible_s: float | None = None
    """Until the withdrawal of the firmware's output starts, and has crossed the link.

    Or until a reserve law acts, or the law is stepped down.
    """
    least_damping: float | None = None
    """The plant's least on the way."""
    damping: float | None = None
    """The plant's least at the end, under whatever acts on it then."""
    shown_s: float | None = None
    misshown_s: float | None = None
    """For how long a damping was shown, and for how long its interval missed the truth."""
    tripped: bool = False
    identified_again: bool = False
    trace: Trace | None = None


def twin_of(bench: VirtualRun) -> Trace:
    twin = Trial(bench.branch(), 0)
    twin.go(TWIN_S)
    return twin.trace()


def try_fault(fault: Fault, bench: VirtualRun, twin: Trace, seed: int) -> Outcome:
    trial = Trial(bench.branch(), seed)
    try:
        events = _journalled(fault, trial)
    except DivergedError:
        return Outcome(["the grid lost synchronism"])
    trace = trial.trace()
    outcome = Outcome(
        reason=next((event.text for event in events if re.search(fault.reason, event.text)), None),
        peak_pu=float(np.abs(trace.power_pu).max()),
        tripped=State.TRIPPED in trace.state,
        identified_again=any(event.kind == "change" for event in events),
    )
    if outcome.reason is None:
        outcome.failures.append("the reason is not in the journal")
    outcome.failures += _check_events(fault, bench, events)
    outcome.failures += _check_output(fault, trial, trace)
    outcome.failures += _check_against_twin(fault, trace, twin)
    outcome.failures += _check_states(fault, trace)
    if fault.expect == Expect.STANDS_IN:
        outcome.failures += _check_reserve(trial, trace, outcome)
    if fault.expect == Expect.STEPS_DOWN:
        outcome.failures += _check_step_down(trial, events, outcome)
    if fault.expect in _WITHDRAWING:
        link_delay_s = bench.link_delay_s
        outcome.failures += _check_withdrawal(fault, trial, trace, link_delay_s, outcome)
    outcome.failures += _check_grid(fault, trial, outcome)
    outcome.shown_s, outcome.misshown_s = trial.audit.shown_s, trial.audit.missed_s
    outcome.failures += trial.audit.failures()
    if fault.plotted:
        shown = trace.time_s < trial.injected_s + PLOTTED_S
        outcome.trace = Trace(
            trace.time_s[shown] - trial.injected_s, *(c[shown] for c in trace[1:])
        )
    return outcome


def _journalled(fault: Fault, trial: Trial) -> list[Event]:
    with TemporaryDirectory() as folder:
        path = Path(folder) / "fault.journal"
        with Journal(path, trial.run.rig, lossless=True) as journal:
            trial.run.loop.tap = journal.tap
            fault.script(trial)
            if fault.expect != Expect.STAYS_OUT:
                trial.settle()
        with JournalReader(path) as reader:
            return reader.run().events()


def _reachable(fault: Fault, trial: Trial) -> np.ndarray:
    return ~np.isin(np.arange(len(trial.limits_pu)), fault.lost_converters)


def _step_downs(events: list[Event]) -> list[Event]:
    return [event for event in events if event.text.startswith("rolled back")]


def _check_events(fault: Fault, bench: VirtualRun, events: list[Event]) -> Iterator[str]:
    changes = sum(event.kind == "change" for event in events)
    if fault.expect in _UNCHANGED:
        if changes:
            yield "it was taken for a change of the grid"
        elif bench.controller.status().settled and any(each.kind == "probe" for each in events):
            yield "it started a test"
    if fault.expect == Expect.FOLLOWS and changes != 1:
        yield f"the change was noticed {changes} times"
    if fault.expect in _STAYING_IN and _step_downs(events):
        yield "the law was stepped down"


def _check_output(fault: Fault, trial: Trial, trace: Trace) -> Iterator[str]:
    setup, reachable = trial.run.rig.setup, _reachable(fault, trial)
    if not (np.abs(trace.power_pu) <= trial.limits_pu * _SINGLE_PRECISION).all():
        yield "the output left its limits"
    steps_pu = np.abs(np.diff(trace.power_pu, axis=0))
    strides_pu = setup.step_s * np.array([each.rate_limit_pu_s for each in setup.converters])
    if (steps_pu > strides_pu * _SINGLE_PRECISION)[:, reachable].any():
        yield "the output broke its rate limit"
    law_pu = trace.law_pu.clip(-trial.limits_pu, trial.limits_pu)
    # A step from one law to another is no step of either.
    of_one_law = ~(trace.switched[1:] | trace.switched[:-1])[:, None]
    law_step_pu, law_size_pu = (
        maximum_filter1d(np.abs(values), setup.frames_per_s, axis=0)
        for values in (of_one_law * np.diff(law_pu, axis=0), law_pu[1:])
    )
    excess_pu = (steps_pu - law_step_pu - law_size_pu * setup.step_s / FADE_S)[:, reachable]
    if excess_pu.max(initial=0) > 1e-3:
        at_s = trace.time_s[excess_pu.max(axis=1).argmax() + 1] - trial.injected_s
        yield f"the output had a bump of {excess_pu.max():.3f} pu at {at_s:.2f} s"


def _check_against_twin(fault: Fault, trace: Trace, twin: Trace) -> Iterator[str]:
    power_pu = trace.power_pu[: len(twin.power_pu)]
    if fault.expect == Expect.UNMOVED:
        moved = np.linalg.norm(power_pu - twin.power_pu) / np.linalg.norm(twin.power_pu)
        if moved > UNMOVED_SHARE:
            yield f"the output moved by {moved:.0%}"
    if fault.expect in (Expect.RECOVERS, Expect.STAYS_OUT) and not fault.may_surge:
        surge = np.abs(power_pu).max() / np.abs(twin.power_pu).max()
        if surge > SURGE:
            yield f"the output surged {surge:.1f}-fold"


def _check_states(fault: Fault, trace: Trace) -> Iterator[str]:
    if State.TRIPPED in trace.state:
        yield "it tripped"
    commanding = np.isin(trace.state, (State.ACTIVE, State.PROBING))
    if commanding[-1] == (fault.expect == Expect.STAYS_OUT):
        yield f"it ended {trace.state[-1]}"
    if fault.expect in _STAYING_IN and not commanding[commanding.argmax() :].all():
        yield "the output was withdrawn"


def _check_reserve(trial: Trial, trace: Trace, outcome: Outcome) -> Iterator[str]:
    if not trace.on_reserve.any():
        yield "no reserve law acted"
        return
    outcome.after_injection_s = float(trace.time_s[trace.on_reserve.argmax()] - trial.injected_s)
    if outcome.after_injection_s > RESERVE_WITHIN_S:
        yield f"the reserve law acted after {outcome.after_injection_s:.1f} s"
    if trace.on_reserve[-1]:
        yield "the full law did not return"
    if trial.audit.least < trial.run.true_modes(closed=False).least_damping:
        yield f"the damping fell to {trial.audit.least:.1%}, under the open loop's"


def _check_step_down(trial: Trial, events: list[Event], outcome: Outcome) -> Iterator[str]:
    step_downs = _step_downs(events)
    if len(step_downs) != 1:
        yield f"the law was stepped down {len(step_downs)} times"
    if step_downs:
        outcome.after_injection_s = step_downs[0].time_s - EPOCH_S - trial.injected_s
        if outcome.after_injection_s > STEP_DOWN_WITHIN_S:
            yield f"the law was stepped down after {outcome.after_injection_s:.0f} s"


def _check_withdrawal(
    fault: Fault, trial: Trial, trace: Trace, link_delay_s: float, outcome: Outcome
) -> Iterator[str]:
    """It starts with the first frame whose output is under the law's, on the way to zero."""
    zero = (trace.time_s > trial.injected_s) & ~trace.power_pu.any(axis=1)
    if not zero.any():
        yield "the output was not withdrawn"
        return
    end, reachable = int(zero.argmax()), _reachable(fault, trial)
    law_pu = trace.law_pu[:end].clip(-trial.limits_pu, trial.limits_pu)[:, reachable]
    output_pu = np.abs(trace.power_pu[:end, reachable]).sum(axis=1)
    reduced = output_pu < 0.995 * np.abs(law_pu).sum(axis=1)
    since_s = max(trial.injected_s, trace.time_s[end] - ZERO_WITHIN_S)
    under = np.append(reduced & (trace.time_s[:end] > since_s), True)
    start_s = trace.time_s[under.argmax()] + link_delay_s
    visible_s = trial.visible_s
    if visible_s is None:
        judged = np.isin(trace.state, (State.HOLDING, State.TRIPPED))
        visible_s = trace.time_s[judged.argmax() - 1]
    outcome.after_injection_s = float(start_s - trial.injected_s)
    outcome.after_visible_s = float(start_s - visible_s)
    if outcome.after_visible_s > WITHDRAW_WITHIN_S + 1e-9:
        yield f"the withdrawal started after {outcome.after_visible_s * 1000:.0f} ms"
    if trace.time_s[end] - visible_s > ZERO_WITHIN_S:
        yield f"the output took {trace.time_s[end] - visible_s:.1f} s to reach zero"
    if fault.expect == Expect.STAYS_OUT and trace.power_pu[end:].any():
        yield "the output came back"


def _check_grid(fault: Fault, trial: Trial, outcome: Outcome) -> Iterator[str]:
    modes = acting_modes(trial.run)
    outcome.damping = float(modes.least_damping)
    outcome.least_damping = min(trial.audit.least, outcome.damping)
    if fault.expect == Expect.HOLDS_UP:
        if trial.run.true_modes(closed=False).stable:
            yield "the grid is stable without control, so the case shows nothing"
        if outcome.least_damping <= 0:
            yield "the grid was unstable on the way"
    if not modes.stable:
        yield "the grid ended unstable"
    elif (
        fault.expect != Expect.STAYS_OUT and outcome.damping < trial.run.rig.control.target_damping
    ):
        yield f"the damping ended at {outcome.damping:.1%}"
