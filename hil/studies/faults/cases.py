"""Every case of the study, and the benches that they run on."""

from math import inf
from typing import Any, NamedTuple

from hil.bench.virtual import VirtualRun
from hil.plant import ForcedOscillation
from hil.rig.rig import load_rig
from hil.studies.faults import scripts as do
from hil.studies.faults.catalogue import Expect, Fault
from hil.studies.faults.trial import LONGEST_TEST_S

UNMOVED, CARRIES_ON, STANDS_IN, FOLLOWS, HOLDS_UP, RECOVERS, STAYS_OUT, STEPS_DOWN, ADAPTS = Expect
PUSH = ForcedOscillation(
    at_s=0, machine="G1", frequency_hz=0.6, amplitude_pu=1.5, duration_s=1 / 0.6
)


class Bench(NamedTuple):
    rig: str
    changes: dict[str, Any]
    run_for_s: float | None = None
    """By default until the controller has settled."""

    def prepared(self, seed: int) -> VirtualRun:
        """A settled grid is pushed into a swing, so that there is an output to withdraw."""
        run = VirtualRun(load_rig(self.rig).changed(self.changes), seed)
        if self.run_for_s is not None:
            run.run(self.run_for_s)
            return run
        run.run_until_settled(LONGEST_TEST_S)
        run.run(60.0)
        run.plant.schedule(PUSH)
        run.run(2.0)
        return run


_BACKED = [{"name": name, "backup": {"source": "spare"}} for name in ("G1", "G2", "G3", "G4")]
_POWER_MODE = {"mode": "power"}

BENCHES = {
    "kundur": Bench("kundur", {}),
    "starting": Bench("kundur", {}, run_for_s=0.0),
    "probing": Bench("kundur", {}, run_for_s=50.0),
    "ieee68": Bench("ieee68", {}),
    "power mode": Bench("kundur", {"converters": {"VSC7": _POWER_MODE, "VSC9": _POWER_MODE}}),
    "backed": Bench(
        "kundur", {"sources": {"pdc": {"sites": _BACKED}, "spare": {"url": "tcp://127.0.0.1:4713"}}}
    ),
    "slow": Bench("kundur", {"grid": {"frames_per_s": 10}}),
    "fast": Bench("kundur", {"grid": {"frames_per_s": 120}}),
    "off nominal": Bench(
        "kundur",
        {
            "grid": {"frames_per_s": 50, "nominal_hz": 50},
            "plant": {"frequency": {"offset_hz": -0.8}},
        },
    ),
}

_SILENCE, _JUMP, _FROZEN = (
    "no PMU data is coming",
    r"PMU \w+ jumped|a large swing",
    "repeats a frozen value",
)
_GROWN, _UNANSWERED = r"delay has grown by \d+ ms", "converter VSC7 did not answer"
_MOVED = r"angle from \w+ to \w+ has moved"
_NOTICED = "rolled back|probing test is due"
_WITHOUT = "a reserve law acts without .*"
_G2_DIES = do.dead_pmus("G2", for_s=20)

