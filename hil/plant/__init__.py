"""Simulated grids to run the controller against, and their true modes to score it by."""

from hil.plant.case import Case, Converter, Sexs
from hil.plant.emulator import Emulator
from hil.plant.interface import DivergedError, Measurement, Plant
from hil.plant.linear import Linear
from hil.plant.loading import load_case
from hil.plant.scoring import Modes, closed_loop_modes, open_loop_modes
from hil.plant.settings import (
    BusFault,
    ConverterOutage,
    Event,
    ForcedOscillation,
    Frequency,
    GenerationStep,
    GeneratorTrip,
    LineOutage,
    LoadNoise,
    LoadStep,
    PmuOutage,
    Pmus,
    Settings,
    StabiliserOutage,
)
from hil.plant.tops_plant import TopsPlant

__all__ = [
    "BusFault",
    "Case",
    "Converter",
    "ConverterOutage",
    "DivergedError",
    "Emulator",
    "Event",
    "ForcedOscillation",
    "Frequency",
    "GenerationStep",
    "GeneratorTrip",
    "LineOutage",
    "Linear",
    "LoadNoise",
    "LoadStep",
    "Measurement",
    "Modes",
    "Plant",
    "PmuOutage",
    "Pmus",
    "Settings",
    "Sexs",
    "StabiliserOutage",
    "TopsPlant",
    "closed_loop_modes",
    "load_case",
    "open_loop_modes",
]
