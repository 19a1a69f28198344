"""Loads the C kernel, picks its instruction set and lends it two of scipy's LAPACK routines."""

import ctypes
from itertools import count, takewhile
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import cython_lapack

from hil.arrays import Floats
from hil.errors import InputError
from hil.kernel._native import ffi, lib

__all__ = ["INSTRUCTION_SETS", "doubles", "ffi", "lib", "real_array", "use_instruction_set"]

INSTRUCTION_SETS = tuple(
    ffi.string(name).decode() for name in takewhile(bool, map(lib.hk_instruction_set, count()))
)
"""Those this processor can run, fastest first. The last is always "portable"."""

_DOUBLES = ffi.typeof("double[]")


def use_instruction_set(name: str) -> None:
    """Switch the whole process to one of INSTRUCTION_SETS, to test or to time it."""
    lib.hk_use_instruction_set(INSTRUCTION_SETS.index(name))


def doubles(array: Floats) -> Any:
    """The C view of a contiguous array."""
    return ffi.from_buffer(_DOUBLES, array)


def real_array(values: ArrayLike, name: str) -> Floats:
    """`values` as contiguous doubles. Complex numbers and text are refused, not cast."""
    try:
        return np.asarray(values).astype(np.float64, order="C", casting="same_kind", copy=False)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of real numbers") from None


def _lapack_routine(name: str) -> Any:
    capsule = cython_lapack.__pyx_capi__[name]
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    address_in = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    signature = name_of(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    if b", int *" not in signature:
        raise ImportError(f"hil.kernel needs a scipy whose LAPACK has 32-bit integers ({name})")
    address = address_in(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature)
    return ffi.cast("void *", address)


lib.hk_use_lapack(_lapack_routine("dgees"), _lapack_routine("dtrsyl"))
use_instruction_set(INSTRUCTION_SETS[0])
