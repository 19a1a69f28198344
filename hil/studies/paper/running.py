"""Both methods in the running controller, with its guards, its filter and the rig's delay."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from hil.bench.virtual import NoJobs, VirtualRun
from hil.control.messages import State, Status
from hil.plant import Event, Modes
from hil.rig.rig import Rig, load_rig
from hil.studies.demo import longest_s
from hil.studies.paper.disturbances import DURATION_S, Frames, Response, respond
from hil.studies.paper.grids import MACHINES


@dataclass(frozen=True)
class Outcome:
    status: Status
    open_loop: Modes
    laws: list[Modes]
    """The true modes under every law that was installed, in order."""
    responses: dict[str, Response | None]

    @property
    def closed_loop(self) -> Modes:
        return self.open_loop if self.status.state == State.TRIPPED else self.laws[-1]


def field_rig(grid: str, method: str, reactive: bool = False) -> Rig:
    """The shipped 68-bus rig: terminal PMUs, real loads, and 100 ms round the loop."""
    control = {"method": method, "reactive": reactive}
    return load_rig("ieee68").changed({"plant": MACHINES[grid], "control": control})


def settle(rig: Rig, seed: int, disturb: bool) -> Outcome:
    run = VirtualRun(rig, seed)
    gains, laws = run.controller.gains, [run.true_modes()]
    settled = False
    while not settled and run.time_s < longest_s(rig) and run.controller.state != State.TRIPPED:
        settled = run.run_until_settled(1.0)
        if run.controller.gains is not gains:
            gains = run.controller.gains
            laws.append(run.true_modes())
    # The last probe fades out.
    run.run(3.0)
    responses = respond(partial(_rehearse, run), run.time_s) if disturb else {}
    return Outcome(run.controller.status(), run.true_modes(closed=False), laws, responses)


def _rehearse(run: VirtualRun, events: Sequence[Event], acting: bool) -> Frames:
    branch = run.branch()
    branch.tampering = NoJobs()
    branch.signs *= acting
    branch.plant.schedule(*events)
    frames: Frames = []
    branch.run(DURATION_S, lambda each: frames.append((each.measurement, each.power_pu)))
    return frames
