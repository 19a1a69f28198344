"""What the real-time and the virtual fleet share: frames, and the rules of a gain update.

An update prepares every gains-mode converter that is not faulted, which changes no output, and then
takes one decision, on the host: from now on, frames name the new gains. There is no commit message
that could reach some converters and miss others. One that was left out applies no feedback when it
returns, and reports wrong gains.
"""

import math
import secrets
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from firmware_bridge._native import lib
from firmware_bridge.drivers.base import Clock, Frame, Terms
from firmware_bridge.drivers.module import GainsDriver, PowerDriver
from firmware_bridge.drivers.reactive import ReactiveDriver
from firmware_bridge.errors import SetupError
from firmware_bridge.health import Health, Watch
from firmware_bridge.modbus import Dialogue
from firmware_bridge.registers import microseconds

Values = Sequence[float] | NDArray[np.floating]

MAX_RAMP_S = 3600.0
_LAST_SEQUENCE = 0xFFFF


@dataclass(frozen=True)
class Endpoint:
    """One converter of a rig. A virtual fleet ignores the address and the profile."""

    name: str
    url: str = ""
    mode: Literal["gains", "power"] = "gains"
    profile: str | None = None  # a file, or a shipped profile's name; for power mode
    folder: Path = Path()  # where relative paths in `url` and `profile` start
    reactive_only: bool = False  # in power mode: its "power" is reactive
    limit_pu: float = math.inf  # the three limits lower the converter's own
    reactive_limit_pu: float = math.inf
    rate_limit_pu_s: float = math.inf
    steady_pu: float = 0.0  # what a profile's setpoint is at rest
    commands_per_s: float = math.inf  # at most; it is sent every n-th frame


class Outcome(NamedTuple):
    """Whether every converter that is not faulted will switch at the instant, or else none."""

    accepted: bool
    reason: str = ""


@contextmanager
def naming(endpoint: Endpoint) -> Iterator[None]:
    try:
        yield
    except SetupError as error:
        raise SetupError(f"converter {endpoint.name}: {error}") from None


def stale_timeout_s(rate_hz: float, chosen_s: float | None) -> float:
    """By default, long enough to lose two frames, and short enough to withdraw within 200 ms."""
    if not 2 <= rate_hz <= 1000:
        raise SetupError(f"converters take 2 to 1000 frames a second, not {rate_hz}")
    if chosen_s is None:
        return max(3.5 / rate_hz, 0.15)
    longest_s = lib.WADC_MAX_TIMEOUT_MS / 1e3
    if not 1 / rate_hz < chosen_s <= longest_s:
        raise SetupError(
            f"the converters' timeout must be over one frame ({1 / rate_hz:.3g} s) and at most "
            f"{longest_s:g} s, not {chosen_s}"
        )
    return chosen_s


def terms_of(
    endpoint: Endpoint, rate_hz: float, timeout_s: float | None, base_mva: float | None
) -> Terms:
    limits = endpoint.limit_pu, endpoint.reactive_limit_pu, endpoint.rate_limit_pu_s
    if not (limits[0] >= 0 and limits[1] >= 0 and limits[2] > 0):
        raise SetupError(f"its limits cannot be negative, nor its rate limit 0: {limits}")
    if not endpoint.commands_per_s >= 2:
        raise SetupError(f"commands_per_s must be at least 2, not {endpoint.commands_per_s}")
    stride = max(1, min(math.ceil(rate_hz / endpoint.commands_per_s - 1e-9), int(rate_hz / 2)))
    own_timeout_s = stale_timeout_s(rate_hz / stride, timeout_s)
    return Terms(own_timeout_s, stride / rate_hz, *limits, endpoint.steady_pu, base_mva)


def module_driver(endpoint: Endpoint, sites: int, terms: Terms, clock: Clock) -> PowerDriver:
    if endpoint.mode not in ("gains", "power"):
        raise SetupError(f"the mode must be 'gains' or 'power', not {endpoint.mode!r}")
    if endpoint.reactive_only:
        return ReactiveDriver(terms, clock)
    return (
        GainsDriver(terms, sites, clock) if endpoint.mode == "gains" else PowerDriver(terms, clock)
    )


class Update(NamedTuple):
    sequence: int
    instant_us: int
    ramp_us: int
    dialogues: dict[int, Dialogue[None]]  # by the converter's column


