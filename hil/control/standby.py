"""A law that stands in at once for the one that the converters hold.

A converter in gains mode multiplies the signals by its own gains, and adds whatever power the host
sends beside them. So the host sends the difference between the two laws. That needs no update and
no GPS instant, and it can be cross-faded frame by frame.
"""

from collections.abc import Sequence
from math import inf

from hil.arrays import Floats
from hil.control.intake import Intake
from hil.control.messages import Link
from hil.control.output import GainKeeper
from hil.control.schedule import Schedule
from hil.control.settings import Setup
from hil.design.designer import among
from hil.design.law import Gains
from hil.design.outcome import Claim, Reserve
from hil.design.reserves import Lost

AWAY_S = 0.5
BACK_S = 2.0
"""The cross-fades to a stand-in, and back."""


class Standby:
    """Chooses a reserve law while parts are lost, or the schedule's law while that is urgent."""

    def __init__(self, setup: Setup, intake: Intake, gains: GainKeeper) -> None:
        self._goal, self._intake, self._gains = setup.goal, intake, gains
        self.law: Gains | None = None
        """None while the converters' own gains act."""
        self.reserve: Reserve | None = None
        self.claim = Claim()
        """What the reserve is predicted to give."""
        self.served: Floats | None = None
        """1 for each channel whose converter is not lost, or None if none is."""
        self.left_out: tuple[int, ...] = ()
        """The places of those that are."""
        self._refilling: tuple[str, ...] = ()
        self._sifted: tuple[Gains | None, dict[Lost, Lost]] = None, {}
        self._from: Floats | None = None
        self._to: Floats | None = None
        self._last: Floats | None = None
        self._since_s = -inf

    def choose(self, schedule: Schedule, links: Sequence[Link], time_s: float) -> str | None:
        """Call on every frame. Gives the fault if parts are lost and no law does without them."""
        intake = self._intake
        if not (intake.lost_sites or intake.loss or self._refilling or schedule.urgent):
            if self.law or self.served is not None:
                self.served, self.left_out = None, ()
                self._use(None, None, time_s)
            return None
        self._refill(links, time_s)
        if intake.loss and not schedule.rides_through:
            return intake.loss
        law = schedule.wanted if schedule.urgent else self._gains.at(time_s)
        lost = self._lost(rejoining=True)
        self.served = 1.0 * among(self._goal.channels, lost.converters) if lost.converters else None
        self.left_out = tuple(map(self._goal.converters.index, lost.converters))
        for each in (lost, self._lost(rejoining=False)):
            needed = self._that_matter(each, law)
            if needed == Lost():
                self._use(law if schedule.urgent else None, None, time_s)
                return None
            if reserve := schedule.reserve_for(needed):
                self._use(reserve.gains, reserve, time_s)
                return None
        return intake.loss or f"converter {self._refilling[0]} is being given its gains again"

    def matrix(self, held: Floats, time_s: float) -> Floats | None:
        """What is to act, or None if that is `held`, the matrix that the converters apply."""
        share = (time_s - self._since_s) / (AWAY_S if self.law else BACK_S)
        if self._from is None or not 0 <= share < 1:
            self._from, self._last = None, self._to
        else:
            self._last = self._from + share * (
                (held if self._to is None else self._to) - self._from
            )
        return self._last

    def _lost(self, rejoining: bool) -> Lost:
        sites, faulted = self._intake.lost(rejoining)
        names = self._goal.converters
        return Lost(sites, tuple([each for each in names if each in faulted + self._refilling]))

    def _that_matter(self, lost: Lost, law: Gains) -> Lost:
        if self._sifted[0] is not law:
            self._sifted = law, {}
        if lost not in self._sifted[1]:
            self._sifted[1][lost] = lost.that_matter(law, self._goal)
        return self._sifted[1][lost]

    def _refill(self, links: Sequence[Link], time_s: float) -> None:
        """A converter that has restarted counts as lost until its gains are in force again."""
        named = zip(self._goal.converters, links, strict=True)
        if empty := tuple([name for name, link in named if link.lost_gains]):
            self._refilling = tuple(sorted({*self._refilling, *empty}))
            self._gains.resend(time_s)
        elif self._gains.at_rest(time_s):
            self._refilling = ()

    def _use(self, law: Gains | None, reserve: Reserve | None, time_s: float) -> None:
        if law is self.law:
            return
        self._from = self._gains.matrix(time_s) if self._last is None else self._last
        self.law, self.reserve, self._since_s = law, reserve, time_s
        self._to = law.matrix(self._goal.use_reactive) if law else None
        if reserve:
            remark = f"predicted for a reserve law without {', '.join(reserve.parts)}"
            self.claim = Claim(False, reserve.least_damping, reserve.interval, [], [remark])
