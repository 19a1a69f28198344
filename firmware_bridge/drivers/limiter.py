"""The rig's limits, kept by the host for a converter that cannot be told them."""

from math import inf, isfinite

from firmware_bridge.drivers.base import Terms


def _clip(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)


class Limiter:
    def __init__(self, terms: Terms) -> None:
        self._terms = terms
        self.restart(0.0)
        self.saturated = False

    def restart(self, power_pu: float) -> None:
        """Go on from the output that the converter is known to have."""
        self._power_pu, self._sent_s = _clip(power_pu, self._terms.power_pu), -inf

    def setpoints(self, now_s: float, power_pu: float, reactive_pu: float) -> tuple[float, float]:
        """The nearest that may be sent. A pause earns no larger step, as a step comes at once."""
        if not isfinite(power_pu + reactive_pu):
            return power_pu, reactive_pu  # for the caller to refuse
        terms = self._terms
        clipped = _clip(power_pu, terms.power_pu), _clip(reactive_pu, terms.reactive_pu)
        self.saturated = clipped != (power_pu, reactive_pu)
        step_pu, elapsed_s = clipped[0] - self._power_pu, min(now_s - self._sent_s, terms.period_s)
        if terms.rate_pu_per_s < inf and abs(step_pu) > terms.rate_pu_per_s * elapsed_s:
            self._power_pu += _clip(step_pu, terms.rate_pu_per_s * elapsed_s)
        else:
            self._power_pu = clipped[0]
        self._sent_s = now_s
        return self._power_pu, clipped[1]
