"""The way in: from a sample and the links to the law's signals, or to a fault."""

from collections.abc import Callable, Sequence

from hil.arrays import Floats
from hil.control.conditioner import Conditioner
from hil.control.messages import Link
from hil.control.screen import (
    BRIDGE_S,
    DataScreen,
    DelayScreen,
    JumpScreen,
    bridge_frames,
    link_fault,
)
from hil.control.settings import Setup
from hil.pmu.sample import Sample

LASTING_S = 300.0
"""After this long a dead PMU or a changed delay is accepted, and the loop is identified anew."""


class Intake:
    """Screens each sample, and gives the conditioner only what can be believed."""

    def __init__(self, setup: Setup, alarm: Callable[[str, str], None]) -> None:
        """`alarm` is given a topic and a text for each flaw that is ridden through."""
        self.conditioner = Conditioner(len(setup.sites), setup.step_s, setup.nominal_hz)
        self._setup = setup
        self._alarm = alarm
        self._data = DataScreen(setup)
        self._jumps = JumpScreen(setup)
        self._delay = DelayScreen(setup)

    def bridges(self, lost: int) -> bool:
        """Whether the last values may stand in for this many lost frames."""
        if not self.conditioner.started or lost > bridge_frames(self._setup):
            return False
        self._alarm("lost", "PMU frames are being lost; the last values stand in for them")
        return True

    def take(self, sample: Sample, frames: int) -> bool:
        """Advance the signals. True if the sample, `frames` after the last, is sound everywhere."""
        conditioner = self.conditioner
        usable, movement = self._data.usable(sample, frames), None
        # The first values must be whole, or the sites that join later would seem to jump.
        if usable is None or not self._data.flaw or (conditioner.started and usable.any()):
            movement = conditioner.movement(sample.angle_rad, sample.frequency_hz, usable)
        if conditioner.started:
            if flaw := self._data.flaw:
                self._alarm(flaw, f"{flaw}; its last value stands in for up to {BRIDGE_S} s")
            if movement is not None and self._is_spike(movement, frames):
                movement = None
        conditioner.advance(movement)
        return usable is None and movement is not None

    def fault(self, sample: Sample, links: Sequence[Link], learning: bool) -> str | None:
        """Call once after each `take`. While `learning`, no gains rest on the usual delay."""
        return (
            link_fault(self._setup, links)
            or self._delay.fault(sample, links, learning)
            or self._data.fault
            or self._jumps.fault
        )

    def lasting_change(self, fault: str) -> str | None:
        """Accept the fault as the new state of things if it has lasted, and say what changed."""
        if dead := self._data.leave_out(LASTING_S):
            return f"control goes on without PMU {', '.join(dead)} until the next start"
        return f"{fault} and stays so" if self._delay.unusual_for_s > LASTING_S else None

    def forget_delay(self) -> None:
        """Take the present delay as the usual one."""
        self._delay.forget()

    def _is_spike(self, movement: Floats, frames: int) -> bool:
        if spike := self._jumps.is_spike(movement, frames):
            text = f"PMU {self._jumps.site} jumped: a spike, or a disturbance if it lasts"
            self._alarm("jump", text)
        return spike
