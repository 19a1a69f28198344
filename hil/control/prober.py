"""The probe as it goes out: shaped by the schedule, faded in and out, and held by the governor."""

import numpy as np

from hil.arrays import Floats
from hil.control.governor import Governor
from hil.control.probe import Shape, multisine
from hil.control.settings import Setup

RAMP_S = 2.0
GLIDE_S = 0.25
"""The governor's share moves in steps, about this far apart. The probe takes as long over each."""
MOST_SHARE = 0.3
"""Of a rating, as rms. The probe's peaks then leave about half of it to the law."""
HELD_SHARE, HELD_S = 0.5, 40.0
"""A probe that is kept this small for this long is reported."""


class Prober:
    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        limits = np.resize([each.limit_pu for each in setup.converters], setup.channels)
        self.sizes_pu: Floats = np.minimum(setup.control.probe_rms_pu, MOST_SHARE * limits)
        """The rms that each channel's probe may grow to."""
        self.governor = Governor(
            len(setup.sites), setup.frames_per_s, setup.control.max_swing_hz, self.sizes_pu.max()
        )
        self._shape = Shape()
        self._wave = self._old_wave = self._made(self._shape)
        self._envelope = self._old_share = self._held_s = 0.0
        self._share = self._aim = self._stride = 0.0

    @property
    def cut_down(self) -> str | None:
        """How the rig's setting was cut to fit the ratings."""
        asked, least = self._setup.control.probe_rms_pu, int(self.sizes_pu.argmin())
        if self.sizes_pu[least] >= asked:
            return None
        return (
            f"control.probe_rms_pu = {asked:g} is cut to {self.sizes_pu[least]:.3g} pu, "
            f"{MOST_SHARE:.0%} of the limit of {self._setup.goal.channels[least]}"
        )

    def value(self, index: int, probing: bool) -> Floats | None:
        """For this frame, or None for nothing."""
        if not probing and not self._envelope:
            return None
        self._glide()
        change = self._setup.step_s / RAMP_S
        self._envelope = min(1.0, max(0.0, self._envelope + (change if probing else -change)))
        row = index % len(self._wave)
        wave = self._wave[row]
        if self._old_share:
            self._old_share = max(0.0, self._old_share - change)
            wave = wave + self._old_share * (self._old_wave[row] - wave)
        return self._envelope * self._share * wave

    def _glide(self) -> None:
        aim = self.governor.share
        if aim != self._aim:
            self._aim, self._stride = aim, abs(aim - self._share) * self._setup.step_s / GLIDE_S
        stride = self._stride if self._envelope else 1.0
        self._share = min(max(aim, self._share - stride), self._share + stride)

    def watch(self, frequency_hz: Floats, shape: Shape, commanding: bool) -> str | None:
        """Call on every frame, after its command has left. Gives news for the operator."""
        testing, governor = commanding and self._envelope > 0, self.governor
        if not testing:
            governor.start_small(same_signal=True)
            self._held_s = 0.0
        governor.add(frequency_hz, testing)
        if shape is not self._shape:
            self._shape, self._old_wave, self._old_share = shape, self._wave, 1.0
            self._wave = self._made(shape)
        self._held_s += self._setup.step_s * (testing and governor.share < HELD_SHARE)
        if self._held_s < HELD_S:
            return None
        self._held_s = -np.inf
        return (
            f"the probe is held to {governor.share * self.sizes_pu.max():.2g} pu rms "
            f"by the swing at {self._setup.sites[governor.worst_site]}"
        )

    def _made(self, shape: Shape) -> Floats:
        wave = self.sizes_pu * multisine(self._setup.channels, self._setup.frames_per_s, shape)
        if peak_pu := self._setup.control.probe_peak_pu:
            wave *= peak_pu / np.maximum(peak_pu, np.abs(wave).max(axis=0))
        return wave
