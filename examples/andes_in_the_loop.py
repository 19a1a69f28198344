"""ANDES as a real-time simulator: C37.118 out, and GTNET packets in. Copy it for your own.

    python andes_in_the_loop.py          # Kundur's two areas
    hil run andes.toml                   # in another terminal
    kill -USR1 PID                       # ring the grid; it prints its rotors' inter-area mode

A packet is three big-endian floats: each converter's extra power in MW, and a counter. It is sent
back as the answer. The stream is served by `hil.pmu`, which is not part of the stable API.
"""

import argparse
import asyncio
import gc
import json
import math
import os
import signal
import socket
import struct
import sys
import time

import andes
import numpy as np
from scipy.optimize import least_squares

from hil.pmu import Configuration, Phasor, PmuServer, Station, StreamEncoder

CASE = "kundur/kundur_full.xlsx"
SITES = {"G1": 1, "G2": 2, "G3": 3, "G4": 4}
CONVERTER_BUSES = [7, 8]
LIMIT_MW = 100.0
RATE = 30
STEP_S = 1 / RATE
LAG_S = 0.02  # of the converters, and of the PMUs' frequency
TIMEOUT_S = 0.2
LOAD_NOISE, LOAD_MEMORY_S = 0.01, 1.0
PACKET = struct.Struct(f">{len(CONVERTER_BUSES) + 1}f")
# A ring-down: the loads fall still, the first grows for a moment, and the swing is recorded.
PULSE_SHARE, PULSE_S, FIT_FROM_S, RING_S = 0.1, 0.3, 1.0, 12.0
BETWEEN_AREAS = np.array([1, 1, -1, -1])


class Grid:
    """A converter is a load of negative conductance, corrected for the voltage each step."""

    def __init__(self, seed: int) -> None:
        system = andes.load(andes.get_case(CASE), setup=False, no_output=True, default_config=True)
        self._loads = system.PQ.n
        for bus in CONVERTER_BUSES:
            system.add("PQ", {"bus": bus, "p0": 0, "q0": 0, "Vn": system.Bus.get("Vn", bus)})
        system.setup()
        system.Toggle.u.v[:] = 0  # the case's own line trip
        system.PFlow.run()
        config = system.TDS.config
        config.no_tqdm, config.save_every = 1, 0
        config.tstep = 1.01 * STEP_S  # so that rounding never leaves a sliver for a second step
        system.TDS.init()
        config.tol = 1e-6  # ambient swings are smaller than the usual tolerance
        self.system = system
        self._steady = system.PQ.Req.v[: self._loads].copy()
        self._sites = system.Bus.idx2uid(list(SITES.values()))
        self._random = np.random.default_rng(seed)
        self._noise = np.zeros(self._loads)
        self._power_pu = np.zeros(len(CONVERTER_BUSES))
        self._swing_hz = np.zeros(len(SITES))
        self._steps = 0

    def step(self, setpoints_mw: np.ndarray, noise: float, pulse: float) -> tuple[np.ndarray, ...]:
        """Gives each site's voltage magnitude, angle and frequency, as a PMU reports them."""
        system, follow = self.system, 1 - math.exp(-STEP_S / LAG_S)
        memory = math.exp(-STEP_S / LOAD_MEMORY_S)
        kicks = math.sqrt(1 - memory**2) * self._random.standard_normal(self._loads)
        self._noise = memory * self._noise + noise * kicks
        wanted_pu = np.clip(setpoints_mw, -LIMIT_MW, LIMIT_MW) / system.config.mva
        self._power_pu += follow * (wanted_pu - self._power_pu)
        conductance = system.PQ.Req.v
        conductance[: self._loads] = self._steady * (1 + self._noise)
        conductance[0] += pulse * self._steady[0]
        conductance[self._loads :] = -self._power_pu / system.PQ.v.v[self._loads :] ** 2
        before_rad = system.Bus.a.v[self._sites]
        self._steps += 1
        system.TDS.config.tf = self._steps * STEP_S
        system.TDS.run(no_summary=True)
        if system.TDS.busted:
            sys.exit(f"ANDES stopped: {system.TDS.err_msg}")
        angle_rad = system.Bus.a.v[self._sites]
        self._swing_hz += follow * ((angle_rad - before_rad) / (math.tau * STEP_S) - self._swing_hz)
        jitter = self._random.standard_normal((2, len(SITES)))
        wrapped_rad = np.angle(np.exp(1j * (angle_rad + 1e-4 * jitter[0])))
        frequency_hz = system.config.freq + self._swing_hz + 2e-4 * jitter[1]
        return system.Bus.v.v[self._sites], wrapped_rad, frequency_hz


