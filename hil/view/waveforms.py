"""Charts of the sites' frequency differences and the converters' power, live and in reports."""

from collections.abc import Sequence

import numpy as np

from hil.arrays import Floats
from hil.loop.scope import less_the_mean
from hil.view.charts import PALETTE, Figure, Line, lines

_GAP_S = 0.5
"""No line is drawn across a longer gap."""


def frequency_figure(
    time_s: Floats, frequency_hz: Floats, sites: Sequence[str], x_title: str, most: int = 6
) -> Figure:
    """Of the sites that swing most."""
    swings_mhz = 1000 * less_the_mean(frequency_hz.astype(float))
    return _figure(time_s, swings_mhz, sites, most, x_title, "Frequency less the mean (mHz)")


def power_figure(time_s: Floats, power_mw: Floats, names: Sequence[str], x_title: str) -> Figure:
    return _figure(time_s, power_mw, names, len(PALETTE), x_title, "Power commanded (MW)")


def _figure(
    time_s: Floats, values: Floats, names: Sequence[str], most: int, x_title: str, y_title: str
) -> Figure:
    largest = np.sort(np.argsort(-np.nansum(values**2, axis=0), kind="stable")[:most])
    breaks = np.flatnonzero(np.diff(time_s) > _GAP_S) + 1
    time_s = np.insert(time_s, breaks, time_s[breaks]).round(3)
    values = np.insert(values, breaks, np.nan, axis=0).round(3)
    return lines([Line(names[at], time_s, values[:, at]) for at in largest], x_title, y_title)
