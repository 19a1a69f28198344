"""The module's law on the host, for firmware that would not keep it to the rig's limits."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from firmware_bridge.drivers.base import Frame


class _Ramp(NamedTuple):
    before: NDArray[np.float64]  # K1, Kd and K2 of each site
    after: NDArray[np.float64]
    instant_us: int
    ramp_us: int


class HostLaw:
    """csrc/target/wadc.h states the law. Like the module, it holds two sets of gains."""

    def __init__(self) -> None:
        self.ramps: dict[int, _Ramp] = {}

    def arm(self, row: bytes, sequence: int, replaces: int, instant_us: int, ramp_us: int) -> None:
        after = np.frombuffer(row, ">f4").reshape(-1, 3).astype(float)
        kept = {number: ramp for number, ramp in self.ramps.items() if number == replaces}
        before = kept[replaces].after if kept else np.zeros_like(after)
        self.ramps = kept | {sequence: _Ramp(before, after, instant_us, ramp_us)}

    def powers(self, frame: Frame, column: int) -> tuple[float, float]:
        power_pu, reactive_pu = frame.probe_pu[column], frame.reactive_probe_pu[column]
        if ramp := self.ramps.get(frame.sequence):
            since_us = frame.time_us - ramp.instant_us
            share = 1.0 if since_us >= ramp.ramp_us else max(since_us, 0) / max(ramp.ramp_us, 1)
            k1, kd, k2 = (ramp.before + share * (ramp.after - ramp.before)).T
            speeds, angles = np.frombuffer(frame.signals, ">f4").reshape(-1, 2).T
            power_pu += frame.level * float(k1 @ speeds + kd @ angles)
            reactive_pu += frame.level * float(k2 @ speeds)
        return power_pu, reactive_pu
