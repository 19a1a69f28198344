"""Commissioning checks that take a converter over: its writes, its dead-man and its release."""

import asyncio
from collections.abc import Callable
from math import ceil
from time import monotonic
from typing import TypeVar

import numpy as np

from firmware_bridge.drivers.module import PowerDriver
from firmware_bridge.drivers.profiled import ProfileDriver
from firmware_bridge.errors import LinkError, RefusedError
from firmware_bridge.fleet import Fleet
from firmware_bridge.modbus import Dialogue
from firmware_bridge.plan import Endpoint
from hil.commissioning.check_streams import Check
from hil.commissioning.swing import SwingWatch
from hil.rig.rig import Rig

T = TypeVar("T")

_COMMANDS = 14
_LONGEST_S = 15.0
_LATE_S = 0.3
"""How long after its timeout a module is asked whether it has withdrawn."""
_LEAST_FLOAT_SHARE = 1e-4
_HOLD_S = 1.0
_GROWTH_S = 25.0
"""The longest that steps go on growing towards their full size."""
_GLANCE_S = 0.1
_TRIES = 5
_STEADY_SHARE = 0.1


class Trial:
    """A module is sent zeros. A profile's converter is sent the least step of its register, as
    nothing could be seen to end a zero; `size_pu`, if not 0, allows a step that a meter can see,
    as far as `watch` does.
    """

    def __init__(
        self,
        rig: Rig,
        endpoint: Endpoint,
        fleet: Fleet,
        size_pu: float,
        watch: SwingWatch | None = None,
    ) -> None:
        self._watch = watch
        self._rig, self._endpoint, self._fleet, self._size_pu = rig, endpoint, fleet, size_pu
        self._channel = fleet.channel(endpoint.name)
        self._subject = f"converter {endpoint.name}"
        self.checks: list[Check] = []

    async def run(self) -> list[Check]:
        driver = self._channel.watch.driver
        try:
            if isinstance(driver, ProfileDriver):
                await self._try_profile(driver)
            elif isinstance(driver, PowerDriver):
                await self._try_module(driver)
            if driver.engaged:
                await self._ask(driver.release)
        except LinkError as error:
            self._note("writes", f"it {error}", "check its link, and try again")
        return self.checks

    def _note(self, name: str, detail: str, mend: str | None = None) -> None:
        self.checks.append(Check(self._subject, name, detail, mend))

    async def _try_module(self, driver: PowerDriver) -> None:
        if not await self._time_writes(0.0):
            return
        power_pu, rate_pu_s = await self._ask(driver.read_limits)
        detail = f"reads back ±{power_pu:g} pu and {rate_pu_s:g} pu/s"
        if not driver.takes_leases:
            detail += "; its firmware takes no lease, so this host alone keeps to the rig's"
        self._note("limits", detail)
        timeout_s = self._channel.watch.timeout_s
        await asyncio.sleep(timeout_s + _LATE_S)
        await self._ask(driver.ping)
        if driver.live:
            detail = f"it still holds its command after {timeout_s + _LATE_S:.2g} s of silence"
            self._note("dead-man", detail, "have its control loop call wadc_tick with true times")
        else:
            self._note("dead-man", f"it withdrew within {timeout_s + _LATE_S:.2g} s of silence")

    async def _try_profile(self, driver: ProfileDriver) -> None:
        profile, points = driver.profile, driver.survey.points
        if not (await self._read_setup(driver) and await self._is_at_steady_power(driver)):
            return
        step_pu = await self._ask(lambda: points.step_pu(profile.power))
        least_pu = abs(step_pu)
        if profile.power.type == "float32":
            least_pu = _LEAST_FLOAT_SHARE * self._endpoint.limit_pu
        if not await self._time_writes(least_pu):
            return
        rest_pu = await self._measure(driver)
        size_pu = await self._step_up(least_pu) if np.isfinite(rest_pu) else 0.0
        given_pu, setpoint = await self._measure(driver), await self._read_setpoint(driver)
        if not await self._fall_silent(profile.withdraws_s, watched=size_pu > 0):
            size_pu = 0.0
            await self._hold(lambda: least_pu, self._dwell_s(self._size_pu))
            setpoint = await self._read_setpoint(driver)
            await asyncio.sleep(profile.withdraws_s)

        silence = f"{profile.withdraws_s:g} s of silence"
        at_rest = [profile.power.nearest(each) for each in (0, self._endpoint.steady_pu / step_pu)]
        after = await self._read_setpoint(driver)
        ended = after != setpoint and any(np.isclose(after, each, 1e-6, 0) for each in at_rest)
        for setup in profile.setup:
            ended |= not (setup.optional or await self._ask(lambda s=setup: points.holds(s)))
        if size_pu and abs(given_pu - rest_pu) > size_pu / 4:
            # The meter has the last word, either way.
            ended = (await self._measure(driver) - rest_pu) / (given_pu - rest_pu) < 0.25
        elif self._size_pu and size_pu < self._size_pu and np.isfinite(rest_pu):
            why = "the swing" if self._watch else "want of PMU data"
            silence += f", by its registers alone: {why} allowed no step that its meter shows"
        if ended:
            self._note("dead-man", f"it withdrew within {silence}")
            return
        mend = (
            "give it a reversion timer or a keep-alive that works, or raise withdraws_s in its "
            "profile. If only its power shows it, give it [measured_power] and use --pulse"
        )
        self._note("dead-man", f"it still held its setpoint after {silence}", mend)

    async def _is_at_steady_power(self, driver: ProfileDriver) -> bool:
        """Taking it over sets its whole power to `steady_pu`, which must not be a step."""
        endpoint, meter = self._endpoint, driver.survey.meter
        if meter is None or not driver.profile.watch_power:
            return True
        await self._ask(driver.poll)
        off_pu, resolution_pu = driver.report(0).power_pu, 0.0
        if meter[1].type != "float32":
            resolution_pu = abs(await self._ask(lambda: meter[0].step_pu(meter[1])))
        if off_pu is None or abs(off_pu) <= _STEADY_SHARE * endpoint.limit_pu + resolution_pu:
            return True
        detail = (
            f"it gives {endpoint.steady_pu + off_pu:.3g} pu and would be stepped to "
            f"{endpoint.steady_pu:g} pu, so it was left alone"
        )
        self._note("steady power", detail, f"set converters.{endpoint.name}.steady_pu to its power")
        return False

    async def _step_up(self, least_pu: float) -> float:
        """Leave the converter at the largest step that the swing allows, and give it, or 0.

        It steps on and off as it grows, because the dead-man will end the last step at once.
        """
        watch, random = self._watch, np.random.default_rng(0)
        if not (watch and self._size_pu > least_pu):
            return 0.0

        def allowed_pu(step_pu: float) -> float:
            return least_pu if watch.must_stop else max(least_pu, step_pu)

        watch.start()
        end_s = monotonic() + _GROWTH_S
        while True:
            step_pu = watch.share * self._size_pu
            dwell_s = self._dwell_s(step_pu)
            held_pu = await self._hold(lambda s=step_pu: allowed_pu(s), dwell_s)
            if held_pu == self._size_pu or monotonic() > end_s:
                break
            await self._hold(lambda: least_pu, dwell_s * random.uniform(0.5, 1.5))
        watch.stop()
        await self._command([held_pu], 0.0)
        return held_pu if held_pu > least_pu else 0.0

    def _dwell_s(self, step_pu: float) -> float:
        return min(step_pu / self._endpoint.rate_limit_pu_s, _LONGEST_S) + _HOLD_S

    async def _hold(self, allowed_pu: Callable[..., float], seconds: float) -> float:
        """Command the least that has been allowed so far, and give it."""
        end_s, power_pu = monotonic() + seconds, allowed_pu()
        while True:
            power_pu = min(power_pu, allowed_pu())
            await self._send(power_pu)
            if monotonic() >= end_s:
                return power_pu

    async def _fall_silent(self, seconds: float, watched: bool) -> bool:
        """False if the swing cut it short."""
        end_s = monotonic() + seconds
        while (left_s := end_s - monotonic()) > 0:
            if watched and self._watch and self._watch.must_stop:
                return False
            await asyncio.sleep(min(left_s, _GLANCE_S))
        return True

    async def _read_setup(self, driver: ProfileDriver) -> bool:
        setups, held = driver.profile.setup, 0
        for setup in setups:
            try:
                held += await self._ask(lambda s=setup: driver.survey.points.holds(s))
            except RefusedError as error:
                if not setup.optional:
                    mend = f"correct address {setup.address} in its profile, or make it optional"
                    self._note("set-up", f"it {error}", mend)
                    return False
        if setups:
            self._note("set-up", f"{held} of {len(setups)} points hold their values already")
        return True

    async def _time_writes(self, size_pu: float) -> bool:
        """Both signs are tried. It ends on the positive one."""
        trips_s = await self._command([size_pu, -size_pu])
        (health,) = self._fleet.health()
        if health.fault or not trips_s:
            fault = (health.fault or "took no command").partition("; it is left alone")[0]
            cause, _, mend = fault.partition("; ")
            self._note("writes", f"it {cause}", mend or "check its link and its state")
            return False
        await self._command([size_pu], 0.0)
        self._note("writes", f"a command takes {np.median(trips_s) * 1e3:.1f} ms")
        return True

    async def _command(self, cycle_pu: list[float], least_s: float | None = None) -> list[float]:
        """Command the values in turn, and give the time that each took.

        It goes on for `least_s`, or else until there are enough to judge by.
        """
        fleet, trips_s, started_s = self._fleet, list[float](), monotonic()
        while not fleet.health()[0].fault or not fleet.health()[0].reachable:
            elapsed_s = monotonic() - started_s
            enough = len(trips_s) >= (_COMMANDS if least_s is None else 2)
            if (enough and elapsed_s >= (least_s or 0)) or elapsed_s > _LONGEST_S + (least_s or 0):
                break
            sent_s = monotonic()
            await self._send(cycle_pu[len(trips_s) % len(cycle_pu)])
            (health,) = fleet.health()
            if health.silent_s < monotonic() - sent_s and health.round_trip_s:
                trips_s.append(health.round_trip_s)
        return trips_s

    async def _send(self, power_pu: float) -> None:
        """On as many frames as it takes for the converter to get it once."""
        rig, silence = self._rig, np.zeros(len(self._rig.sites))
        for _ in range(ceil(max(1.0, rig.grid.frames_per_s / self._endpoint.commands_per_s))):
            self._fleet.send(0.0, silence, silence, 0.0, power_pu=[power_pu])
            await asyncio.sleep(rig.setup.step_s)

    async def _measure(self, driver: ProfileDriver) -> float:
        """NaN without a meter."""
        if driver.survey.meter is None:
            return np.nan
        points, meter = driver.survey.meter
        step_pu = await self._ask(lambda: points.step_pu(meter))
        return step_pu * meter.unpack(await self._ask(lambda: points.read(meter)))

    async def _read_setpoint(self, driver: ProfileDriver) -> float:
        power, survey = driver.profile.power, driver.survey
        if not survey.reads_back:
            return np.nan
        return power.unpack(await self._ask(lambda: survey.points.read(power)))

    async def _ask(self, dialogue: Callable[..., Dialogue[T]]) -> T:
        """A device may be busy, or have hung up during the silence."""
        results: list[T] = []

        def keeping() -> Dialogue[None]:
            results.append((yield from dialogue()))

        for _ in range(_TRIES - 1):
            try:
                await self._channel.run(keeping())
                return results[0]
            except RefusedError:
                raise
            except LinkError:
                await asyncio.sleep(_LATE_S)
        await self._channel.run(keeping())
        return results[0]
