"""Which law really acts on a real-time bench.

Firmware that runs here shows its gains. For other converters the controller is asked, if it runs on
this machine. Either way a converter counts only while it puts out power, and a real device only by
the share of its commands that arrives, at the delay with which they arrive.
"""

import asyncio
import base64
from collections import deque
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from firmware_bridge.software import SoftwareConverter
from hil.arrays import Floats
from hil.bench.disturbing import exchange
from hil.design.law import Gains
from hil.errors import InputError
from hil.rig.rig import Rig
from hil.runtime.orders import VERSION, socket_path

_IDLE_S = 0.5
_FIT_S = 5.0
_SLOWEST_PATH_S = 0.5
_DELAY_GRAIN_S = 0.002
_FOLLOWS = 0.5
"""An output that correlates less with its commands, at any delay, does not follow them."""


class Response(NamedTuple):
    """How a converter's output follows its commands."""

    share: float
    delay_s: float | None
    """From a frame's instant to the grid. None if the output is unlike the commands."""


class Acting(NamedTuple):
    gains: Gains | None
    """Of the converters that act, or of all if none does. None if they cannot be seen."""
    acts: bool
    responses: dict[str, Response]


def response(commands: Floats, outputs: Floats, step_s: float, delays_s: Floats) -> Response | None:
    """Both have rows of a time and a power. An output lasts until the next, a command for a frame.

    None if too little was commanded to tell.
    """
    (given_s, given_pu), (changed_s, output_pu) = commands.T, outputs.T
    seen = (given_s >= changed_s[0]) & (given_s + delays_s[-1] + step_s <= changed_s[-1])
    given_s, given_pu = given_s[seen], given_pu[seen]
    if np.count_nonzero(given_pu) < 10:
        return None
    energy = np.r_[0, np.cumsum(output_pu[:-1] * np.diff(changed_s))]
    starts_s = given_s + delays_s[:, None]
    ends, starts = (np.interp(at_s, changed_s, energy) for at_s in (starts_s + step_s, starts_s))
    means_pu = (ends - starts) / step_s
    sizes = np.linalg.norm(means_pu, axis=1) * np.linalg.norm(given_pu)
    correlation = np.abs(means_pu @ given_pu) / np.where(sizes > 0, sizes, 1)
    best = int(correlation.argmax())
    if correlation[best] < _FOLLOWS:
        return Response(0.0, None)
    return Response(float(means_pu[best] @ given_pu / (given_pu @ given_pu)), float(delays_s[best]))


class LawWatch:
    def __init__(self, rig: Rig, delay_s: float) -> None:
        """Times are the PMUs'. `delay_s` is the rig's own, round the loop."""
        self._rig = rig
        self._delays_s = delay_s + np.arange(0, _SLOWEST_PATH_S, _DELAY_GRAIN_S)
        self._outputs: deque[tuple[float, list[float]]] = deque()
        self._gave_s = np.full(len(rig.converters), -np.inf)
        self._now_s = 0.0
        self._told: Floats | None = None
        self._responses: dict[str, Response] = {}
        self._unseen = [
            name
            for name, each in rig.converters.items()
            if each.mode == "power" or each.emulate != "software"
        ]

    def note(self, time_s: float, outputs: list[tuple[float, float]]) -> None:
        """P and Q of each converter, which reach the grid at this time."""
        self._now_s = time_s
        self._gave_s[[output != (0, 0) for output in outputs]] = time_s
        kinds = (each.reactive_only for each in self._rig.converters.values())
        self._outputs.append(
            (time_s, [each[is_q] for each, is_q in zip(outputs, kinds, strict=True)])
        )
        while self._outputs[0][0] < time_s - _FIT_S:
            self._outputs.popleft()

    async def follow(self) -> None:
        """The last answer stands after the controller has gone, as gains stay in a converter."""
        while self._unseen:
            if report := await self._ask():
                self._take(report)
            await asyncio.sleep(1.0)

    def acting(self, devices: Mapping[str, object]) -> Acting:
        rig = self._rig
        acts = self._now_s - self._gave_s < _IDLE_S
        rows = np.zeros((len(rig.converters), len(rig.sites), 3))
        for at, (name, device) in enumerate(devices.items()):
            if acts.any() and not acts[at]:
                continue
            if name not in self._unseen and isinstance(device, SoftwareConverter):
                if len(held := device.active_gains) not in (0, len(rig.sites)):
                    return Acting(None, acts.any(), {})  # the controller's rig lists other sites
                rows[at] = held or 0
            elif self._told is None:
                return Acting(None, acts.any(), {})
            else:
                rows[at] = self._told[at] * self._responses.get(name, Response(1.0, None)).share
        return Acting(Gains(*rows.transpose(2, 0, 1)), bool(acts.any()), dict(self._responses))

    async def _ask(self) -> dict[str, Any] | None:
        """The controller may run from a rig file of its own, so it is known by its sources."""
        rig = self._rig
        own: Path = socket_path(rig.folder, rig.name)
        names = list(rig.site_names), list(rig.converters)
        sources = [source.url for source in rig.sources.values()]
        for path in [own, *sorted(set(own.parent.glob("*.sock")) - {own})]:
            try:
                report = (await exchange(path, {"version": VERSION, "order": "law"}))["status"]
            except InputError:
                continue
            is_ours = path == own or report["sources"] == sources
            if is_ours and (report["sites"], report["converters"]) == names:
                return report
        return None

    def _take(self, report: dict[str, Any]) -> None:
        rig = self._rig
        matrix = np.frombuffer(base64.b64decode(report["gains"])).reshape(-1, 2 * len(rig.sites))
        gains = Gains.from_matrix(matrix, len(rig.converters))
        self._told = np.stack([gains.speed, gains.angle, gains.reactive], axis=-1)
        external = [at for at, e in enumerate(rig.converters.values()) if e.emulate == "external"]
        if not (external and report["commands"] and self._outputs):
            return
        commands = np.array(report["commands"])
        outputs = np.array([[time_s, *powers] for time_s, powers in self._outputs])
        for at in external:
            columns = [0, 1 + at]
            found = response(
                commands[:, columns], outputs[:, columns], rig.setup.step_s, self._delays_s
            )
            if found:
                self._responses[list(rig.converters)[at]] = found
