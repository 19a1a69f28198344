"""The modes of the true plant, alone or under a sampled control law."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import expm

from hil.arrays import Complexes, Floats
from hil.errors import InputError
from hil.plant.linear import Linear

BAND_HZ = (0.1, 2.5)
# Turning every angle together changes nothing, which is a pole at zero up to rounding. A case
# with no governors and no damping has a second one, the common speed.
_REFERENCE_POLE_PER_S = 1e-5

Law = tuple[float, ArrayLike, ArrayLike, ArrayLike, ArrayLike]


@dataclass(frozen=True)
class Modes:
    """`poles` are all of them, per second, but the angle reference. The rest is of 0.1-2.5 Hz."""

    poles: Complexes

    @property
    def frequency_hz(self) -> Floats:
        """In rising order."""
        return self._in_band.imag / math.tau

    @property
    def damping_ratio(self) -> Floats:
        return -self._in_band.real / abs(self._in_band)

    @property
    def least_damping(self) -> float:
        return float(self.damping_ratio.min(initial=1.0))

    def least_within(self, band_hz: tuple[float, float]) -> float:
        """The least damping of the modes in a part of the band."""
        within = (self.frequency_hz >= band_hz[0]) & (self.frequency_hz <= band_hz[1])
        return float(self.damping_ratio[within].min(initial=1.0))

    @property
    def stable(self) -> bool:
        """Whether every pole decays, inside the band or not."""
        return bool((self.poles.real < 0).all())

    @property
    def _in_band(self) -> Complexes:
        poles = self.poles[np.argsort(self.poles.imag)]
        return poles[(poles.imag >= math.tau * BAND_HZ[0]) & (poles.imag <= math.tau * BAND_HZ[1])]


def open_loop_modes(linear: Linear) -> Modes:
    return _without_reference(np.linalg.eigvals(linear.a).astype(complex))


def closed_loop_modes(linear: Linear, law: Law, delay_s: float) -> Modes:
    """The modes under the law (dt, A, B, C, D): x' = A x + B y, u = C x + D y.

    y is that of `Linear`; u is P for each converter, optionally followed by Q. Each u takes
    effect `delay_s` after its y was measured and is held for dt. The result is exact for any
    delay, whole frames or not.
    """
    multipliers = np.linalg.eigvals(sampled_loop(linear, law, delay_s)).astype(complex)
    return _without_reference(np.log(multipliers[multipliers != 0]) / float(law[0]))


def sampled_loop(linear: Linear, law: Law, delay_s: float) -> Floats:
    """The closed loop's transition matrix over one frame. The plant's states come first."""
    step_s, delay_s = float(law[0]), float(delay_s)
    if not (step_s > 0 and delay_s >= 0):
        raise InputError("a law needs a positive dt and a delay that is not negative")
    a, b, c, d = _law_matrices(linear, law)
    plant_a, plant_b = sampled(linear.a, linear.b[:, : len(d)], step_s, delay_s)
    plant_c = np.pad(linear.c, ((0, 0), (0, len(plant_a) - len(linear.a))))
    return np.block([[plant_a + plant_b @ d @ plant_c, plant_b @ c], [b @ plant_c, a]])


def _law_matrices(linear: Linear, law: Law) -> tuple[Floats, Floats, Floats, Floats]:
    a, b, c, d = (np.asarray(matrix, float) for matrix in law[1:])
    inputs, converters = len(linear.c), len(linear.converter_names)
    if d.shape not in {(converters, inputs), (2 * converters, inputs)}:
        raise InputError(
            f"the law's D is {d.shape}, but the plant has {inputs} outputs "
            f"and {converters} converters"
        )
    order = math.isqrt(a.size)
    return a.reshape(order, order), b.reshape(order, inputs), c.reshape(len(d), order), d


def sampled(a: Floats, b: Floats, step_s: float, delay_s: float) -> tuple[Floats, Floats]:
    """The held and delayed plant, with the commands in transit, newest first, as more states."""
    size, inputs = b.shape
    frames = math.floor(delay_s / step_s + 1e-9)
    fraction_s = max(delay_s - frames * step_s, 0.0)
    joint = np.block([[a, b], [np.zeros((inputs, size + inputs))]])
    # Within a frame the older command acts for `fraction_s`, and the newer one for the rest.
    early, late = expm(joint * fraction_s)[:size], expm(joint * (step_s - fraction_s))[:size]
    # Columns: the plant's state, then the commands of 0, 1, ..., frames + 1 frames ago.
    in_transit = (frames + 1) * inputs
    update = np.zeros((size + in_transit, size + inputs + in_transit))
    update[:size, :size] = late[:, :size] @ early[:, :size]
    newer = size + frames * inputs
    update[:size, newer : newer + inputs] = late[:, size:]
    update[:size, newer + inputs :] = late[:, :size] @ early[:, size:]
    update[size:, size : size + in_transit] = np.eye(in_transit)
    newest = np.s_[size : size + inputs]
    return np.delete(update, newest, axis=1), update[:, newest]


def _without_reference(poles: Complexes) -> Modes:
    return Modes(poles[abs(poles) >= _REFERENCE_POLE_PER_S])
