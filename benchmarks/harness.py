"""What every benchmark shares: a row of the table, and a timer that is fair on a busy machine."""

import gc
import time
from collections.abc import Callable
from dataclasses import dataclass
from itertools import repeat

Work = Callable[[], object]
Clock = Callable[[], float]


@dataclass(frozen=True)
class Row:
    """One measurement beside its peer's.

    `target` is the least ratio that will do: 30 for "30 times faster", 1 / 4 for "within 4
    times". A row without one only reports. `sound` is False if the answer itself was wrong.
    """

    work: str
    peer: str
    ours_s: float
    peer_s: float
    target: float | None = None
    note: str = ""
    sound: bool = True

    @property
    def ratio(self) -> float:
        """How many times faster than the peer we are."""
        return self.peer_s / self.ours_s

    @property
    def met(self) -> bool:
        return self.sound and (self.target is None or self.ratio >= self.target)


def best_times(
    *works: Work,
    rounds: int = 15,
    batch_s: float = 0.01,
    calls_multiple: int = 1,
    clock: Clock = time.process_time,
) -> list[float]:
    """Seconds per call of each work, in the best of `rounds` batches of at least `batch_s`.

    The works take turns, so a spell of load or a change of clock speed meets them all. For work
    whose cost comes in cycles, `calls_multiple` makes each batch hold whole cycles. The default
    clock counts this process's CPU time; pass `time.perf_counter` for work that waits or runs in
    another process.
    """
    calls = [_calls_to_fill(batch_s, work, calls_multiple, clock) for work in works]
    best = [float("inf")] * len(works)
    for _ in range(rounds):
        for index, work in enumerate(works):
            best[index] = min(best[index], _batch_time(work, calls[index], clock) / calls[index])
    return best


def _calls_to_fill(batch_s: float, work: Work, calls: int, clock: Clock) -> int:
    work()  # imports and caches are not what is measured
    while _batch_time(work, calls, clock) < batch_s:
        calls *= 2
    return calls


def _batch_time(work: Work, calls: int, clock: Clock) -> float:
    gc.disable()
    try:
        start = clock()
        for _ in repeat(None, calls):
            work()
        return clock() - start
    finally:
        gc.enable()
