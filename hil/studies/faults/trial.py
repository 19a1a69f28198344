"""One fault in closed loop: the means to inject it, and the record of what the converters did."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hil.arrays import Floats
from hil.bench.simulation import Report
from hil.bench.virtual import Tampering, VirtualRun
from hil.control.messages import Finding, State
from hil.control.schedule import Job
from hil.loop.loop import JobFailed
from hil.studies.faults.audit import Audit

LONGEST_TEST_S = 1500.0


@dataclass
class Spoiled(Tampering):
    """Tampering by plain functions."""

    reports: Callable[[Report], Report] = lambda report: report
    frames: Callable[[str, bytes], bytes] = lambda source, data: data
    jobs: Callable[[Job], Finding | JobFailed] = lambda job: job.run()

    def report(self, run: VirtualRun, report: Report) -> Report:
        return self.reports(report)

    def frame(self, run: VirtualRun, source: str, data: bytes) -> bytes:
        return self.frames(source, data)

    def job(self, run: VirtualRun, job: Job) -> Finding | JobFailed:
        return self.jobs(job)


class Trace(NamedTuple):
    """A row for each frame, taken at its end."""

    time_s: Floats
    power_pu: Floats
    """What the converters' firmware put out."""
    law_pu: Floats
    """What the last command would give at full level."""
    swing_hz: Floats
    """The first site's true frequency less the last's."""
    state: np.ndarray
    switched: np.ndarray
    """Another law than in the last frame is `Controller.acting`."""
    on_reserve: np.ndarray


class Trial:
    """A script calls `inject` at the instant of its fault, and `go` or `settle` to pass time."""

    def __init__(self, run: VirtualRun, seed: int) -> None:
        self.run = run
        self.random = np.random.default_rng(seed)
        self.limits_pu = np.array([each.limit_pu for each in run.rig.setup.converters])
        self.injected_s = run.time_s
        self.visible_s: float | None = None
        self._rows: list[tuple[float, Floats, Floats, float, State, bool, bool]] = []
        self._acting, self._on_reserve = run.controller.acting, False
        self.audit = Audit(run)
        self._note(run)

    def inject(self, visible_after_s: float | None = None) -> None:
        """Without `visible_after_s`, the fault takes evidence, and is visible once it is judged."""
        self.injected_s = self.run.time_s
        self.visible_s = None if visible_after_s is None else self.injected_s + visible_after_s

    def spoil(self, tampering: Spoiled, for_s: float) -> None:
        """Spoil the PMUs' data. That is visible when the first such frame arrives, or is due."""
        self.inject(self.run.pmu_delay_s)
        self.run.tampering = tampering
        self.go(for_s)

    def mend(self) -> None:
        self.run.tampering = Tampering()

    def go(self, duration_s: float) -> None:
        self.run.run(duration_s, self._note)

    def go_until(self, is_done: Callable[[], bool]) -> None:
        end_s = self.run.time_s + LONGEST_TEST_S
        while not is_done() and self.run.time_s < end_s:
            self.go(1.0)

    def settle(self) -> None:
        """Until the controller has nothing more to do."""
        self.go_until(self._is_at_rest)

    def _is_at_rest(self) -> bool:
        status = self.run.controller.status()
        return (status.settled and status.level == 1) or status.state == State.TRIPPED

    def trace(self) -> Trace:
        return Trace(*map(np.array, zip(*self._rows, strict=True)))

    def _note(self, run: VirtualRun) -> None:
        self.audit.follow(run)
        command, controller = run.command, run.controller
        if command is None:
            law_pu: Floats = np.zeros_like(run.power_pu)
        elif command.level > 1e-6:
            law_pu = command.power_pu / command.level
        else:
            gains = controller.gains
            law_pu = gains.speed @ command.speeds + gains.angle @ command.angles
        frequency_hz = run.measurement.frequency_hz
        swing_hz = frequency_hz[0] - frequency_hz[-1]
        if switched := controller.acting is not self._acting:
            self._acting = controller.acting
            self._on_reserve = bool(self._acting and controller.status().reserve_for)
        self._rows.append(
            (
                run.time_s,
                run.power_pu,
                law_pu,
                swing_hz,
                controller.state,
                switched,
                self._on_reserve,
            )
        )
