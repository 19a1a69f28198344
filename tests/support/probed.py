"""Probing tests on the emulator, made once each."""

from functools import cache

import numpy as np
from support.grids import case

from hil.design.offline import record_of
from hil.identify.fit import Fit
from hil.plant import Emulator, Pmus, Settings
from hil.recordings import Recording
from hil.studies.probing import probing_test

DELAY_S = 0.1


@cache
def probed(name="kundur", seconds=300, online=True, seed=1, **settings):
    """The plant, and a recording of it that holds the loop's delay."""
    settings = {"pmus": Pmus(rate=30), "link_delay_s": DELAY_S} | settings
    plant = Emulator(case(name), Settings(**settings), seed)
    return plant, probing_test(plant, seconds, online=online)


def record_from(recording):
    frequencies, angles, probes = (
        np.column_stack([each for name, each in recording.columns.items() if name.endswith(kind)])
        for kind in (".freq", ".vang", ".probe")
    )
    return record_of(recording.step_s, frequencies / 60, angles, probes)


@cache
def fit_of(*arguments, **settings):
    return Fit(record_from(probed(*arguments, **settings)[1]))


def edited(recording, edit):
    """A copy whose columns `edit` has changed in place."""
    columns = {name: values.copy() for name, values in recording.columns.items()}
    edit(columns)
    return Recording(recording.time_s, columns)
