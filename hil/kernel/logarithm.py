"""The real principal matrix logarithm."""

import numpy as np
from numpy.typing import ArrayLike

from hil.arrays import Floats
from hil.errors import InputError
from hil.kernel.binding import doubles, lib, real_array

LARGEST_MATRIX = 2048

_REFUSALS = {
    lib.HK_NOT_FINITE: "the matrix holds NaN or infinity",
    lib.HK_NO_REAL_LOG: (
        "the matrix has no real principal logarithm: "
        "to working precision it is singular or has a negative real eigenvalue"
    ),
    lib.HK_OUT_OF_RANGE: "the matrix's logarithm is out of reach of double precision",
}


def logm(matrix: ArrayLike) -> Floats:
    """The real X with exp(X) = matrix whose eigenvalues have imaginary parts within ±π.

    Raises ValueError if an eigenvalue is zero or negative, so that there is none, and if the
    input is not a finite real square matrix.
    """
    square = real_array(matrix, "the matrix")
    if square.ndim != 2 or square.shape[0] != square.shape[1]:
        raise InputError(f"the matrix must be square, but its shape is {square.shape}")
    size = len(square)
    if not 1 <= size <= LARGEST_MATRIX:
        raise InputError(f"the matrix must have 1 to {LARGEST_MATRIX} rows, but has {size}")
    logarithm = np.empty((size, size))
    workspace = np.empty(lib.hk_logm_workspace(size))
    status = lib.hk_logm(size, doubles(square), doubles(logarithm), doubles(workspace))
    if status != lib.HK_OK:
        raise InputError(_REFUSALS[status])
    return logarithm