class Setpoints(asyncio.DatagramProtocol):
    """They fall to zero when the counter stands still."""

    def __init__(self) -> None:
        self._values, self._counted_s = np.zeros(len(CONVERTER_BUSES) + 1), -math.inf

    def connection_made(self, transport: asyncio.DatagramTransport) -> None:
        self._transport = transport

    def datagram_received(self, data: bytes, sender: tuple) -> None:
        if len(data) == PACKET.size:
            values = np.nan_to_num(PACKET.unpack(data))
            if values[-1] != self._values[-1]:
                self._values, self._counted_s = values, time.monotonic()
            self._transport.sendto(data, sender)

    def now_mw(self) -> np.ndarray:
        return self._values[:-1] * (time.monotonic() - self._counted_s < TIMEOUT_S)


def ring_down(swing: np.ndarray) -> dict[str, float]:
    """The one decaying sine that fits best, and the share of the peak that is left at the end.

    A fit of many modes would take the swings that PMU noise keeps up for undamped ones.
    """
    free = swing[round(FIT_FROM_S * RATE) :]
    time_s = STEP_S * np.arange(len(free))

    def misfit(mode: np.ndarray) -> np.ndarray:
        wave = np.exp(math.tau * mode[0] * (1j - mode[1] / math.sqrt(1 - mode[1] ** 2)) * time_s)
        basis = np.column_stack([wave.real, wave.imag, np.ones_like(time_s)])
        return (free - basis @ np.linalg.lstsq(basis, free)[0]) / abs(free).max()

    frequency_hz, damping = least_squares(misfit, [0.65, 0.1], bounds=([0.3, -0.2], [1, 0.9])).x
    left = free[-4 * RATE :].std() / abs(free).max()
    return {"frequency_hz": frequency_hz, "damping_ratio": damping, "left": left}


async def serve(grid: Grid, pmu_port: int, packet_port: int) -> None:
    loop, setpoints, ring = asyncio.get_running_loop(), Setpoints(), asyncio.Event()
    address = "127.0.0.1", packet_port
    await loop.create_datagram_endpoint(lambda: setpoints, address, family=socket.AF_INET)
    loop.add_signal_handler(signal.SIGUSR1, ring.set)
    nominal_hz = round(grid.system.config.freq)
    stations = tuple(Station(name, bus, (Phasor("V"),), nominal_hz) for name, bus in SITES.items())
    encoder = StreamEncoder(Configuration(1, stations, RATE))
    async with PmuServer(f"tcp://127.0.0.1:{pmu_port}", encoder) as server:
        print(f"Process {os.getpid()} streams at {server.url}", flush=True)
        gc.freeze()  # a full collection of all that ANDES has loaded would take several frames
        index, due_s, speeds, worst_s = math.ceil(time.time() * RATE), loop.time(), [], 0.0
        while True:
            pulse = PULSE_SHARE * (ring.is_set() and len(speeds) < PULSE_S * RATE)
            report = grid.step(setpoints.now_mw(), LOAD_NOISE * (not ring.is_set()), pulse)
            if ring.is_set():
                speeds.append(BETWEEN_AREAS @ grid.system.GENROU.omega.v)
                worst_s = max(worst_s, loop.time() - due_s)
            if len(speeds) >= RING_S * RATE:
                # A grid that lagged real time meanwhile had no sound loop round it.
                found = {"ring_down": ring_down(np.array(speeds)), "behind_s": worst_s}
                print(json.dumps(found), flush=True)
                ring.clear()
                speeds, worst_s = [], 0.0
            server.send(encoder.data_frame(index, *report))
            index, due_s = index + 1, due_s + STEP_S
            if index % (10 * RATE) == 0 and (behind_s := loop.time() - due_s) > 0.1:
                print(f"{behind_s:.1f} s behind real time: too busy a machine", file=sys.stderr)
            await asyncio.sleep(max(0.001, due_s - loop.time()))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--pmu-port", type=int, default=4712)
    parser.add_argument("--packet-port", type=int, default=7000)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    try:
        asyncio.run(serve(Grid(options.seed), options.pmu_port, options.packet_port))
    except KeyboardInterrupt:
        sys.exit()
