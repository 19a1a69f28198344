"""Whether a source's time stamps can be believed, judged by their own history."""

import math
from collections import deque
from typing import Generic, TypeVar

Item = TypeVar("Item")

CONFIRMING_FRAMES = 3
JUMP_LASTS_S = 0.5
_MAX_DELAY_CHANGE_S = 0.5  # a larger step forward is the clock's doing, not the network's
_MAX_LATE_S = 2.0
_LAG_RISE = 0.05  # seconds per second at which the least lag follows a slower link


class Timeline(Generic[Item]):
    """Lets through the frames whose stamps follow on from those before.

    `lag_s` is the least recent difference between arrival and stamp. A frame cannot come much
    sooner than that, so one that does is a stray, as is one stamped before the newest. Strays that
    agree with each other form a run, and any frame in sequence ends the run.

    | A run that is        | is believed after      | and means        |
    |----------------------|------------------------|------------------|
    | the first ever       | `CONFIRMING_FRAMES`    | the start        |
    | a little ahead       | `CONFIRMING_FRAMES`    | a quicker link   |
    | far ahead, or behind | `JUMP_LASTS_S` as well | the clock jumped |
    """

    def __init__(self) -> None:
        self.lag_s = math.nan
        self.jumps = 0
        self.rejected_frames = 0
        self._newest_s = self._arrival_s = -math.inf
        self._run: deque[tuple[float, Item]] = deque(maxlen=CONFIRMING_FRAMES)
        self._run_began_s = 0.0

    @property
    def is_straying(self) -> bool:
        return bool(self._run) and not math.isnan(self.lag_s)

    def is_alive(self, now_s: float) -> bool:
        return now_s - self._arrival_s < JUMP_LASTS_S and len(self._run) < CONFIRMING_FRAMES

    def admit(self, item: Item, stamp_s: float, period_s: float, now_s: float) -> list[Item]:
        """Return the frames that can be believed now, oldest first."""
        step_s, lag_s = stamp_s - self._newest_s, now_s - stamp_s
        if 0 < step_s < 1.5 * period_s or (step_s > 0 and lag_s > self.lag_s - 1.5 * period_s):
            self._run.clear()
            self.lag_s = min(lag_s, self.lag_s + _LAG_RISE * period_s)
            self._newest_s, self._arrival_s = stamp_s, now_s
            return [item]

        self._extend_run(item, stamp_s, period_s, now_s)
        if len(self._run) == CONFIRMING_FRAMES:
            if math.isnan(self.lag_s) or (step_s > 0 and self.lag_s - lag_s < _MAX_DELAY_CHANGE_S):
                self.rejected_frames -= min(CONFIRMING_FRAMES - 1, self.rejected_frames)
                return self._adopt_run(now_s)
            if now_s - self._run_began_s >= JUMP_LASTS_S:
                self.jumps += 1
                return self._adopt_run(now_s)[-1:]
        if -_MAX_LATE_S < step_s <= 0:
            return [item]  # reordered or repeated: of use if its instant is still open
        self.rejected_frames += 1
        return []

    def _extend_run(self, item: Item, stamp_s: float, period_s: float, now_s: float) -> None:
        run = self._run
        if any(stamp_s == earlier_s for earlier_s, _ in run):
            return
        if not run or abs(stamp_s - run[-1][0]) > 5.5 * period_s:
            run.clear()
            self._run_began_s = now_s
        run.append((stamp_s, item))

    def _adopt_run(self, now_s: float) -> list[Item]:
        run = sorted(self._run, key=lambda entry: entry[0])
        self._run.clear()
        self._newest_s, self._arrival_s = run[-1][0], now_s
        self.lag_s = now_s - self._newest_s
        return [item for _, item in run]
