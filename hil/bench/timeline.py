"""Which law acted on which grid through a run, and how well damped that truly was."""

from dataclasses import dataclass
from math import inf
from typing import Any

from hil.bench.outages import Out
from hil.bench.virtual import VirtualRun
from hil.design.law import Gains, exported_law
from hil.plant import Linear, Modes


@dataclass(frozen=True)
class Entry:
    time_s: float
    gains: Gains | None
    """None while no law acts."""
    modes: Modes | None
    """None if the plant cannot tell."""


class Timeline:
    """Call `follow` after each frame. A law counts from the instant that it starts to fade in."""

    def __init__(self, run: VirtualRun) -> None:
        self.entries: list[Entry] = []
        self.linear: Linear | None = None
        """The plant's own model as it last was."""
        self._setup = run.rig.setup
        self._outputs = [n + ".reactive" * c.reactive_only for n, c in run.rig.converters.items()]
        self._grid_changes = -1
        self._out = Out()
        self._known: dict[tuple[int, Out], tuple[Gains | None, Modes | None]] = {}
        self.follow(run)

    def follow(self, run: VirtualRun) -> None:
        gains, changes = run.controller.acting, run.simulation.grid_changes
        if changes != self._grid_changes:
            self._grid_changes, self.linear, self._known = changes, run.simulation.linearise(), {}
        elif gains is self.entries[-1].gains and run.simulation.out == self._out:
            return
        self._out = run.simulation.out
        self.entries.append(Entry(run.time_s, gains, self.modes_under(run, gains)))

    def modes_under(self, run: VirtualRun, gains: Gains | None) -> Modes | None:
        """Of the grid as it last was, with the devices that are in service."""
        key = id(gains), run.simulation.out if gains else Out()
        if key not in self._known:
            delay_s = run.pmu_delay_s + run.link_delay_s
            modes = run.simulation.true_modes(self.linear, gains, delay_s) if self.linear else None
            self._known[key] = gains, modes  # holding the gains keeps their id their own
        return self._known[key][1]

    def spans(self) -> list[tuple[Modes, float]]:
        """The modes under each law, and for how long it acted. The last acts for ever."""
        ends_s = [*(entry.time_s for entry in self.entries[1:]), inf]
        timed = zip(self.entries, ends_s, strict=True)
        return [(entry.modes, end_s - entry.time_s) for entry, end_s in timed if entry.modes]

    @property
    def unstable_s(self) -> float:
        return sum(span_s for modes, span_s in self.spans() if not modes.stable)

    def as_json(self) -> list[dict[str, Any]]:
        return [
            {
                "time_s": round(entry.time_s, 6),
                "controller": entry.gains and self._controller(entry.gains),
                "least_damping": entry.modes and entry.modes.least_damping,
                "stable": entry.modes and entry.modes.stable,
            }
            for entry in self.entries
        ]

    def _controller(self, gains: Gains) -> dict[str, Any]:
        setup, goal = self._setup, self._setup.goal
        law = exported_law(gains, goal.sites, self._outputs, setup.step_s, setup.nominal_hz)
        return law | {name: law[name].tolist() for name in "ABCD"}
