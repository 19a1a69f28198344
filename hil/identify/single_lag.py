"""The single-lag state matrix A = log(R(τ) C⁻¹) / τ, kept up to date as frames arrive.

This is the regression theorem of an Ornstein-Uhlenbeck process dx/dt = A x + noise, as used by
Guo, Zenelis, Wang and Ooi. It needs every state measured and the noise white. Modes above
1 / (2τ) Hz alias.
"""

import math
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from numpy.typing import ArrayLike

from hil.arrays import Floats
from hil.errors import InputError
from hil.kernel.state_matrix import TOO_FEW_SAMPLES, Estimate, SingleLagWindow, state_matrix

MOST_STATES = 512

# A refresh costs the cube of the size. Once a second at this size leaves a core mostly idle even
# when each logarithm takes its slowest route. A rule, not a stopwatch, so that replays are exact.
_STATES_AT_ONE_HZ = 320


class SingleLagEstimator:
    """Estimates A from the last `window_s` of `size` states, sampled `rate` times a second.

    `matrix` is the latest estimate, in 1/s. It is None while there is none, and `reason` says
    why. `lag_s` is rounded to whole frames.

    When `refresh_every` is 1, each push refreshes the matrix in one call to C. A larger model is
    solved on another thread, so that no frame waits for it, and appears at the next refresh.
    """

    def __init__(self, size: int, rate: float, lag_s: float = 0.1, window_s: float = 300.0) -> None:
        if size > MOST_STATES:
            raise InputError(f"a single-lag model has at most {MOST_STATES} states, not {size}")
        if not (0 < rate < math.inf and 0 < lag_s < window_s < math.inf):
            raise InputError(
                f"need a positive rate and 0 < lag < window, not {rate} frames/s, "
                f"a lag of {lag_s} s and a window of {window_s} s"
            )
        rate, lag_s, window_s = float(rate), float(lag_s), float(window_s)
        self._lag = max(1, round(lag_s * rate))
        self._window = SingleLagWindow(size, self._lag, round(window_s * rate))
        self.lag_s = self._lag / rate
        self.refresh_every = math.ceil(rate * (size / _STATES_AT_ONE_HZ) ** 3)
        self.refresh_interval_s = self.refresh_every / rate
        self.clear()

    @property
    def matrix(self) -> Floats | None:
        return self._latest.matrix

    @property
    def reason(self) -> str:
        return self._latest.reason

    @property
    def count(self) -> int:
        """How many pairs of samples, a lag apart, the window holds."""
        return self._window.pairs(self._lag)

    @property
    def nbytes(self) -> int:
        return self._window.nbytes

    def push(self, sample: ArrayLike) -> Floats | None:
        """Add one frame's states, a gap if any is NaN, and return `matrix`."""
        if self.refresh_every == 1:
            self._latest = self._window.push_and_solve(sample, self.lag_s)
        else:
            self._window.push(sample)
            self._frames_since_refresh += 1
            if self._frames_since_refresh == self.refresh_every:
                self._latest = self._collect()
                self._start_refresh()
        return self._latest.matrix

    def extend(self, samples: ArrayLike) -> Floats | None:
        """Add many frames, refresh once at the end whatever the size, and return `matrix`."""
        self._window.extend(samples)
        inputs = self._inputs()
        self._settle(state_matrix(*inputs) if inputs else TOO_FEW_SAMPLES)
        return self._latest.matrix

    def skip(self, count: int = 1) -> None:
        """Let frames pass with no sample. `matrix` stands until its next refresh."""
        self._window.skip(count)

    def clear(self) -> None:
        """Forget every frame, as when the loop's gains have changed."""
        self._window.clear()
        self._settle(TOO_FEW_SAMPLES)

    def _settle(self, estimate: Estimate) -> None:
        self._latest = estimate
        self._next: Estimate | Future[Estimate] = estimate
        self._frames_since_refresh = 0

    def _inputs(self) -> tuple[Floats, Floats, float] | None:
        if self.count <= self._window.size:
            return None
        return self._window.covariance(0), self._window.covariance(self._lag), self.lag_s

    def _start_refresh(self) -> None:
        self._frames_since_refresh = 0
        self._next = TOO_FEW_SAMPLES
        if inputs := self._inputs():
            worker = ThreadPoolExecutor(1, "single-lag")
            self._next = worker.submit(state_matrix, *inputs)
            worker.shutdown(wait=False)

    def _collect(self) -> Estimate:
        return self._next.result() if isinstance(self._next, Future) else self._next

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_next": self._collect()}
