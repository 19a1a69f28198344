"""Bytes from many sources in, aligned samples out. No I/O and no clock of its own."""

from collections.abc import Mapping
from dataclasses import replace

from hil.errors import InputError
from hil.pmu.aligner import Aligner
from hil.pmu.configuration import Configuration
from hil.pmu.decoder import Drops
from hil.pmu.leap import LeapSeconds
from hil.pmu.sample import Quality, Sample
from hil.pmu.sites import Site
from hil.pmu.source import MAX_RATE, MIN_RATE, Counts, Source, Stamped

MAX_WAIT_S = 1.0

# Sources whose lags differ by more than this disagree about the time. It is less than a second,
# the commonest error of a clock.
MAX_SKEW_S = 0.75


class Receiver:
    """Aligns the named sites at `rate` samples a second. Equal input gives equal output.

    `now_s` is any clock that never runs backwards. Call `poll` at `deadline_s`.

    The first source with believable stamps sets the time. A source that disagrees with it is left
    out, until those that agree with the outsider bring more usable channels than the rest. The
    receiver then locks to their time, and `time_jumps` counts it. Sample times carry on smoothly
    across such a jump: they are the stamps plus `shift_s`.

    With `require_sync` off, a lost time source is no fault: for a bench that has no GPS.
    """

    def __init__(
        self, sites: Mapping[str, Site], rate: int, wait_s: float = 0.04, require_sync: bool = True
    ) -> None:
        if not sites:
            raise InputError("there must be at least one site")
        if not MIN_RATE <= rate <= MAX_RATE:
            raise InputError(f"the rate must be {MIN_RATE} to {MAX_RATE} frames/s, not {rate}")
        if not 0 <= wait_s <= MAX_WAIT_S:
            raise InputError(f"the wait must be 0 to {MAX_WAIT_S:g} s, not {wait_s:g}")
        self.site_names = tuple(sites)
        self.rate = rate
        self.time_jumps = 0
        self._problems: list[str] = []
        self._wait_s = wait_s
        self._aligner = Aligner(sites, rate, wait_s)
        self._leap_seconds = LeapSeconds()
        self._sources = {
            name: Source(name, channels, rate, require_sync, self._leap_seconds)
            for name, channels in self._aligner.channels.items()
        }
        self._shift = 0  # frames
        self._in_step: dict[str, int] = {}  # source: its count of jumps when it joined
        self._agreed_lag_s: dict[str, float] = {}  # arrival less sample time, when last in step
        self._votes: dict[str, int] = {}  # usable channels in each source's latest frame
        self._time_was_used = False

    def feed(self, source: str, data: bytes, now_s: float) -> list[Sample]:
        """Take in whatever a source has delivered. Nothing in `data` makes this raise."""
        sender = self._sources[source]
        samples = self._aligner.expire(now_s)
        for message in sender.decoder.feed(data):
            configuration = sender.configuration
            for stamped in sender.admit(message, now_s):
                self._take(sender, stamped, now_s, samples)
            if sender.configuration is not configuration:
                sources = self._sources.values()
                self._problems = [problem for each in sources for problem in each.problems]
                delay_s = max(each.interpolation_delay_s for each in sources)
                self._aligner.wait_s = self._wait_s + delay_s
            if sender.timeline.is_straying:
                self._aligner.mistimed.add(source)
        return samples

    def poll(self, now_s: float) -> list[Sample]:
        """Release the samples whose wait is over."""
        return self._aligner.expire(now_s)

    @property
    def deadline_s(self) -> float | None:
        """When `poll` will next have something, unless more is fed before."""
        return self._aligner.deadline_s

    @property
    def problems(self) -> list[str]:
        """Why sites cannot be read from the configurations received so far."""
        return self._problems

    @property
    def shift_s(self) -> float:
        return self._shift / self.rate

    @property
    def leap_s(self) -> int:
        """The sum of the leap seconds that have passed while we listened."""
        return self._leap_seconds.total_s

    @property
    def counts(self) -> dict[str, Counts]:
        return {
            name: replace(
                source.counts,
                implausible=source.counts.implausible + source.timeline.rejected_frames,
            )
            for name, source in self._sources.items()
        }

    def drops(self, source: str) -> Drops:
        return self._sources[source].decoder.drops

    def configuration(self, source: str) -> Configuration | None:
        return self._sources[source].configuration

    def _take(self, source: Source, stamped: Stamped, now_s: float, samples: list[Sample]) -> None:
        name, (_, quality, all_good) = source.name, stamped.reading
        votes = self._votes[name] = len(quality) if all_good else quality.tolist().count(0)
        if self._in_step.get(name) != source.timeline.jumps:
            self._in_step.pop(name, None)
            if not self._agrees(source):
                if not self._wins_vote(source, now_s):
                    source.counts.implausible += 1
                    self._aligner.mistimed.add(name)
                    return
                samples += self._aligner.release_all(now_s)
                self._lock_to(source, stamped, now_s)
            self._in_step[name] = source.timeline.jumps
        self._aligner.mistimed.discard(name)
        self._agreed_lag_s[name] = source.timeline.lag_s - self._shift / self.rate
        self._time_was_used = self._time_was_used or votes > 0
        if not all_good and (quality & Quality.IMPLAUSIBLE.value).any():
            source.counts.implausible += 1
        for index, reading in source.resample(stamped):
            if not self._aligner.add(name, index + self._shift, reading, now_s, samples):
                source.counts.late += 1

    def _agrees(self, source: Source) -> bool:
        lag_s = source.timeline.lag_s - self.shift_s
        return any(abs(lag_s - agreed_s) <= MAX_SKEW_S for agreed_s in self._agreed_lag_s.values())

    def _wins_vote(self, outsider: Source, now_s: float) -> bool:
        if not self._agreed_lag_s:
            return True
        margin = 0
        for name, source in self._sources.items():
            if not source.timeline.is_alive(now_s):
                continue
            if name in self._in_step:
                margin -= self._votes[name]
            elif abs(source.timeline.lag_s - outsider.timeline.lag_s) <= MAX_SKEW_S:
                margin += self._votes[name]
        return margin > 0

    def _lock_to(self, source: Source, stamped: Stamped, now_s: float) -> None:
        index = stamped.number * self.rate // stamped.rate
        least_shift = self._aligner.newest_index + 1 - index
        if agreed := self._agreed_lag_s:
            self.time_jumps += 1
            shift_s = source.timeline.lag_s - agreed.get(source.name, min(agreed.values()))
            # Return to true time where that is no great step, or nothing relied on the old time.
            is_true = abs(shift_s) < MAX_SKEW_S or not self._time_was_used
            self._shift = 0 if is_true and least_shift <= 0 else round(shift_s * self.rate)
            self._shift = max(self._shift, least_shift)
        self._in_step.clear()
        self._agreed_lag_s.clear()
        self._aligner.expect_all(now_s)
