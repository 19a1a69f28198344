"""A loop under one gain in its modal coordinates, and the slopes of what is read from them.

With W and V the left and right eigenvectors and Δ = W dA V, a multiplier zᵢ moves by Δᵢᵢ, a right
eigenvector by Σⱼ Vⱼ Δⱼᵢ / (zᵢ − zⱼ), and a left one by Σⱼ Δᵢⱼ Wⱼ / (zᵢ − zⱼ). So every slope
costs no more than the one eigendecomposition.
"""

import numpy as np

from hil.arrays import Complexes, Floats, Indices
from hil.design.loop import SLOW_PER_S, Loop

_LARGEST_MULTIPLIER = 0.9995
"""For variances, which an unstable loop would not have."""


class Motion:
    def __init__(self, loop: Loop, gain: Floats) -> None:
        self.loop, self.gain = loop, gain
        self.spectrum = spectrum = loop.spectrum(gain)
        model, states = loop.model, loop.states
        self.outputs: Complexes = model.c @ spectrum.right[:states]
        self.commands: Complexes = gain @ loop.mixes[0] @ self.outputs
        self.commands += spectrum.right[states : states + loop.channels]
        """Each pole's pattern in the outputs and in the commands, as a column."""
        self.shaken_by_law: Complexes = spectrum.left @ (loop.injection(gain) @ model.hiss)
        self.shaken: Complexes = self.shaken_by_law + spectrum.left[:, :states] @ model.k
        """How the model's unit noise drives each pole, as a row."""
        multipliers = spectrum.multipliers
        self._fading = multipliers * np.minimum(1, _LARGEST_MULTIPLIER / np.abs(multipliers))
        self._kernel = 1 / (1 - np.outer(self._fading, self._fading.conj()))
        self._covariance = self.shaken @ self.shaken.conj().T * self._kernel
        self._hiss = loop.mixes[0] @ model.hiss

    @property
    def power(self) -> Floats:
        """The variance of each command under ambient swings."""
        speeds = np.hsplit(self.gain, 2)[0]
        swings = np.sum(self.commands @ self._covariance * self.commands.conj(), axis=1).real
        noise = np.sum(speeds @ self.loop.speeds.noise * speeds, axis=1)
        return np.maximum(swings, 0) + np.sum((self.gain @ self._hiss) ** 2, axis=1) + noise

    def add_power_slope(self, prices: Floats, slope: "Slope") -> None:
        """That of Σ price · power."""
        priced, speeds = prices[:, None] * self.commands, np.hsplit(self.gain, 2)[0]
        value = self.commands.conj().T @ priced * self._kernel.conj()
        mixing = 2 * (self._covariance * self._fading.conj() @ value).T
        held = np.flatnonzero(self._fading != self.spectrum.multipliers)
        mixing[held, held] = 0
        slope.mixing += mixing
        slope.shaking += 2 * value.T @ self.shaken.conj()
        slope.commanding += 2 * (priced @ self._covariance).conj()
        slope.direct += 2 * prices[:, None] * (self.gain @ self._hiss @ self._hiss.T)
        slope.direct[:, : speeds.shape[1]] += (
            2 * prices[:, None] * (speeds @ self.loop.speeds.noise)
        )

    def rises(self, chosen: Indices) -> Complexes:
        """Each chosen pole's damping rises by the real part of this times dλ."""
        poles = self.spectrum.poles[chosen]
        size = np.abs(poles)
        return np.where(
            size < SLOW_PER_S, -1 / SLOW_PER_S, -1j * poles.imag * poles.conj() / size**3
        )

    def pole_slopes(self, chosen: Indices) -> Complexes:
        """dλ by the gain, a matrix for each chosen pole."""
        loop = self.loop
        into = self.spectrum.left[chosen] @ loop.entries
        seen = loop.mixes @ self.outputs[:, chosen]
        per_step = self.spectrum.multipliers[chosen, None, None] * loop.step_s
        return into.transpose(1, 2, 0) @ seen.transpose(2, 0, 1) / per_step


