"""The reserve laws at hand, and the work of making more."""

from hil.control.jobs import Evidence, Prepare
from hil.control.settings import Setup
from hil.design.law import Gains
from hil.design.outcome import Reserve
from hil.design.reserves import Lost, likely_losses

BATCH = 24
"""Single losses in one job, so that a review never waits long. Pairs take a sixth of the time."""


class Stock:
    """A reserve stays until the next law's has been made, since it is a checked law by itself."""

    def __init__(self, setup: Setup) -> None:
        self._goal = setup.goal
        self._reserves: dict[Lost, Reserve] = {}
        self._source: tuple[Evidence, Gains] | None = None
        self._to_do: list[Lost] = []
        self._tried: set[Lost] = set()
        self._missing: Lost | None = None
        self._running: Prepare | None = None
        self._changed = False

    def start(self, gains: Gains, evidence: Evidence | None) -> None:
        """Begin on the reserves of a new law."""
        self._source = (evidence, gains) if evidence and not gains.is_zero else None
        self._tried, self._to_do, self._changed = set(), [], False
        if self._source is None:
            self._reserves = {}
            return
        losses = likely_losses(self._goal)
        self._to_do = [lost for lost in losses if lost.that_matter(gains, self._goal) == lost]
        self._reserves = {lost: self._reserves[lost] for lost in losses if lost in self._reserves}

    def stop(self) -> None:
        """The grid has changed, so the slow path has better things to do."""
        self._to_do, self._changed = [], True
        self._keep(list(self._reserves.values()))

    def reserve_for(self, lost: Lost) -> Reserve | None:
        found = self._reserves.get(lost)
        self._missing = None if found or lost in self._tried else lost
        return found

    def without(self, site: str) -> Gains | None:
        """Only if that reserve is at hand. None is made for it."""
        found = self._reserves.get(Lost((site,)))
        return found.gains if found else None

    def job_for_now(self, number: int) -> Prepare | None:
        missing, self._missing = self._missing, None
        return self._prepare(number, [missing], True) if missing else None

    def job_for_later(self, number: int) -> Prepare | None:
        if not self._to_do:
            return None
        room, losses = float(BATCH), []
        while self._to_do and room > 0:
            losses.append(self._to_do.pop(0))
            room -= 1 if len(losses[-1].sites) < 2 else 1 / 6
        return self._prepare(number, losses, False)

    def take(self, reserves: list[Reserve]) -> None:
        """The answer to the last job."""
        job, self._running = self._running, None
        if job is None:
            return
        for lost in job.losses:
            self._reserves.pop(lost, None)
        self._keep(reserves)
        self._tried |= {lost for lost in job.losses if job.needed_now or len(lost.sites) < 2}

    def _keep(self, reserves: list[Reserve]) -> None:
        """Some reserves suit only the grid that they were made on."""
        for each in reserves:
            kept = each.careful if self._changed and each.careful else each
            self._reserves[Lost(each.sites, each.converters)] = kept

    def _prepare(self, number: int, losses: list[Lost], needed_now: bool) -> Prepare | None:
        if self._source:
            held = {lost: self._reserves[lost].gains for lost in losses if lost in self._reserves}
            self._running = Prepare(number, *self._source, tuple(losses), needed_now, held)
        return self._source and self._running
