"""log(R C⁻¹) / τ in one call to C, from covariances or straight from a stream."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hil.arrays import Floats
from hil.errors import InputError
from hil.kernel.binding import doubles, lib, real_array
from hil.kernel.covariance import LaggedCovariance


class Estimate(NamedTuple):
    """A state matrix, or the reason there is none."""

    matrix: Floats | None
    reason: str = ""


TOO_FEW_SAMPLES = Estimate(None, "the window holds too few samples")

_FAILURES = {
    lib.HK_TOO_FEW_PAIRS: TOO_FEW_SAMPLES,
    lib.HK_NOT_FINITE: Estimate(None, "the covariances are not finite"),
    lib.HK_SINGULAR: Estimate(None, "a signal is constant, or a combination of the others"),
    lib.HK_NO_REAL_LOG: Estimate(None, "R C⁻¹ has no real logarithm: noise, or too long a lag"),
    lib.HK_OUT_OF_RANGE: Estimate(None, "the logarithm of R C⁻¹ overflows"),
}


def state_matrix(covariance: ArrayLike, lagged: ArrayLike, lag_s: float) -> Estimate:
    """log(R C⁻¹) / τ, for C = `covariance`, R = `lagged` and τ = `lag_s`."""
    now, later = real_array(covariance, "the covariance"), real_array(lagged, "the lagged one")
    if now.ndim != 2 or not now.size or now.shape != later.shape or now.shape != now.shape[::-1]:
        raise InputError(f"covariances must be square and alike, not {now.shape}, {later.shape}")
    if not lag_s > 0:
        raise InputError(f"the lag must be positive, not {lag_s} s")
    matrix, workspace = np.empty(now.shape), np.empty(lib.hk_state_matrix_workspace(len(now)))
    status = lib.hk_state_matrix(
        len(now), doubles(now), doubles(later), lag_s, doubles(matrix), doubles(workspace)
    )
    return Estimate(matrix) if status == lib.HK_OK else _FAILURES[status]


class SingleLagWindow(LaggedCovariance):
    """A window with lags 0 and `lag`, which can give its state matrix with each sample."""

    def __init__(self, size: int, lag: int, window: int) -> None:
        if lag < 1:
            raise InputError(f"the lag must be at least one sample, not {lag}")
        super().__init__(size, [lag], window)
        self._workspace = np.zeros(lib.hk_state_matrix_workspace(size))

    def __setstate__(self, saved: tuple[int, dict[str, Any]]) -> None:
        """The kernel that saved it may have needed less room to work in."""
        super().__setstate__(saved)
        self._workspace = np.zeros(lib.hk_state_matrix_workspace(self.size))

    def push_and_solve(self, sample: ArrayLike, lag_s: float) -> Estimate:
        matrix = np.empty((self.size, self.size))
        status = lib.hk_push_state_matrix(
            self._state,
            doubles(self._checked(sample)),
            lag_s,
            doubles(matrix),
            doubles(self._workspace),
        )
        return Estimate(matrix) if status == lib.HK_OK else _FAILURES[status]
