"""The law as it runs: gains kept in step with the converters, cross-faded, probed and limited."""

import numpy as np

from hil.arrays import Floats
from hil.control.messages import GainUpdate
from hil.control.settings import Setup
from hil.design.law import Gains

LEAD_S = 2.0
"""From asking for an update to its instant: time to stage, read back, arm and confirm."""
RETRY_S = 2.0


class GainKeeper:
    """Asks for updates until the converters hold the wanted gains, and mirrors their fade."""

    def __init__(self, setup: Setup) -> None:
        self._reactive = setup.control.reactive
        self.installed = Gains.zero(len(setup.converters), len(setup.sites))
        self.pending: GainUpdate | None = None
        self._old = self._new = self.installed.matrix(self._reactive)
        self._fade = GainUpdate(0, self.installed, 0.0, 0.0)
        self._before = self.installed
        self._sequence = 0
        self._not_before_s = 0.0
        # Converters may still hold gains from an earlier run.
        self.doubt()

    def doubt(self) -> None:
        """What the converters hold must not act: stay `unsure` until new gains are in force."""
        self.unsure = self._resend = True

    def resend(self, time_s: float) -> None:
        """One converter lacks the gains. Those of the others may go on acting."""
        self._resend |= self.at_rest(time_s)

    def at_rest(self, time_s: float) -> bool:
        """No update is due, on its way or fading in."""
        return not (self.pending or self._resend) and self.in_force(self.installed, time_s)

    def reconcile(self, wanted: Gains, ramp_s: float, time_s: float) -> GainUpdate | None:
        if self.pending or time_s < self._not_before_s:
            return None
        if wanted is self.installed and not self._resend:
            self.unsure = False
            return None
        self._sequence += 1
        # The output is withdrawn while we are unsure, so no fade is needed.
        ramp_s = 0.0 if self.unsure or wanted is self.installed else ramp_s
        self.pending = GainUpdate(self._sequence, wanted, np.ceil(time_s + LEAD_S).item(), ramp_s)
        return self.pending

    def finish(self, succeeded: bool, time_s: float) -> None:
        update, self.pending = self.pending, None
        assert update is not None
        self._not_before_s = time_s + RETRY_S
        if succeeded:
            self._before = self.installed
            self.installed, self._fade, self._resend = update.gains, update, False
            self._old, self._new = self._new, update.gains.matrix(self._reactive)
            self._not_before_s = update.activate_s + update.ramp_s

    def in_force(self, gains: Gains, time_s: float) -> bool:
        """Whether these gains are installed and their fade is over."""
        return gains is self.installed and time_s >= self._fade.activate_s + self._fade.ramp_s

    def at(self, time_s: float) -> Gains:
        """The gains that act, or have begun to fade in."""
        return self.installed if time_s >= self._fade.activate_s else self._before

    def matrix(self, time_s: float) -> Floats:
        elapsed_s = time_s - self._fade.activate_s
        if elapsed_s >= self._fade.ramp_s:
            return self._new
        if elapsed_s < 0:
            return self._old
        return self._old + (self._new - self._old) * (elapsed_s / self._fade.ramp_s)


class OutputStage:
    """Adds the probe and applies each converter's limits, as the firmware does."""

    def __init__(self, setup: Setup) -> None:
        repeats = setup.channels // len(setup.converters)
        self._limits = np.tile([each.limit_pu for each in setup.converters], repeats)
        rates = np.tile([each.rate_limit_pu_s for each in setup.converters], repeats)
        self._strides = rates * setup.step_s
        self._bounds = list(zip(self._limits.tolist(), self._strides.tolist(), strict=True))
        self._nothing: Floats = np.zeros(setup.channels)
        self._no_reactive = np.zeros(len(setup.converters))
        self.probe: Floats = self._nothing
        self.power: Floats = self._nothing
        self.saturated_channel: int | None = None
        """One that is at its limit, or that its rate limit keeps half a rating behind the law."""

    def limited(self, powers: Floats) -> Floats:
        return np.minimum(np.maximum(powers, -self._limits), self._limits)

    def step(self, feedback: Floats, level: float, probe: Floats | None) -> None:
        self.probe = self._nothing if probe is None else level * probe
        wanted = level * feedback + self.probe
        self.saturated_channel = None
        if self._is_free(wanted):
            self.power = wanted
            return
        limited = self.limited(wanted)
        self.power = np.minimum(
            np.maximum(limited, self.power - self._strides), self.power + self._strides
        )
        if any((self.power != wanted).tolist()):
            held = (limited != wanted) | (np.abs(limited - self.power) > self._limits / 2)
            self.saturated_channel = int(held.argmax()) if held.any() else None

    def _is_free(self, wanted: Floats) -> bool:
        """Whether no limit acts. For so few values, plain Python is quicker than numpy."""
        channels = zip(wanted.tolist(), self.power.tolist(), self._bounds, strict=True)
        for now, last, (limit, stride) in channels:
            if not (-limit <= now <= limit and last - stride <= now <= last + stride):
                return False
        return True

    def split(self, channels: Floats) -> tuple[Floats, Floats]:
        """A value for each channel, as each converter's active and reactive part."""
        count = len(self._no_reactive)
        return channels[:count], channels[count:] if len(channels) > count else self._no_reactive
