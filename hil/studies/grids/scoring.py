"""One run on one drawn rig, set against the truth and the two baselines."""

from dataclasses import dataclass
from pathlib import Path

from hil.bench.simulation import plant_settings
from hil.bench.timeline import Timeline
from hil.bench.virtual import NoReserves, VirtualRun
from hil.design.law import Gains
from hil.design.outcome import Claim
from hil.plant import DivergedError, Linear, Modes
from hil.studies.demo import drive
from hil.studies.grids.baselines import Baselines
from hil.studies.grids.draws import INTER_AREA_HZ, Draw, draw
from hil.studies.grids.visibility import visible_modes


@dataclass(frozen=True)
class Score:
    """Damping is the least of the rig's band unless it says otherwise."""

    seed: int
    grid: str
    machines: int
    sites: int
    converters: int
    everywhere: bool
    time_s: float
    in_step: bool
    """The grid kept synchronism."""
    stable: bool
    """Under every law that acted."""
    most_lost: float
    """Of the least damping overall or under 1 Hz, under the worst law that acted."""
    open: float
    closed: float
    visible: float
    """Over the modes that the PMUs can see."""
    claimed: bool
    claimed_least: float | None
    interval: tuple[float, float] | None
    target: float
    ours_on_truth: float
    fielded: float

    @property
    def false_claim(self) -> bool:
        return self.claimed and self.visible < self.target - 0.02

    @property
    def overstated(self) -> float:
        return (self.claimed_least or 0.0) - self.closed if self.everywhere else 0.0

    @property
    def covered(self) -> bool | None:
        return self.interval[0] <= self.visible <= self.interval[1] if self.interval else None

    @property
    def share_of_best(self) -> float:
        return self.closed / self.ours_on_truth


def score_seed(seed: int, files: tuple[Path, ...]) -> Score:
    return score(draw(seed, files), seed)


def score(drawn: Draw, seed: int) -> Score:
    run, timeline, in_step = run_draw(drawn, seed)
    rig, simulation, linear = drawn.rig, run.simulation, timeline.linear
    assert linear is not None
    band_hz, delay_s = rig.control.band_hz, run.pmu_delay_s + run.link_delay_s
    laws = [entry.modes for entry in timeline.entries if entry.modes]
    gains, claim = timeline.entries[-1].gains, run.controller.status().claim
    wired = simulation.wired(linear)
    closed = laws[-1].least_within(band_hz)

    def damping(law: Gains) -> float:
        modes = simulation.true_modes(linear, law, delay_s)
        return modes.least_within(band_hz) if modes.stable else -1.0

    baselines = Baselines(wired, rig.setup, plant_settings(rig), delay_s)
    without = laws[0].least_within(band_hz)
    return Score(
        seed,
        rig.name,
        drawn.machines,
        len(rig.sites),
        len(rig.converters),
        drawn.everywhere,
        run.time_s,
        in_step,
        all(modes.stable for modes in laws),
        max(lost(laws[0], modes) for modes in laws),
        without,
        closed,
        _visible(run, wired, gains, delay_s),
        *_said(claim),
        rig.control.target_damping,
        max(damping(baselines.ours(gains)), closed, without),
        max(without, *map(damping, baselines.fielded())),
    )


def run_draw(drawn: Draw, seed: int) -> tuple[VirtualRun, Timeline, bool]:
    """Until the controller has settled, or the grid has lost synchronism."""
    run = VirtualRun(drawn.rig, seed, plant=drawn.plant(seed))
    run.tampering, timeline = NoReserves(), Timeline(run)
    try:
        drive(run, timeline, lambda run: None, None)
    except DivergedError:
        return run, timeline, False
    return run, timeline, True


def _said(claim: Claim) -> tuple[bool, float | None, tuple[float, float] | None]:
    return claim.meets_target, claim.least_damping, claim.interval


def lost(without: Modes, under: Modes) -> float:
    """Of the least damping, overall or under 1 Hz."""
    inter_area = without.least_within(INTER_AREA_HZ) - under.least_within(INTER_AREA_HZ)
    return max(without.least_damping - under.least_damping, inter_area)


def _visible(run: VirtualRun, wired: Linear, gains: Gains | None, delay_s: float) -> float:
    setup = run.rig.setup
    law = (gains or Gains.zero(len(setup.converters), len(setup.sites))).linear_law(
        setup.step_s, setup.nominal_hz
    )
    return visible_modes(wired, law, delay_s).least_within(setup.control.band_hz)
