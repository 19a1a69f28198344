"""How each converter is doing."""

import math
from typing import NamedTuple

from firmware_bridge.drivers.base import Driver
from firmware_bridge.registers import Limits


class Health(NamedTuple):
    name: str
    reachable: bool  # it has answered, and nothing has gone unanswered for the fleet's timeout
    silent_s: float  # since its last acknowledgement; inf before the first
    round_trip_s: float | None
    dropped: int  # commands that were overtaken, too old to send, lost or refused
    reboots: int
    limits: Limits | None
    error: str | None  # the last failure, as a sentence, until the next acknowledgement
    power_pu: float | None  # the output that it reported with its last acknowledgement
    reactive_pu: float | None
    saturated: bool
    wrong_gains: bool  # it lacks the fleet's gains, so it applies no feedback until an update


class Watch:
    """One converter's record of questions and answers, on the caller's clock."""

    def __init__(self, name: str, driver: Driver, timeout_s: float) -> None:
        self.name = name
        self.driver = driver
        self.dropped = 0
        self.error: str | None = None
        self._timeout_s = timeout_s
        self._acknowledged_s = -math.inf
        self._waiting_since_s: float | None = -math.inf
        self._round_trip_s: float | None = None

    def asked(self, now_s: float) -> None:
        if self._waiting_since_s is None:
            self._waiting_since_s = now_s

    def acknowledged(self, now_s: float, round_trip_s: float | None) -> None:
        self._acknowledged_s = now_s
        self._round_trip_s = round_trip_s
        self._waiting_since_s = self.error = None

    def failed(self, now_s: float, error: Exception) -> None:
        self.asked(now_s)
        self.error = self.sentence(error)

    def sentence(self, error: object) -> str:
        return f"Converter {self.name} {error}."

    def health(self, now_s: float, sequence: int) -> Health:
        since_s, driver, error = self._waiting_since_s, self.driver, self.error
        reachable = since_s is None or now_s - since_s <= self._timeout_s
        if not reachable and error is None:
            error = self.sentence("is not answering")
        return Health(
            self.name,
            reachable,
            now_s - self._acknowledged_s,
            self._round_trip_s,
            self.dropped,
            driver.reboots,
            driver.limits,
            error,
            *driver.report(sequence),
        )
