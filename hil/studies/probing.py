"""An open-loop probing test on a simulated grid, and the score of a law designed from it."""

from dataclasses import astuple, replace

import numpy as np

from hil.arrays import Floats
from hil.bench.simulation import Emulated
from hil.control.probe import multisine
from hil.design.offline import OfflineDesign
from hil.plant import Modes, closed_loop_modes
from hil.recordings import Recording


def probing_test(
    plant: Emulated, seconds: float, rms_pu: float = 0.2, online: bool = True
) -> Recording:
    """What a recorder would hold. Converters that are not `online` ignore their probes."""
    rate = round(1 / plant.frame_s)
    wave = rms_pu * multisine(len(plant.converter_names), rate)
    probes = wave[np.arange(round(seconds * rate)) % len(wave)]
    angles, frequencies = np.empty((2, len(probes), len(plant.site_names)))
    measurement = plant.measure()
    for row, probe in enumerate(probes):
        angles[row], frequencies[row] = measurement.angle_rad, measurement.frequency_hz
        measurement = plant.step(probe * online)
    columns: dict[str, Floats] = {}
    for names, quantity, values in (
        (plant.site_names, "vang", angles),
        (plant.site_names, "freq", frequencies),
        (plant.converter_names, "probe", probes),
    ):
        columns |= {f"{name}.{quantity}": each for name, each in zip(names, values.T, strict=True)}
    return Recording(np.arange(len(probes)) / rate, columns)


def true_modes(plant: Emulated, law: OfflineDesign, delay_s: float) -> Modes:
    """The plant's own modes under the exported law, wired to it by its column names."""
    linear = plant.linearise()
    outputs = [f"{site}.{quantity}" for quantity in ("vang", "freq") for site in plant.site_names]
    wired = replace(linear, c=linear.c[[outputs.index(name) for name in law.inputs]])
    return closed_loop_modes(wired, astuple(law.controller), delay_s)
