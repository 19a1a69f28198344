"""The mode meter: a recording's natural modes and forced oscillations, with no model of the grid.

`reading` runs the steps in order:

    signals      columns to stationary series at about 10 samples/s
    events       steps, spikes and faults, to be left out
    channels     which series are fitted, and many condensed to few
    lines        forced oscillations among the modes, tested against a `prediction` and taken out
    onsets       limit cycles, told from those by how they began and left in
    ringdowns    the free decay after each event, fitted by itself
    repeats      a periodic probe that has no column, cancelled
    subspace     poles and their errors, from `windows` of past and future
    selection    which poles are modes, and their intervals
    spectrum     spectra, and the narrow lines above the modes
    forced       all the lines named: frequency, place, size, span and harmonics
    remarks      what was left out, and what the data cannot tell
"""

from hil.identify.meter.reading import ModeReading, measure_modes, measure_recording

__all__ = ["ModeReading", "measure_modes", "measure_recording"]
