"""Probing tests on the emulator, made once each."""

from dataclasses import astuple
from functools import cache

import numpy as np
from support.grids import case

from hil.design.designer import Designer
from hil.design.law import Gains
from hil.design.offline import record_of
from hil.design.outcome import Goal
from hil.identify.fit import Fit
from hil.plant import Emulator, Pmus, Settings, closed_loop_modes
from hil.recordings import Recording
from hil.studies.probing import probing_test

DELAY_S = 0.1
FRAME_S = 1 / 30
KUNDUR = Goal(("G1", "G2", "G3", "G4"), ("VSC7", "VSC9"), (1.0, 1.0))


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


def designer_of(*arguments, **settings):
    plant, _ = probed(*arguments, **settings)
    converters = plant.converter_names
    goal = Goal(plant.site_names, converters, (1.0,) * len(converters))
    return Designer(fit_of(*arguments, **settings), goal, plant.frame_s)


@cache
def designed():
    """Kundur's designer, and its design."""
    designer = designer_of()
    return designer, designer.design()


def true_modes(gains, plant=None, delay_s=DELAY_S, factor=1.0):
    gains = Gains(*(factor * each for each in astuple(gains)))
    law = astuple(gains.linear_law(FRAME_S, 60))
    return closed_loop_modes((plant or probed()[0]).linearise(), law, delay_s)


def edited(recording, edit):
    """A copy whose columns `edit` has changed in place."""
    columns = {name: values.copy() for name, values in recording.columns.items()}
    edit(columns)
    return Recording(recording.time_s, columns)
