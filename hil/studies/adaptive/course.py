"""How the true damping goes while the controller learns, from nothing or after a change."""

from dataclasses import dataclass
from math import inf

import numpy as np

from hil.bench.timeline import Timeline
from hil.bench.virtual import VirtualRun
from hil.control.messages import State
from hil.plant import Modes

ALLOWED_S = 900.0
BYSTANDER_DAMPING = 0.2


@dataclass(frozen=True)
class Outcome:
    open_loop: Modes
    fixed: Modes
    """Under the law that acted at first."""
    adaptive: Modes
    course: list[tuple[float, float]]
    """The least damping from each time on. Time counts from the change, or the first probe."""
    always_stable: bool
    tripped: bool
    probe_pu2_s: float
    """The integral of the probes' squares, summed over the converters."""

    def reached_s(self, damping: float) -> float:
        """When this damping was reached for good."""
        reached_s = inf
        for time_s, least in self.course:
            reached_s = min(reached_s, time_s) if least >= damping else inf
        return reached_s

    def bystander_loss(self, target: float) -> float:
        """The most that a mode between the target and 20 % lost, each matched to its nearest."""
        before, after = (_poles(modes) for modes in (self.open_loop, self.adaptive))
        damping = self.open_loop.damping_ratio
        bystanders = (damping >= target) & (damping < BYSTANDER_DAMPING)
        twins = np.abs(before[bystanders, None] - after).argmin(axis=1)
        return float((damping[bystanders] - self.adaptive.damping_ratio[twins]).max(initial=0))


def _poles(modes: Modes) -> np.ndarray:
    slope = -modes.damping_ratio / np.sqrt(1 - modes.damping_ratio**2)
    return modes.frequency_hz * (slope + 1j)


def follow(run: VirtualRun, changed: bool, allowed_s: float = ALLOWED_S) -> Outcome:
    """Run until the controller has settled, or the time is up, scoring every law that acts."""
    start_s, energy = run.time_s, 0.0
    run.run(2.0)
    timeline = Timeline(run)

    def each_frame(run: VirtualRun) -> None:
        nonlocal energy, start_s
        timeline.follow(run)
        if run.command and run.controller.state == State.PROBING:
            start_s = start_s if changed or energy else run.time_s
            energy += float(run.command.probe_pu @ run.command.probe_pu) * run.rig.setup.step_s

    unnoticed = changed
    while run.time_s - start_s < allowed_s and run.controller.state != State.TRIPPED:
        run.run(1.0, each_frame)
        settled = run.controller.status().settled
        unnoticed &= settled
        if settled and not unnoticed:
            break
    laws = [
        (max(0.0, each.time_s - start_s), each.modes) for each in timeline.entries if each.modes
    ]
    open_loop, tripped = run.true_modes(closed=False), run.controller.state == State.TRIPPED
    laws += [(run.time_s - start_s, open_loop)] if tripped else []
    course = [(time_s, modes.least_damping) for time_s, modes in laws]
    stable = all(modes.stable for _, modes in laws)
    return Outcome(open_loop, laws[0][1], laws[-1][1], course, stable, tripped, energy)
