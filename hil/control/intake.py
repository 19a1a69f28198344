"""The way in: from a sample and the links to the law's signals, or to a fault."""

from collections.abc import Callable, Sequence

import numpy as np

from hil.arrays import Bools, Floats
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
from hil.design.reserves import Lost
from hil.pmu.sample import Sample

LASTING_S = 300.0
"""After this long a changed delay is accepted, and the loop is identified anew."""
REJOIN_S = 5.0
"""A site that returns is not used until its filter has settled."""
START_WITHOUT_S = 10.0
"""How long to wait at the start for every site."""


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
        self._names = [converter.name for converter in setup.converters]
        self._links: Sequence[Link] = ()
        self._link_faults: dict[str, str] = {}
        self._rejoining: dict[int, float] = {}
        self._waited_s = 0.0
        self.lost_sites: list[int] = []
        self.frequency_hz: Floats = np.full(len(setup.sites), np.nan)
        """Of the last sample, NaN where it cannot be used."""
        self.mean_speed = np.zeros(1)

    def bridges(self, lost: int) -> bool:
        """Whether the last values may stand in for this many lost frames."""
        if not self.conditioner.started or lost > bridge_frames(self._setup):
            return False
        self._alarm("lost", "PMU frames are being lost; the last values stand in for them")
        return True

    def take(self, sample: Sample, frames: int) -> bool:
        """Advance the signals. True if the sample, `frames` after the last, is sound everywhere."""
        conditioner, data, was_dead = self.conditioner, self._data, self._data.dead
        usable, movement = data.usable(sample, frames), None
        if was_dead or data.dead or self._rejoining:
            self._follow_sites(sample, usable, was_dead, frames)
        self._waited_s += 0 if conditioner.started else frames * self._setup.step_s
        if usable is None or (usable.any() and (conditioner.started or self._may_start_without())):
            movement = conditioner.movement(sample.angle_rad, sample.frequency_hz, usable)
        if conditioner.started:
            if data.flaw and not data.dead:
                self._alarm(data.flaw, f"{data.flaw}; it is extrapolated for up to {BRIDGE_S} s")
            if movement is not None and self._is_spike(movement, frames):
                movement = None
            if movement is not None and usable is not None and frames == 1:
                bridged = [at for at in np.flatnonzero(~usable).tolist() if at not in data.dead]
                movement += conditioner.coasting(bridged, usable) if bridged else 0.0
        conditioner.advance(movement)
        self.frequency_hz = (
            sample.frequency_hz if usable is None else np.where(usable, sample.frequency_hz, np.nan)
        )
        if movement is not None:
            sound = (
                sample.frequency_hz if usable is None else sample.frequency_hz[usable]
            ).tolist()
            self.mean_speed[0] = sum(sound) / len(sound) / self._setup.nominal_hz - 1
        return usable is None and movement is not None

    def fault(self, sample: Sample, links: Sequence[Link], learning: bool) -> str | None:
        """What no law can act through. Call once after each `take`.

        While `learning`, no gains rest on the usual delay.
        """
        if links != self._links:
            self._links, names = tuple(links), self._names
            faults = {name: link_fault(name, link) for name, link in zip(names, links, strict=True)}
            self._link_faults = {name: fault for name, fault in faults.items() if fault}
        if len(self._link_faults) == len(links):
            return self.loss
        unsound = self._data.dead and (self._too_few() or not self.conditioner.started)
        return self._delay.fault(sample, links, learning) or (
            self._data.flaw if unsound else self._jumps.fault
        )

    @property
    def loss(self) -> str | None:
        """What is wrong with the parts that are lost, if any are."""
        return next(iter(self._link_faults.values()), self._data.flaw if self._data.dead else None)

    def lost(self, rejoining: bool) -> Lost:
        """With or without the sites that are back, but whose filters have yet to settle."""
        sites = self.lost_sites if rejoining else self._data.dead
        return Lost(tuple([self._setup.sites[site] for site in sites]), tuple(self._link_faults))

    def lasting_change(self, fault: str) -> str | None:
        """Accept a changed delay as the new state of things if it has lasted, and say so."""
        return f"{fault} and stays so" if self._delay.unusual_for_s > LASTING_S else None

    def _too_few(self) -> bool:
        dead, sites = len(self._data.dead), len(self._setup.sites)
        return 2 * dead > sites or sites - dead < 2

    def _may_start_without(self) -> bool:
        return self._waited_s > START_WITHOUT_S and not self._too_few()

    def _follow_sites(
        self, sample: Sample, usable: Bools | None, was_dead: list[int], frames: int
    ) -> None:
        back = [site for site in was_dead if site not in self._data.dead]
        steady = np.ones(len(self._setup.sites), bool) if usable is None else usable.copy()
        steady[back] = False
        elapsed_s = frames * self._setup.step_s
        self._rejoining = {
            site: left_s - elapsed_s for site, left_s in self._rejoining.items() if left_s > 0
        }
        # After a blackout there is nothing to rejoin: all take up together where they now are.
        if back and 2 * steady.sum() >= len(steady) and self.conditioner.started:
            self.conditioner.rejoin(back, sample.angle_rad, sample.frequency_hz, steady)
            self._rejoining |= dict.fromkeys(back, REJOIN_S)
        self.lost_sites = sorted({*self._data.dead, *self._rejoining})

    def forget_delay(self) -> None:
        """Take the present delay as the usual one."""
        self._delay.forget()

    def _is_spike(self, movement: Floats, frames: int) -> bool:
        was_erratic = self._jumps.fault
        spike = self._jumps.is_spike(movement, frames)
        if was_erratic and not self._jumps.fault:
            # The washout still holds the jumps that were believed, whole turns among them.
            self.conditioner.rest()
        if spike:
            text = f"PMU {self._jumps.site} jumped: a spike, or a disturbance if it lasts"
            self._alarm("jump", text)
        return spike