class Slope:
    """d cost = Re( mixing ∘ Δ + shaking ∘ d shaken + commanding ∘ d commands ) + direct ∘ dK.

    `shaking` and `commanding` take only what changes while the eigenvectors stand still.
    """

    def __init__(self, motion: Motion) -> None:
        self._motion = motion
        self.mixing = np.zeros_like(motion.spectrum.left)
        self.shaking = np.zeros_like(motion.shaken)
        self.commanding = np.zeros_like(motion.commands)
        self.direct = np.zeros_like(motion.gain)

    def add_poles(self, chosen: Indices, by_pole: Complexes) -> None:
        """d cost = Re Σ by_pole · dλ."""
        spectrum = self._motion.spectrum
        self.mixing[chosen, chosen] += by_pole / (spectrum.multipliers[chosen] * spectrum.step_s)

    def by_gain(self) -> Floats:
        motion, loop = self._motion, self._motion.loop
        by_output = self.mixing @ motion.outputs.T + self.shaking @ loop.model.hiss.T
        taps = loop.entries.mT @ (motion.spectrum.left.T @ by_output).real
        taps[0] += (self.commanding @ motion.outputs.T).real
        return np.sum(taps @ loop.mixes.mT, axis=0) + self.direct


class Doubt:
    """The variance with which the fit gives each chosen pole's damping, to first order.

    An error in the model's predictions enters like its noise. So each part is how that noise
    drives the pole, times the variance of the prediction's error in the pole's own motion.
    """

    def __init__(self, motion: Motion, chosen: Indices, command_doubt: Complexes) -> None:
        loop, spectrum = motion.loop, motion.spectrum
        self._motion, self._chosen = motion, chosen
        right, commands = spectrum.right[: loop.states, chosen], motion.commands[:, chosen]
        self._doubt_right = loop.model.doubt @ right
        self._doubt_commands = np.einsum("kij,jk->ik", command_doubt, commands)
        self._shape = np.sum(right.conj() * self._doubt_right, axis=0).real
        self._effect = np.sum(commands.conj() * self._doubt_commands, axis=0).real
        self._by_law = np.sum(np.abs(motion.shaken_by_law[chosen]) ** 2, axis=1)
        self._in_all = np.sum(np.abs(motion.shaken[chosen]) ** 2, axis=1)
        self._poles = spectrum.poles[chosen]
        sizes = np.maximum(np.abs(self._poles), SLOW_PER_S)
        self._scale = 2 * (np.abs(spectrum.multipliers[chosen]) * sizes * loop.step_s) ** 2
        self.of_damping: Floats = np.abs(self._in_all * self._shape) / self._scale
        self.of_move: Floats = (
            np.abs(self._by_law * self._shape + self._in_all * self._effect) / self._scale
        )
        """Of the change that the gain makes. The commands' effect on the mode is in doubt, and so
        is its shape, by which the law tells it from the others."""

    def add_slope(self, by_damping: Floats, by_move: Floats, slope: Slope) -> None:
        """From the cost's slopes by the two variances."""
        motion, chosen, spectrum = self._motion, self._chosen, self._motion.spectrum
        own, moved = 2 * by_damping / self._scale, 2 * by_move / self._scale
        by_all = (own * self._shape + moved * self._effect)[:, None] * motion.shaken[chosen].conj()
        by_law = (moved * self._shape)[:, None] * motion.shaken_by_law[chosen].conj()
        by_right = (own * self._in_all + moved * self._by_law) * self._doubt_right.conj()
        by_commands = moved * self._in_all * self._doubt_commands.conj()
        apart = spectrum.multipliers[chosen, None] - spectrum.multipliers
        turning = apart.conj() / (np.abs(apart) ** 2 + 1e-14)
        through_left = by_all @ motion.shaken.T + by_law @ motion.shaken_by_law.T
        through_right = by_right.T @ spectrum.right[: motion.loop.states]
        through_right += by_commands.T @ motion.commands
        slope.mixing[chosen] += through_left * turning
        slope.mixing[:, chosen] += (through_right * turning).T
        slope.shaking[chosen] += by_all + by_law
        slope.commanding[:, chosen] += by_commands
        by_size = spectrum.step_s + (np.abs(self._poles) > SLOW_PER_S) / self._poles
        by_scale = by_damping * self.of_damping + by_move * self.of_move
        slope.add_poles(chosen, -2 * by_scale * by_size)