class BaseFleet(ABC):
    """Builds each frame, and keeps track of which gains the fleet runs and from when."""

    _spares_misfits = True

    def __init__(self, watches: Sequence[Watch], sites: int, strides: Sequence[int]) -> None:
        """Each converter is sent one frame in `strides`."""
        names = [watch.name for watch in watches]
        if repeated := sorted({name for name in names if names.count(name) > 1}):
            raise SetupError(f"more than one converter is named {repeated[0]}")
        self._watches = watches
        self._sequence = 0
        self._shape = len(watches), sites
        self._drivers = {
            column: watch.driver
            for column, watch in enumerate(watches)
            if isinstance(watch.driver, GainsDriver)
        }
        self._signals = np.zeros((sites, 2))  # not big-endian: pickling would make it native
        self._zeros = [0.0] * len(watches)
        self._strides = strides
        self._all_due = list(enumerate(watches)) if set(strides) == {1} else []
        self._frames = -1
        # Firmware without leases keeps another host's gains, which must not pass for ours.
        self._last_offered = secrets.randbelow(_LAST_SEQUENCE)
        self._time_us = self._settled_us = -math.inf

    @abstractmethod
    def _offer(self, column: int, dialogue: Dialogue[None]) -> None:
        """Hold a dialogue with one converter, or drop it, without waiting."""

    @abstractmethod
    def _clock_s(self) -> float: ...

    def health(self) -> list[Health]:
        now_s = self._clock_s()
        return [watch.health(now_s, self._sequence) for watch in self._watches]

    def faults(self) -> list[tuple[str | None, bool]]:
        """Of `health`, each `fault` and `wrong_gains`: all that a frame needs to know."""
        now_s, sequence = self._clock_s(), self._sequence
        return [(watch.fault(now_s), watch.driver.lacks(sequence)) for watch in self._watches]

    def poll(self) -> None:
        """In place of `send`: keep `health` fresh, commanding nothing."""
        for column, watch in self._due():
            self._offer(column, watch.driver.poll())

    def release(self) -> None:
        """In place of `send`: hand back each converter that has been commanded, and poll the rest.

        Repeat it, and steps that fail are tried again. A converter that was given up on may be
        commanded again afterwards.
        """
        for column, watch in self._due():
            watch.forgive()
            self._leave_alone(column, watch)

    def _leave_alone(self, column: int, watch: Watch) -> None:
        self._offer(column, watch.driver.release() if watch.driver.engaged else watch.driver.poll())

    def _due(self) -> list[tuple[int, Watch]]:
        self._frames += 1
        if self._all_due:
            return self._all_due
        return [
            (column, watch)
            for column, watch in enumerate(self._watches)
            if self._frames % self._strides[column] == 0
        ]

    def _is_barred(self, watch: Watch) -> str | None:
        return watch.given_up or (watch.driver.misfit if self._spares_misfits else None)

    def send(
        self,
        time_s: float,
        speeds: Values,
        angles: Values,
        level: float,
        probe_pu: Values | None = None,
        power_pu: Values | None = None,
        reactive_pu: Values | None = None,
        reactive_probe_pu: Values | None = None,
        left_out: Collection[int] = (),
    ) -> None:
        """Command one frame, without waiting. A free network link has sent it on return.

        Gains-mode converters take the time, the sites' signals, the level and their probes.
        Power-mode converters take only `power_pu` and `reactive_pu`, which include any probe.
        Those at the places `left_out` get the level 0, and so do not apply their gains.
        """
        self._time_us = time_us = microseconds(time_s)
        signals = b""
        if self._drivers:
            self._signals[:, 0] = speeds
            self._signals[:, 1] = angles
            signals = self._signals.astype(">f4").tobytes()
        copy = self._copy
        own = copy(probe_pu), copy(reactive_probe_pu), copy(power_pu), copy(reactive_pu)
        frame = tuple.__new__(Frame, (time_us, level, self._sequence, signals, *own))
        now_s = self._clock_s()
        for column, watch in self._due():
            watch.judge(now_s)
            if self._is_barred(watch):
                self._leave_alone(column, watch)
            elif column in left_out:
                self._offer(column, self._command(watch, frame._replace(level=0.0), column))
            else:
                self._offer(column, self._command(watch, frame, column))

    def _command(self, watch: Watch, frame: Frame, column: int) -> Dialogue[None]:
        """A command may wait for a connection, which may show that the converter does not fit."""
        if not self._is_barred(watch):
            yield from watch.driver.command(frame, column)

    def _copy(self, values: Values | None) -> list[float]:
        """A frame may wait for its link, while the caller reuses its arrays."""
        if values is None:
            return self._zeros
        copied = values.tolist() if isinstance(values, np.ndarray) else list(values)
        if len(copied) != self._shape[0]:
            raise ValueError(f"{len(copied)} values for {self._shape[0]} converters")
        return copied

    def _propose(
        self, k1: ArrayLike, kd: ArrayLike, k2: ArrayLike | None, activate_s: float, ramp_s: float
    ) -> Update | Outcome:
        """The dialogues that prepare an update, or the reason not to try."""
        matrices = [k1, kd, np.zeros(self._shape) if k2 is None else k2]
        if any(np.shape(matrix) != self._shape for matrix in matrices):
            raise ValueError(f"gains must have the shape (converters, sites) = {self._shape}")
        if not 0 <= ramp_s <= MAX_RAMP_S:
            raise ValueError(f"the ramp must last from 0 to {MAX_RAMP_S:g} s, not {ramp_s}")
        with np.errstate(over="ignore"):
            rows = np.stack(matrices, axis=-1).astype(">f4")
        if not np.isfinite(rows).all():
            return Outcome(False, "A gain is not finite.")
        if self._drivers and self._time_us < self._settled_us:
            return Outcome(False, "The previous update has not finished its ramp.")
        now_s = self._clock_s()
        faults = [watch.fault(now_s) or self._is_barred(watch) for watch in self._watches]
        if self._drivers and all(faults):
            return Outcome(False, " ".join(map(Watch.sentence, self._watches, faults)))

        # An abandoned update may still be armed somewhere, so its number is not used again.
        sequence = self._last_offered % _LAST_SEQUENCE + 1
        if sequence == self._sequence:
            sequence = sequence % _LAST_SEQUENCE + 1
        self._last_offered = sequence
        timing_us = microseconds(activate_s), microseconds(ramp_s)
        dialogues = {
            column: driver.prepare(rows[column].tobytes(), sequence, self._sequence, *timing_us)
            for column, driver in self._drivers.items()
            if not faults[column]
        }
        return Update(sequence, *timing_us, dialogues)

    def _decide(self, update: Update, failures: Sequence[str]) -> Outcome:
        if failures:
            return Outcome(False, " ".join(failures))
        if self._time_us >= update.instant_us:
            return Outcome(False, "The instant passed before every converter had confirmed.")
        self._sequence = update.sequence
        self._settled_us = update.instant_us + update.ramp_us
        return Outcome(True)
