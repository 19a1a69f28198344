"""An open-loop probing test on a simulated grid, and the score of a law designed from it."""

from dataclasses import astuple, replace

import numpy as np

from hil.arrays import Floats
from hil.bench.simulation import Emulated
from hil.control.governor import Governor
from hil.control.probe import multisine
from hil.design.offline import OfflineDesign
from hil.plant import Modes, closed_loop_modes
from hil.recordings import Recording

LISTEN_S = 30


def probing_test(
    plant: Emulated,
    seconds: float,
    rms_pu: float = 0.2,
    online: bool = True,
    max_swing_hz: float = 0.05,
    wave: Floats | None = None,
) -> Recording:
    """What a recorder would hold. Converters that are not `online` ignore their probes.

    The probe is governed as the controller's is, after a while of listening that is not recorded.
    `wave` is one period at unit rms, a column for each converter, in place of the multisine.
    """
    rate = round(1 / plant.frame_s)
    wave = multisine(len(plant.converter_names), rate) if wave is None else wave
    probes = rms_pu * wave[np.arange(round(seconds * rate)) % len(wave)]
    angles, frequencies = np.empty((2, len(probes), len(plant.site_names)))
    governor = Governor(len(plant.site_names), rate, max_swing_hz, rms_pu or 1.0)
    measurement = plant.measure()
    for _ in range(LISTEN_S * rate):
        governor.add(measurement.frequency_hz, testing=False)
        measurement = plant.step(0 * probes[0])
    for row, probe in enumerate(probes):
        governor.add(measurement.frequency_hz, testing=True)
        probe *= governor.share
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
