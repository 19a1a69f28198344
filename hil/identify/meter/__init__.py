"""The mode meter: a recording's natural modes and forced oscillations, with no model of the grid.

signals    columns to stationary series at about 10 samples/s
events     steps, spikes and faults, to be left out
lines      forced oscillations among the modes, found and taken out
spectrum   spectra to plot, and forced oscillations above the modes
subspace   poles and their standard errors
reading    the steps in order
"""

from hil.identify.meter.reading import ModeReading, measure_modes
from hil.identify.meter.spectrum import Spectra

__all__ = ["ModeReading", "Spectra", "measure_modes"]
