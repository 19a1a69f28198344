"""The whole job in virtual time: listen, probe, design, verify, and then a fault."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from hil.bench.ringdown import RingDown, ring_down
from hil.bench.timeline import Timeline
from hil.bench.virtual import EPOCH_S, VirtualRun
from hil.control.campaign import ROUNDS
from hil.control.messages import Event, State, Status
from hil.control.paper import WINDOWS
from hil.errors import InputError
from hil.identify.mode import Mode
from hil.journal import Journal
from hil.plant import BusFault, DivergedError, Modes, Plant
from hil.rig.rig import Rig

_SPARE_S = 180.0
_PROBE_FADE_S = 3.0
_SHOWN_DAMPING = 0.2
_SAME_MODE = 0.15
"""Two modes are taken for one if their frequencies differ by less than this share."""


class ModeRow(NamedTuple):
    """One mode: as it truly is, as the controller found it, and as it truly becomes."""

    open: tuple[float, float] | None
    estimated: Mode | None
    closed: tuple[float, float] | None


@dataclass(frozen=True)
class Demo:
    rig: Rig
    seed: int
    time_s: float
    status: Status
    events: list[Event]
    timeline: Timeline
    open_modes: Modes | None
    closed_modes: Modes | None
    """Of the plant's own linearisation under the law that acts at the end, with the true delay.
    None if the plant cannot tell."""
    ring_down: RingDown | None
    no_ring_down: str | None
    """Why there is none."""

    @property
    def target_met(self) -> bool:
        """In truth, or by the controller's own claim if the plant cannot tell."""
        closed, control = self.closed_modes, self.rig.control
        if closed is None:
            return self.status.claim.meets_target
        return closed.stable and closed.least_within(control.band_hz) >= control.target_damping

    @property
    def refused(self) -> bool:
        return not self.target_met and self.status.design is None and self.status.settled

    def rows(self) -> list[ModeRow]:
        """The lightly damped modes, by frequency."""
        before, after = _pairs(self.open_modes), _pairs(self.closed_modes)
        light = [mode for mode in before if mode[1] < _SHOWN_DAMPING]
        estimates = self.status.open_modes
        found = _match(light, [(mode.frequency_hz, mode.damping_ratio) for mode in estimates])
        moved = _match(before, after)
        rows = [
            ModeRow(
                mode,
                estimates[found[mode]] if mode in found else None,
                after[moved[mode]] if mode in moved else None,
            )
            for mode in before
        ]
        rows += [
            ModeRow(None, None, new) for at, new in enumerate(after) if at not in moved.values()
        ]
        shown = [
            row for row in rows if row.open in light or (row.closed or (0, 1))[1] < _SHOWN_DAMPING
        ]
        return sorted(shown, key=lambda row: row.open or row.closed or ())

    def as_json(self) -> dict[str, Any]:
        ringing = self.ring_down
        return {
            "rig": self.rig.name,
            "seed": self.seed,
            "least_damping_open": self.open_modes and self.open_modes.least_damping,
            "least_damping_closed": self.closed_modes and self.closed_modes.least_damping,
            "stable": self.closed_modes and self.closed_modes.stable,
            "target_damping": self.rig.control.target_damping,
            "target_met": self.target_met,
            "verified": self.status.verified,
            "claim": self.status.claim.as_json(),
            "timeline": self.timeline.as_json(),
            "state": str(self.status.state),
            "activity": self.status.activity,
            "time_s": self.time_s,
            "open_modes": _listed(_pairs(self.open_modes)),
            "estimated_modes": [mode.as_json() for mode in self.status.open_modes],
            "closed_modes": _listed(_pairs(self.closed_modes)),
            "ring_down": ringing
            and {
                "open_modes": _listed(ringing.open_fit),
                "closed_modes": _listed(ringing.closed_fit),
            },
            "events": [
                {"time_s": round(event.time_s - EPOCH_S, 3), "kind": event.kind, "text": event.text}
                for event in self.events
            ],
        }