FAULTS = (
    Fault("5 % frame loss", do.frame_loss, UNMOVED, "frames are being lost"),
    Fault("5 % of frames corrupt", do.corrupt_frames, UNMOVED, "fail their checksum"),
    Fault("NaN, two frames", do.not_a_number(0.07), UNMOVED, "G2 sends invalid data"),
    Fault("Spike", do.spike, UNMOVED, "PMU G2 jumped"),
    Fault("Leap second", do.leap_second, UNMOVED, "leap second"),
    Fault("Configuration change", do.configuration_change, UNMOVED, "changed its configuration"),
    Fault("Dead source with a backup", do.dead_source, CARRIES_ON, "from its backup", "backed"),
    Fault("2 s blackout", do.blackout, RECOVERS, _SILENCE, plotted=True),
    Fault("2 s blackout, power mode", do.blackout, RECOVERS, _SILENCE, "power mode"),
    Fault("2 s blackout while probing", do.blackout, RECOVERS, _SILENCE, "probing"),
    Fault("2 s blackout, 10 frames/s", do.blackout, RECOVERS, _SILENCE, "slow"),
    Fault("2 s blackout, 120 frames/s", do.blackout, RECOVERS, _SILENCE, "fast"),
    Fault("2 s blackout, 49.2 Hz", do.blackout, RECOVERS, _SILENCE, "off nominal"),
    Fault("Dead PMU", _G2_DIES, STANDS_IN, _WITHOUT + "G2", plotted=True),
    Fault("Dead PMU, power mode", _G2_DIES, STANDS_IN, _WITHOUT + "G2", "power mode"),
    Fault("Dead PMU for 320 s", do.dead_pmus("G4", for_s=320), STANDS_IN, _WITHOUT + "G4"),
    Fault(
        "Three of four PMUs dead",
        do.dead_pmus("G1", "G2", "G3", for_s=60, watch_s=20),
        STAYS_OUT,
        "holding: PMU G",
    ),
    Fault("NaN for 2 s", do.not_a_number(2.0), STANDS_IN, "PMU G2 sends invalid data"),
    Fault("Frozen PMU", do.frozen(do.SITE), STANDS_IN, f"G2 {_FROZEN}", plotted=True),
    Fault("Frozen PMU, 49.2 Hz", do.frozen(do.SITE), STANDS_IN, _FROZEN, "off nominal"),
    Fault("All PMUs frozen", do.frozen(slice(None)), RECOVERS, _FROZEN),
    Fault("Frozen frequency", do.frozen_frequency, STANDS_IN, f"G2 {_FROZEN}"),
    Fault("Random angles", do.random_angles, RECOVERS, "G2 keeps jumping", may_surge=True),
    Fault("Lost GPS lock", do.lost_gps_lock, STANDS_IN, "PMU G2 has lost its GPS lock"),
    Fault("Time jump of +1 h", do.time_jump(3600), RECOVERS, r"jumped.*\+3600\.00 s"),
    Fault("Time jump of −1 s", do.time_jump(-1), RECOVERS, r"jumped.*-1\.00 s"),
    Fault("Delay step to 400 ms for 5 s", do.uplink_delay(5.0), RECOVERS, _GROWN),
    Fault("Delay step to 400 ms for good", do.uplink_delay(inf), RECOVERS, f"{_GROWN} and stays"),
    Fault("Downlink delay step to 200 ms", do.downlink_delay, RECOVERS, _GROWN),
    Fault("Dead converter", do.dead_converter, STANDS_IN, _UNANSWERED, lost_converters=(0,)),
    Fault(
        "Dead converter, power mode", do.dead_converter, STANDS_IN, _UNANSWERED, "power mode", (0,)
    ),
    Fault(
        "Converter reboot", do.converter_reboot, STANDS_IN, "lost its gains", lost_converters=(0,)
    ),
    Fault(
        "Link cut in a gain update",
        do.link_cut_in_update,
        CARRIES_ON,
        "failed, so the old gains stay",
        "probing",
        lost_converters=(0,),
    ),
    Fault("Converter reversed from the start", do.wired(-1, 1), CARRIES_ON, "verified", "starting"),
    Fault("Converter reversed later", do.wired(-1, 1), ADAPTS, _NOTICED, plotted=True),
    Fault("Both converters reversed later", do.wired(-1, -1), STEPS_DOWN, _NOTICED, plotted=True),
    Fault("Crash of the design process", do.design_crash, CARRIES_ON, "process failed", "probing"),
    Fault("Kill of the controller", do.controller_killed, RECOVERS, "gains of the last run"),
    Fault(
        "Forced oscillation",
        do.forced_oscillation(0.2, 300),
        CARRIES_ON,
        "forced oscillation at 0.63",
    ),
    Fault(
        "Lasting saturation", do.forced_oscillation(1.8, 45), CARRIES_ON, "the law holds it back"
    ),
    Fault("Stabilisers lost", do.lost_stabilisers(), HOLDS_UP, _MOVED),
    Fault("Stabilisers lost, then a PMU", do.lost_stabilisers("G2"), HOLDS_UP, _WITHOUT + "G2"),
    Fault("Generator trip", do.generator_trip("G2"), FOLLOWS, _MOVED),
    Fault("83 ms fault at bus 7", do.bus_fault(7), CARRIES_ON, _JUMP, plotted=True),
    # Frames so far apart show no jump, and the first fault is one disturbance with the push.
    Fault(
        "83 ms fault at bus 7, 10 frames/s",
        do.bus_fault(7, 60.0),
        CARRIES_ON,
        "a disturbance",
        "slow",
    ),
    Fault("83 ms fault at bus 7, 120 frames/s", do.bus_fault(7), CARRIES_ON, _JUMP, "fast"),
    Fault("68 buses: 83 ms fault at bus 54", do.bus_fault(54), CARRIES_ON, _JUMP, "ieee68"),
    Fault("68 buses: tie 60-61 out", do.line_outage(60, 61), FOLLOWS, _MOVED, "ieee68"),
    Fault("68 buses: tie 53-54 out", do.line_outage(53, 54), FOLLOWS, _MOVED, "ieee68"),
    Fault("68 buses: dead PMU", _G2_DIES, STANDS_IN, _WITHOUT + "G2", "ieee68"),
    Fault("68 buses: generator trip", do.generator_trip("G9"), FOLLOWS, _MOVED, "ieee68"),
)
