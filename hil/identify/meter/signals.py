"""From a recording's columns to series that swing about a steady value."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hil.arrays import Bools, Floats

LONGEST_BRIDGED_GAP_S = 0.25
# Data with longer steps is slow: it does not show the whole band of the modes.
LONGEST_USUAL_STEP_S = 1.001 / 6
ANGLES = frozenset({"delta", "vang", "iang"})
# What speaks for a site, best first. Angles lead: a PMU derives its frequency from them.
QUANTITIES = ("delta", "vang", "omega", "freq", "power", "imag", "iang", "vmag", "reactive")
# Radians a second in one unit of each series. Only a site with a rotor speed and no angle, among
# sites of other kinds, depends on the 60 Hz.
SPEED_UNITS = {"delta": 1.0, "vang": 1.0, "omega": 2 * np.pi * 60, "freq": 2 * np.pi}


@dataclass(frozen=True)
class Signal:
    """One column's deviation from its median. An angle is replaced by its rate, in rad/s."""

    site: str
    quantity: str
    values: Floats

    @property
    def column(self) -> str:
        return f"{self.site}.{self.quantity}"


def haste(step_s: float) -> float:
    """Slow data is treated as if played this much faster, so that each window holds enough rows."""
    return max(1.0, step_s / LONGEST_USUAL_STEP_S)


def measured_signals(step_s: float, columns: Mapping[str, Floats]) -> list[Signal]:
    """Every known column that varies, site by site, with each site's best quantity first."""
    sites = dict.fromkeys(name.rpartition(".")[0] for name in columns)
    signals = []
    for site in sites:
        for quantity in QUANTITIES:
            column = columns.get(f"{site}.{quantity}")
            if column is None or not varies(column):
                continue
            values = _deviation(step_s, column, quantity in ANGLES)
            if varies(values):
                signals.append(Signal(site, quantity, values - np.nanmedian(values)))
    return signals


def probe_signals(step_s: float, columns: Mapping[str, Floats]) -> list[Floats]:
    """Every probe column that varies, at unit size."""
    probes = (
        _deviation(step_s, column, is_angle=False)
        for name, column in columns.items()
        if name.endswith(".probe") and varies(column)
    )
    return [probe / np.nanstd(probe) for probe in probes]


def varies(values: Floats) -> bool:
    """Whether there is more to the series than a constant and its rounding errors."""
    known = values[np.isfinite(values)]
    return known.size > 2 and bool(np.ptp(known) > 1e-10 * np.abs(known).max())


def _deviation(step_s: float, column: Floats, is_angle: bool) -> Floats:
    known = np.isfinite(column)
    values = column[known].astype(float, copy=False)
    if is_angle and np.abs(np.diff(values)).max() > np.pi:
        values = np.unwrap(values)
    if not known.all():
        values = np.interp(np.arange(len(column)), np.flatnonzero(known), values)
    for start, stop in runs(~known):
        if start == 0 or stop == len(column) or (stop - start) * step_s > LONGEST_BRIDGED_GAP_S:
            values[start:stop] = np.nan
    return np.diff(values, prepend=np.nan) / step_s if is_angle else values


def runs(flags: Bools) -> list[tuple[int, int]]:
    """The start and stop of each stretch of true values."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def thin(values: Floats, factor: int) -> Floats:
    """Keep one sample in `factor`, after a triangular average two new steps long.

    The average has a double zero at everything that would alias to 0 Hz, and unlike a sharp filter
    it adds next to no memory that a fit would have to model.
    """
    if factor == 1:
        return values
    box = np.full(factor, 1 / factor)
    padded = np.pad(values, factor - 1, constant_values=np.nan)
    return np.convolve(padded, np.convolve(box, box), "valid")[::factor]


def complete_rows(*tables: Floats) -> Bools:
    return np.asarray(np.all([np.isfinite(table).all(axis=1) for table in tables], axis=0))


def unbroken(known: Bools, length: int) -> Bools:
    """Whether the `length` samples from each one on are all known."""
    missing = np.r_[0, np.cumsum(~known)]
    return missing[length:] == missing[:-length]


def calm_weights(signals: Floats, memory: int) -> Floats:
    """A weight for each row: 1 in ambient data, less after `memory` rows of far larger swings.

    A ring-down can hold a million times the ambient energy. Unweighted, its first seconds, where
    the grid is least linear, would be all that a fit sees.
    """
    energy = np.nan_to_num(np.diff(signals, axis=0, prepend=signals[:1]) ** 2)
    known = complete_rows(signals)
    typical = np.quantile(energy[known][:: len(energy) // 2000 + 1], 0.75, axis=0)
    relative = (energy / np.where(typical > 0, typical, np.inf)).mean(axis=1)
    recent = np.convolve(relative, np.ones(memory))[: len(signals)]
    limit = 4 * np.median(recent[known])
    return np.sqrt(np.divide(limit, recent, out=np.ones(len(recent)), where=recent > limit))
