"""Commissioning: is everything that a rig names there, and fit for closed-loop control?"""

import asyncio
from collections.abc import Callable
from contextlib import AsyncExitStack, suppress
from math import ceil
from time import monotonic

import numpy as np

from firmware_bridge.drivers.base import ANOTHER_HOST
from firmware_bridge.errors import SetupError
from firmware_bridge.fleet import Fleet
from firmware_bridge.plan import Endpoint
from hil.arrays import Floats
from hil.commissioning import pulses, swing
from hil.commissioning.check_converters import Trial
from hil.commissioning.check_packets import without_answer
from hil.commissioning.check_streams import Check, Listener
from hil.commissioning.swing import SwingWatch
from hil.loop import converters
from hil.pmu import Sample
from hil.rig.rig import Rig
from hil.runtime import proofs
from hil.runtime.offers import place
from hil.runtime.orders import claim
from hil.runtime.stopping import background

_CONNECT_S = 4.0
_POLLS = 10
_SLOWEST_LOOP_S = 0.4
"""More than this is most of a half period of the faster inter-area modes."""


async def check_rig(
    rig: Rig,
    listen_s: float = 3.0,
    pulse_share: float = 0.0,
    on_check: Callable[[Check], None] = lambda check: None,
) -> list[Check]:
    """`pulse_share` is the pulses' largest size over each converter's limit. At 0 none is sent."""
    checks: list[Check] = []

    def note(*found: Check) -> None:
        checks.extend(found)
        for check in found:
            on_check(check)

    listener = Listener(rig)
    proofs.read_proofs(rig)  # so that a damaged file is refused before any converter is tried
    with claim(rig.folder, rig.name):
        async with background() as running:
            for client in listener.clients.values():
                running.start(client.run())
            note(*listener.judge(await _listen(listener, listen_s)))
            watch = await _watch_swing(rig, listener, pulse_share) if pulse_share else None
            for endpoint in rig.endpoints:
                found = await _converter(rig, endpoint, listener, pulse_share, watch)
                note(*found, *_keep(rig, endpoint, found, pulsed=watch is not None))
    if all(check.passed for check in checks):
        try:
            converters.open_fleet(rig, rig.endpoints)
        except SetupError as error:
            note(Check("converters", "links", str(error), "give each its own unit or link"))
    return checks


def _keep(rig: Rig, endpoint: Endpoint, checks: list[Check], pulsed: bool) -> list[Check]:
    name, address = endpoint.name, place(endpoint.url)
    found = [
        proofs.Proof(name, address, check.name, None if check.passed else check.detail, pulsed)
        for check in checks
        if check.name in proofs.KEPT
    ]
    try:
        proofs.keep_proofs(rig, found)
    except OSError as error:
        detail = f"hil run will not know these results: {proofs.proofs_path(rig)}: {error.strerror}"
        return [Check(f"converter {name}", "record", detail)]
    return []


async def _listen(listener: Listener, listen_s: float) -> list[Sample]:
    give_up_s = monotonic() + _CONNECT_S
    while not listener.all_streaming and monotonic() < give_up_s:
        await asyncio.sleep(0.05)
    samples: list[Sample] = []
    if any(client.configuration for client in listener.clients.values()):
        await asyncio.sleep(0.3)  # a source that has just joined needs a few frames to lock
        listener.on_sample = samples.append
        await asyncio.sleep(listen_s)
        listener.on_sample = lambda sample: None
    return samples


async def _watch_swing(rig: Rig, listener: Listener, pulse_share: float) -> SwingWatch | None:
    """Hears the ambient swing, and stays on the listener. None if the PMUs cannot show it."""
    largest_pu = max((each.limit_pu for each in rig.endpoints), default=0.0)
    if not (listener.all_streaming and largest_pu):
        return None
    watch = SwingWatch(rig, pulse_share * largest_pu)
    listener.on_sample = watch.add
    give_up_s = monotonic() + 2 * swing.LISTEN_S
    while not watch.has_listened and monotonic() < give_up_s:
        await asyncio.sleep(0.05)
    return watch if watch.has_listened else None


async def _converter(
    rig: Rig,
    endpoint: Endpoint,
    listener: Listener,
    pulse_share: float,
    watch: SwingWatch | None = None,
) -> list[Check]:
    subject = f"converter {endpoint.name}"
    async with AsyncExitStack() as stack:
        try:
            fleet = await stack.enter_async_context(converters.open_fleet(rig, [endpoint]))
        except SetupError as error:
            detail = str(error).removeprefix(f"{subject}: ")
            return [Check(subject, "set-up", detail, f"correct converters.{endpoint.name}")]
        checks = await _link(rig, endpoint, fleet)
        if all(check.passed for check in checks):
            checks += await Trial(
                rig, endpoint, fleet, pulse_share * endpoint.limit_pu, watch
            ).run()
        if pulse_share and all(check.passed for check in checks):
            checks += await _pulse(rig, endpoint.name, fleet, listener, pulse_share, watch)
        for failure in await fleet.hand_back():
            detail = f"it{failure.removeprefix(f'Converter {endpoint.name}').removesuffix('.')}"
            checks.append(Check(subject, "release", detail, "return it to its own control by hand"))
        return checks


