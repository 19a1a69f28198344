"""A fleet in virtual time: the real drivers and the real firmware, joined by function calls."""

import math
from collections.abc import Sequence

from numpy.typing import ArrayLike

from firmware_bridge.drivers.base import Frame
from firmware_bridge.errors import LinkError, SetupError
from firmware_bridge.health import Watch
from firmware_bridge.modbus import Dialogue, converse
from firmware_bridge.plan import (
    BaseFleet,
    Endpoint,
    Outcome,
    module_driver,
    naming,
    stale_timeout_s,
    terms_of,
)
from firmware_bridge.registers import Limits, Nameplate
from firmware_bridge.software import SoftwareConverter


class VirtualLink:
    """A link with no delay, which can be cut."""

    def __init__(self, converter: SoftwareConverter) -> None:
        self.converter = converter
        self._messages_left = math.inf

    def cut(self, after_messages: int = 0) -> None:
        """Requests and replies both count: after 1, a request is obeyed but its reply is lost."""
        self._messages_left = after_messages

    def mend(self) -> None:
        self._messages_left = math.inf

    def exchange(self, request: bytes) -> bytes:
        self._messages_left -= 2
        if self._messages_left >= 0:
            return self.converter.handle(request)
        if self._messages_left == -1:
            self.converter.handle(request)
        raise LinkError("did not answer")


class VirtualFleet(BaseFleet):
    """The methods of `Fleet`, all synchronous, and `tick` for a clock. It can be copied.

    `converters[name]` and `links[name]` are there to be rebooted and cut. A converter that is
    weaker than its endpoint says is commanded all the same, to show what that does.
    """

    _spares_misfits = False

    def __init__(
        self,
        endpoints: Sequence[Endpoint],
        sites: int,
        rate_hz: float,
        *,
        limits: Sequence[Limits] | None = None,
        timeout_s: float | None = None,
    ) -> None:
        self.timeout_s = stale_timeout_s(rate_hz, timeout_s)
        self.converters: dict[str, SoftwareConverter] = {}
        self.links: dict[str, VirtualLink] = {}
        self._members: list[tuple[Watch, VirtualLink]] = []
        self._now_s = 0.0
        strides = []
        for endpoint, own in zip(endpoints, limits or [Limits()] * len(endpoints), strict=True):
            with naming(endpoint):
                terms = terms_of(endpoint, rate_hz, timeout_s, None)
                driver = module_driver(endpoint, sites, terms, self._clock_s)
            strides.append(round(terms.period_s * rate_hz))
            converter = SoftwareConverter(own, Nameplate.named(endpoint.name))
            self.converters[endpoint.name] = converter
            link = self.links[endpoint.name] = VirtualLink(converter)
            self._members.append((Watch(endpoint.name, driver, terms.timeout_s), link))
        super().__init__([watch for watch, _ in self._members], sites, strides)
        self.poll()

    def _offer(self, column: int, dialogue: Dialogue[None]) -> None:
        watch, link = self._members[column]
        if not self._run(watch, link, dialogue):
            watch.dropped += 1

    def _command(self, watch: Watch, frame: Frame, column: int) -> Dialogue[None]:
        """Nothing waits here, so nothing can have barred the converter meanwhile."""
        return watch.driver.command(frame, column)

    def _clock_s(self) -> float:
        return self._now_s

    def tick(self, elapsed_s: float) -> tuple[list[float], list[float]]:
        """Advance every converter. Returns their active and their reactive outputs, in pu."""
        self._now_s += elapsed_s
        power_pu, reactive_pu = [], []
        for converter in self.converters.values():
            converter.tick(elapsed_s)
            power_pu.append(converter.power_pu)
            reactive_pu.append(converter.reactive_pu)
        return power_pu, reactive_pu

    def update_gains(
        self,
        k1: ArrayLike,
        kd: ArrayLike,
        k2: ArrayLike | None = None,
        *,
        activate_s: float,
        ramp_s: float = 0.0,
    ) -> Outcome:
        update = self._propose(k1, kd, k2, activate_s, ramp_s)
        if isinstance(update, Outcome):
            return update
        failures = []
        for column, dialogue in update.dialogues.items():
            watch, link = self._members[column]
            if not self._run(watch, link, dialogue):
                failures.append(str(watch.error))
        return self._decide(update, failures)

    def _run(self, watch: Watch, link: VirtualLink, dialogue: Dialogue[None]) -> bool:
        try:
            if not watch.driver.ready:
                converse(watch.driver.connect(), link.exchange)
            converse(dialogue, link.exchange)
        except (LinkError, SetupError) as error:
            watch.failed(self._now_s, error)
            return False
        watch.acknowledged(self._now_s, 0.0)
        return True
