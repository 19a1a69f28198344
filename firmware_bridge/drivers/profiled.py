"""The driver for a converter that a profile describes."""

import contextlib
import math
from collections import Counter, deque
from time import monotonic

from firmware_bridge import modbus
from firmware_bridge.drivers.base import ANOTHER_HOST, Clock, Driver, Frame, Report, Terms
from firmware_bridge.drivers.following import Following
from firmware_bridge.drivers.limiter import Limiter
from firmware_bridge.drivers.survey import Survey
from firmware_bridge.errors import FaultError, LinkError, RefusedError, SetupError, UnfitError
from firmware_bridge.modbus import Dialogue
from firmware_bridge.profile import Constant, KeepAlive, Profile, Quantity, Setup

_CHECK_EVERY_S = 0.5
_MEASURE_EVERY_S = 0.23  # no multiple of it is a round period, at which a swing would look still
_FOREIGN_FOR_S = 1.5
_TIMED_WRITES = 10
_RELEASE_REFUSALS = 5


class ProfileDriver(Driver):
    """Nothing is written before the first command. Only setpoints, their commits and the
    keep-alive are written cyclically: other registers may live in flash, which wears out.
    """

    withdraws_itself = False

    def __init__(
        self,
        profile: Profile,
        base_mva: float,
        timeout_s: float,
        clock: Clock = monotonic,
        terms: Terms | None = None,
    ) -> None:
        if not 0 < base_mva < math.inf:
            raise SetupError(f"the system base must be above 0 MVA, not {base_mva}")
        self.profile = profile
        self.survey = Survey(profile, base_mva)
        self.write_times_s: deque[float] = deque(maxlen=_TIMED_WRITES)
        self._points = self.survey.points
        self._terms = terms or Terms(timeout_s)
        self._clock = clock
        self._limiter = Limiter(self._terms)
        self._following = Following(self._terms.power_pu)
        self._set_up = self._saturated = False
        self._kept_alive_s = self._measured_s = self._foreign_s = -math.inf
        self._checks: deque[tuple[float, Setup]] = deque()  # each with when it is due
        self._owed: list[Quantity | Constant] = []
        self._tries: Counter[Quantity | Constant] = Counter()
        self._refusals: Counter[Quantity | Constant] = Counter()
        self._beats = 0
        self._asked_pu = 0.0
        self._measured_pu: float | None = None
        self._seen_setpoint: bytes | None = None

    def connect(self) -> Dialogue[None]:
        yield from self.survey.run()
        self._recognise(self.survey.serial_number)
        self.misfit = yield from self.survey.misfit(self._terms)
        self._set_up, self._measured_s = False, -math.inf
        yield from self.poll()
        self.ready = True

    def ping(self) -> Dialogue[None]:
        if self.survey.reads_back:
            yield from self._points.read(self.profile.power)
        elif meter := self.survey.meter:
            yield from meter[0].read(meter[1])
        else:
            yield from self._points.step_pu(self.profile.power)

    def poll(self) -> Dialogue[None]:
        yield from self.ping() if self.engaged else self._watch_setpoint()
        if self._clock() - self._measured_s >= _MEASURE_EVERY_S:
            yield from self._measure()

    def _watch_setpoint(self) -> Dialogue[None]:
        """A setpoint that moves while this host writes none is the only sign of another host."""
        if not (self.survey.reads_back and self.profile.watch_setpoint):
            yield from self.ping()
            return
        before, self._seen_setpoint = (
            self._seen_setpoint,
            (yield from self._points.read(self.profile.power)),
        )
        if before not in (None, self._seen_setpoint):
            self._foreign_s, self.trouble = self._clock(), ANOTHER_HOST
        elif self.trouble == ANOTHER_HOST and self._clock() - self._foreign_s > _FOREIGN_FOR_S:
            self.trouble = None

    def command(self, frame: Frame, column: int) -> Dialogue[None]:
        values_pu = frame.power_pu[column], frame.reactive_pu[column]
        if not math.isfinite(sum(values_pu)):
            raise LinkError("was not sent a setpoint that is not finite")
        if not self._set_up:
            # This frame is stale by the time that is done, so it is not sent.
            yield from self._engage()
            return
        started_s = self._clock()
        values_pu = self._limiter.setpoints(started_s, *values_pu)
        yield from self._write_setpoints(values_pu, started_s + self._terms.timeout_s)
        self._time_writes(self._clock() - started_s)
        if self.profile.keep_alive:
            yield from self._keep_alive(self.profile.keep_alive)
        # Spread over the frames, so that no setpoint waits for a whole round of reads.
        while (yield from self._chore()):
            if self._clock() - started_s > self._terms.period_s / 2:
                break

    def _engage(self) -> Dialogue[None]:
        """Start from rest, so that enabling the converter cannot revive an old setpoint."""
        if not self.engaged:
            yield from self._watch_setpoint()
            if self.trouble == ANOTHER_HOST:
                return
        self.engaged, self.trouble, self._seen_setpoint = True, None, None
        self._owed = [*self.profile.setpoints, *self.profile.release]
        self._tries.clear()
        self._refusals.clear()
        self.write_times_s.clear()
        self._following.forget()
        self._limiter.restart(0.0)
        self._asked_pu = 0.0
        try:
            for setpoint in self.profile.setpoints:
                yield from self._write_rest(setpoint)
        except RefusedError as error:
            raise FaultError(f"{error}; check its profile's address and type") from None
        for setup in self.profile.setup:
            yield from self._bring(setup)
        # The last is the likeliest to be the one that enables, so it is looked at first.
        checked = [setup for setup in reversed(self.profile.setup) if not setup.optional]
        self._checks = deque(
            (self._clock() + _CHECK_EVERY_S * place / len(checked), setup)
            for place, setup in enumerate(checked, 1)
        )
        self._set_up = True

    def _bring(self, setup: Setup) -> Dialogue[None]:
        if setup.optional:
            with contextlib.suppress(RefusedError):
                if (yield from self._points.holds(setup)):
                    return
            with contextlib.suppress(RefusedError):
                yield from self._points.write(setup, setup.value)
            return
        remedy = "if it can do without, give that [[setup]] optional = true in its profile"
        try:
            if (yield from self._points.holds(setup)):
                return
            yield from self._points.write(setup, setup.value)
            if (yield from self._points.holds(setup)):
                return
        except RefusedError as error:
            raise UnfitError(f"{error}, at address {setup.address}; {remedy}") from None
        raise UnfitError(f"acknowledged but did not keep address {setup.address}; {remedy}")

    def _write_rest(self, setpoint: Quantity) -> Dialogue[None]:
        """Zero needs no scale factor, so it goes out even if that cannot be read."""
        steps = self._terms.steady_pu if setpoint is self.profile.power else 0.0
        if steps:
            steps /= yield from self._points.step_pu(setpoint)
        yield from self._points.write(setpoint, steps)

    def _write_setpoints(self, values_pu: tuple[float, float], stale_s: float) -> Dialogue[None]:
        saturated = self._limiter.saturated
        wholes_pu = self._terms.steady_pu + values_pu[0], values_pu[1]
        for setpoint, whole_pu in zip(self.profile.setpoints, wholes_pu, strict=False):
            steps = whole_pu / (yield from self._points.step_pu(setpoint))
            if self._clock() > stale_s:
                raise LinkError("answered so slowly that its setpoint went stale")
            saturated |= abs(setpoint.nearest(steps) - steps) > 0.5
            try:
                yield from self._points.write(setpoint, steps)
            except RefusedError as error:
                remedy = "if it cannot give so much, lower limit_pu"
                if whole_pu < 0 and setpoint is self.profile.power:
                    remedy = "if it takes no negative setpoint, set steady_pu to at least limit_pu"
                raise FaultError(f"{error}; {remedy}") from None
        for constant in self.profile.commit:
            yield from self._points.write(constant, constant.value)
        self._saturated, self._asked_pu = saturated, values_pu[0]

    def _time_writes(self, taken_s: float) -> None:
        """Judge it by its best, so that a busy host does not condemn it."""
        times_s, period_s = self.write_times_s, self._terms.period_s
        times_s.append(taken_s)
        if len(times_s) == _TIMED_WRITES and min(times_s) > period_s:
            raise UnfitError(
                f"needs {min(times_s) * 1e3:.0f} ms to take a setpoint, but one comes every "
                f"{period_s * 1e3:.0f} ms; set commands_per_s = {0.8 / min(times_s):.2g}"
            )

    def _keep_alive(self, keep_alive: KeepAlive) -> Dialogue[None]:
        now_s = self._clock()
        if now_s - self._kept_alive_s >= keep_alive.period_s:
            self._beats = self._beats % 0x7FFF + 1
            value = self._beats if keep_alive.value is None else keep_alive.value
            yield from self._points.write(keep_alive, value)
            self._kept_alive_s = now_s

    def _chore(self) -> Dialogue[bool]:
        """Do the read that is longest overdue. False if none is due."""
        now_s = self._clock()
        check_s = self._checks[0][0] if self._checks else math.inf
        measure_s = self._measured_s + _MEASURE_EVERY_S if self.survey.meter else math.inf
        if min(check_s, measure_s) > now_s:
            return False
        yield from self._measure() if measure_s < check_s else self._check(now_s)
        return True

    def _check(self, now_s: float) -> Dialogue[None]:
        """A reversion timer or a reboot undoes the set-up without a word."""
        _, setup = self._checks.popleft()
        self._checks.append((now_s + _CHECK_EVERY_S, setup))
        if not (yield from self._points.holds(setup)):
            self._set_up = False
            self.reboots += 1
            raise FaultError(f"has reverted or rebooted: address {setup.address} changed")

    def _measure(self) -> Dialogue[None]:
        if not self.survey.meter:
            return
        meter, measurement = self.survey.meter
        self._measured_s = self._clock()
        step_pu = yield from meter.step_pu(measurement)
        steps = measurement.unpack((yield from meter.read(measurement)))
        # The least integer is SunSpec's "not implemented".
        if not (math.isfinite(steps) and steps > measurement.nearest(-math.inf)):
            self._measured_pu = None
            return
        self._measured_pu = step_pu * steps - self._terms.steady_pu
        if not self.profile.watch_power:
            return
        resolution_pu = 0.0 if measurement.type == "float32" else step_pu
        reading = self._measured_s, self._asked_pu, self._measured_pu, resolution_pu
        if (flaw := self._following.add(*reading)) and self._set_up:
            raise FaultError(flaw)

    def release(self) -> Dialogue[None]:
        """Every step is tried. One that fails, even by silence, goes behind those not yet tried."""
        self._set_up, self._asked_pu = False, 0.0
        failures = []
        for step in sorted(self._owed, key=self._tries.__getitem__):
            self._tries[step] += 1
            try:
                yield from self._hand_back(step)
            except LinkError as error:
                failures.append(str(error))
                self._refusals[step] += isinstance(error, RefusedError)
                continue
            self._owed.remove(step)
        self.engaged = any(self._refusals[step] < _RELEASE_REFUSALS for step in self._owed)
        self.trouble = f"was not handed back: it {', and '.join(failures)}" if failures else None

    def _hand_back(self, step: Quantity | Constant) -> Dialogue[None]:
        if isinstance(step, Quantity):
            yield from self._write_rest(step)
            # A commit may enable the converter, so none follows the release.
            if not any(self._tries[later] for later in self.profile.release):
                for constant in self.profile.commit:
                    yield from self._points.write(constant, constant.value)
        else:
            yield from self._points.write(step, step.value)

    def report(self, sequence: int) -> Report:
        return Report(self._measured_pu, saturated=self._saturated)

    def traffic(self) -> list[bytes]:
        requests = []
        for setpoint in self.profile.setpoints:
            if setpoint.exponent_address is not None:
                requests.append(modbus.read_request(0, 1))
        for register in (*self.profile.setpoints, *self.profile.commit):
            requests += self._points.write_requests(register, 0)
        return requests