def longest_s(rig: Rig) -> float:
    """Enough for one whole test after the plant's last event."""
    last_event_s = max((event.at_s for event in rig.plant.events), default=0) if rig.plant else 0
    if rig.control.method == "paper":
        return last_event_s + WINDOWS * rig.control.paper.window_s + 2 * _SPARE_S
    return last_event_s + rig.control.listen_s + ROUNDS * rig.control.probe_round_s + _SPARE_S


def run_demo(
    rig: Rig,
    seed: int,
    journal_path: Path | None = None,
    each_second: Callable[[VirtualRun], None] = lambda run: None,
    *,
    plant: Plant | None = None,
    seconds: float | None = None,
) -> Demo:
    """A rig that is not armed is armed here: nothing real is connected.

    It runs until the controller has settled, or for exactly `seconds`.
    """
    run = VirtualRun(rig, seed, plant=plant)
    if plant is None:
        _check_fault_bus(run)
    timeline = Timeline(run)
    if journal_path:
        journal_path.parent.mkdir(parents=True, exist_ok=True)
        with Journal(journal_path, rig, lossless=True) as journal:
            run.loop.tap = journal.tap
            drive(run, timeline, each_second, seconds)
    else:
        drive(run, timeline, each_second, seconds)
    status = run.controller.status()
    modes = timeline.modes_under(run, None), timeline.entries[-1].modes
    ringing = _ring(run) if plant is None else (None, "an outside plant is not faulted")
    return Demo(rig, seed, run.time_s, status, run.events, timeline, *modes, *ringing)


def _check_fault_bus(run: VirtualRun) -> None:
    """Now, rather than after minutes of work."""
    if (bus := run.simulation.table.fault_bus) is not None:
        try:
            run.branch().plant.schedule(BusFault(at_s=0, bus=bus))
        except InputError as error:
            raise InputError(f"rig {run.rig.name}: plant.fault_bus: {error}") from None


def drive(
    run: VirtualRun,
    timeline: Timeline,
    each_second: Callable[[VirtualRun], None],
    seconds: float | None,
) -> None:
    def go_on(span_s: float) -> None:
        run.run(span_s, timeline.follow)
        each_second(run)

    if not run.rig.control.armed:
        run.order("arm")
    if seconds is not None:
        for _ in range(int(seconds)):
            go_on(1.0)
        go_on(seconds % 1)
        return
    events = run.simulation.table.events
    # A change is given two minutes to be noticed.
    earliest_s = max((event.at_s + 120 for event in events), default=0.0)
    while run.time_s < longest_s(run.rig) and run.controller.state != State.TRIPPED:
        go_on(1.0)
        if run.controller.status().settled and run.time_s >= earliest_s:
            break
    go_on(_PROBE_FADE_S)


def _ring(run: VirtualRun) -> tuple[RingDown | None, str | None]:
    bus = run.simulation.table.fault_bus
    if bus is None:
        return None, "the rig names no plant.fault_bus"
    try:
        return ring_down(run, bus), None
    except DivergedError as error:
        return None, f"after the fault at bus {bus}, {error}"


def _pairs(modes: Modes | None) -> list[tuple[float, float]]:
    if modes is None:
        return []
    return list(zip(modes.frequency_hz.tolist(), modes.damping_ratio.tolist(), strict=True))


def _listed(modes: Iterable[tuple[float, float]]) -> list[dict[str, float]]:
    return [{"frequency_hz": mode[0], "damping_ratio": mode[1]} for mode in modes]


def _match(
    modes: list[tuple[float, float]], others: list[tuple[float, float]]
) -> dict[tuple[float, float], int]:
    """Each mode's place among the others, by the pairing that moves the poles least."""
    if not modes or not others:
        return {}
    ours, theirs = np.array(modes)[:, None], np.array(others)[None]
    apart = abs(theirs[..., 0] / ours[..., 0] - 1)
    distance = np.hypot(apart, (theirs[..., 1] - ours[..., 1]) / 2)
    pairing = linear_sum_assignment(np.where(apart < _SAME_MODE, distance**2, 1.0))
    return {modes[i]: int(j) for i, j in zip(*pairing, strict=True) if apart[i, j] < _SAME_MODE}