async def _link(rig: Rig, endpoint: Endpoint, fleet: Fleet) -> list[Check]:
    subject, trips_s = f"converter {endpoint.name}", []
    for _ in range(_POLLS):
        for _ in range(ceil(rig.grid.frames_per_s / endpoint.commands_per_s) or 1):
            fleet.poll()  # of which a slow converter gets one
        await asyncio.sleep(max(rig.setup.step_s, 0.05))
        (health,) = fleet.health()
        trips_s += [health.round_trip_s] if health.reachable and health.round_trip_s else []
    if not health.reachable:
        mend = f"check that it is on, and converters.{endpoint.name}.url with its options"
        return [Check(subject, "reachable", f"{endpoint.url}: it {health.fault}", mend)]
    if one_way := without_answer(endpoint):
        return one_way
    detail = f"{endpoint.url}, round trip {np.median(trips_s) * 1e3:.1f} ms"
    if health.serial_number:
        detail += f", serial number {health.serial_number}"
    checks = [Check(subject, "reachable", detail)]
    if health.fault:
        mend = "stop that host first" if health.fault == ANOTHER_HOST else "see to the converter"
        checks.append(Check(subject, "state", f"it {health.fault}", mend))
    if weakness := converters.weaker_than_described(health):
        reactive = "control.reactive" in weakness
        mend = (
            "add [reactive], or set control.reactive = false"
            if reactive
            else "lower the rig's figure"
        )
        checks.append(Check(subject, "reactive" if reactive else "limits", f"it {weakness}", mend))
    return checks


async def _pulse(
    rig: Rig, name: str, fleet: Fleet, listener: Listener, share: float, watch: SwingWatch | None
) -> list[Check]:
    subject, size_pu = f"converter {name}", share * rig.converters[name].limit_pu
    if not (watch and listener.all_streaming):
        mend = "bring up every source first, with data that can be used"
        return [Check(subject, "response", "no pulses were sent", mend)]
    if rig.grid.frames_per_s < pulses.LEAST_RATE:
        mend = f"raise grid.frames_per_s to {pulses.LEAST_RATE}, or confirm its sign another way"
        return [Check(subject, "response", "frames this slow cannot show it", mend)]
    is_reactive = rig.converters[name].reactive_only
    test = pulses.PulseTest(size_pu, rig.grid.frames_per_s)
    watch.start()
    while (train := test.next_train()) is not None:
        test.add(*await _play(rig, train, fleet, listener, watch, is_reactive))
    watch.stop()
    response = test.response
    if response is None and (restraint := watch.restraint()):
        allowed, why, mend = restraint
        detail = (
            f"{why} kept the pulses to ±{allowed * size_pu:.2g} pu of the {size_pu:g} asked for, "
            "and no PMU saw a response to so little"
        )
        return [Check(subject, "response", detail, f"{mend}; and check that its power stage is on")]
    if response is None:
        detail = f"no PMU saw pulses of ±{size_pu:g} pu within {pulses.LONGEST_DELAY_S:g} s"
        mend = "check that its power stage is enabled and fast, or raise --pulse-share"
        return [Check(subject, "response", detail, mend)]
    down, up = ("lowers", "raises") if is_reactive else ("holds back", "advances")
    moves = f"{up if response.sign > 0 else down} the {'voltage' if is_reactive else 'angle'}"
    sign = f"positive power {moves} at {rig.site_names[response.site]}"
    delay = f"{response.delay_s * 1e3:.0f} ms round the loop, give or take a frame"
    reverse = "reverse its sign: positive must mean power into the grid"
    hasten = f"shorten its ramps or the links' delay, to under {_SLOWEST_LOOP_S:g} s in all"
    return [
        Check(subject, "sign", sign, reverse if response.sign < 0 else None),
        Check(subject, "response", delay, hasten if response.delay_s > _SLOWEST_LOOP_S else None),
    ]


async def _play(
    rig: Rig, train: Floats, fleet: Fleet, listener: Listener, watch: SwingWatch, is_reactive: bool
) -> tuple[Floats, Floats]:
    """Answer each sample with as much of the next command as the swing allows.

    Gives what was commanded, and the angles, or for reactive power the logs of the magnitudes,
    which it moves as active power does the angles.
    """
    sites = len(rig.sites)
    angles_rad, silence = np.full((len(train), sites), np.nan), np.zeros(sites)
    sent_pu = np.zeros(len(train))
    first: int | None = None
    done = asyncio.Event()

    def answer(sample: Sample) -> None:
        nonlocal first
        watch.add(sample)
        first = sample.index if first is None else first
        row, power_pu = sample.index - first, 0.0
        if row < len(train):
            moved = np.log(sample.magnitude) if is_reactive else sample.angle_rad
            angles_rad[row], power_pu = moved[:sites], watch.share * float(train[row])
            sent_pu[row] = power_pu
        elif row > len(train) + 3:
            done.set()
        fleet.send(sample.time_s, silence, silence, 0.0, [power_pu], [power_pu])

    listener.on_sample = answer
    try:
        with suppress(TimeoutError):  # if the PMUs fall silent, the converter fades by itself
            await asyncio.wait_for(done.wait(), pulses.ROUND_S + _CONNECT_S)
    finally:
        listener.on_sample = watch.add
    return sent_pu, angles_rad
