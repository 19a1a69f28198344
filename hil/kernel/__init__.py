"""Sliding-window covariances and the real matrix logarithm, in C. See docs/kernel.md."""

from hil.kernel.covariance import LaggedCovariance, StackedCovariance
from hil.kernel.logarithm import logm

__all__ = ["LaggedCovariance", "StackedCovariance", "logm"]
