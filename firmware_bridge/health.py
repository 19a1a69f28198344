"""How each converter is doing."""

import math
from collections import deque
from typing import NamedTuple

from firmware_bridge.drivers.base import ANOTHER_HOST, Driver
from firmware_bridge.errors import FaultError, UnfitError
from firmware_bridge.registers import Limits

_FAULT_HELD_S = 1.0  # long enough for every frame rate to see a fault that lasts no time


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
    fault: str | None = None  # why it cannot be relied on now, as a clause that follows its name
    misfit: str | None = None  # why it cannot give what the rig says, likewise
    serial_number: str | None = None


class _Strikes:
    """Counts failures of one kind, to tell a converter that keeps failing."""

    def __init__(self, most: int, within_s: float) -> None:
        self._times_s: deque[float] = deque(maxlen=most)
        self._within_s = within_s

    def add(self, now_s: float, fault: str) -> str | None:
        """The verdict, if this is one too many."""
        times_s = self._times_s
        times_s.append(now_s)
        if len(times_s) != times_s.maxlen or now_s - times_s[0] > self._within_s:
            return None
        return f"keeps failing, {len(times_s)} times in {self._within_s:g} s: it {fault}"

    def forget(self) -> None:
        self._times_s.clear()


class Watch:
    """One converter's record of questions and answers, on the caller's clock."""

    def __init__(self, name: str, driver: Driver, timeout_s: float) -> None:
        self.name = name
        self.driver = driver
        self.dropped = 0
        self.error: str | None = None
        self.given_up: str | None = None  # why it is not commanded until `forgive`
        self.timeout_s = timeout_s
        self._acknowledged_s = self._lapsed_s = -math.inf
        self._waiting_since_s: float | None = -math.inf
        self._round_trip_s: float | None = None
        self._failure = self._lapse = ""
        self._failings, self._outages = _Strikes(5, 300.0), _Strikes(10, 60.0)
        self._judged: tuple[bool, str | None] = False, None
        self._reboots = 0

    def asked(self, now_s: float) -> None:
        if self._waiting_since_s is None:
            self._waiting_since_s = now_s

    def acknowledged(self, now_s: float, round_trip_s: float | None) -> None:
        self._acknowledged_s = now_s
        self._round_trip_s = round_trip_s
        self._waiting_since_s = self.error = None

    def failed(self, now_s: float, error: Exception) -> None:
        self.asked(now_s)
        self._failure, self.error = str(error), self.sentence(error)
        if isinstance(error, UnfitError):
            self._give_up(str(error))
        elif isinstance(error, FaultError):
            self._note_lapse(now_s, str(error))

    def judge(self, now_s: float) -> None:
        """Count what has gone wrong since the last command."""
        driver = self.driver
        if driver.reboots != self._reboots:
            self._reboots = driver.reboots
            if driver.holds_gains:
                self._give_up(self._failings.add(now_s, "has rebooted"))
            elif now_s - self._lapsed_s > _FAULT_HELD_S:
                self._note_lapse(now_s, "has rebooted")
        state = reachable, trouble = self._is_reachable(now_s), driver.trouble
        if state != self._judged:
            if self._judged[0] and not reachable and now_s - self._lapsed_s > _FAULT_HELD_S:
                self._give_up(self._outages.add(now_s, self._silence()))
            if trouble and trouble != ANOTHER_HOST and not self._judged[1]:
                self._give_up(self._failings.add(now_s, trouble))
            self._judged = state

    def forgive(self) -> None:
        self.given_up, self._reboots = None, self.driver.reboots
        self._failings.forget()
        self._outages.forget()

    def _note_lapse(self, now_s: float, fault: str) -> None:
        """One that goes on is counted each second, or it would never end."""
        if now_s - self._lapsed_s > _FAULT_HELD_S:
            self._lapsed_s, self._lapse = now_s, fault
            self._give_up(self._failings.add(now_s, fault))

    def _give_up(self, verdict: str | None) -> None:
        if verdict and not self.given_up:
            self.given_up = f"{verdict}; it is left alone until the controller is disarmed"

    def sentence(self, error: object) -> str:
        return f"Converter {self.name} {error}."

    def _is_reachable(self, now_s: float) -> bool:
        return self._waiting_since_s is None or now_s - self._waiting_since_s <= self.timeout_s

    def _silence(self) -> str:
        return self._failure if self.error else "is not answering"

    def fault(self, now_s: float) -> str | None:
        if self.given_up:
            return self.given_up
        if now_s - self._lapsed_s <= _FAULT_HELD_S:
            return self._lapse
        return self.driver.trouble if self._is_reachable(now_s) else self._silence()

    def health(self, now_s: float, sequence: int) -> Health:
        driver, fault = self.driver, self.fault(now_s)
        return Health(
            self.name,
            self._is_reachable(now_s),
            now_s - self._acknowledged_s,
            self._round_trip_s,
            self.dropped,
            driver.reboots,
            driver.limits,
            self.sentence(fault) if fault else self.error,
            *driver.report(sequence),
            fault,
            driver.misfit,
            driver.serial_number,
        )
