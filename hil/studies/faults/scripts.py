"""The faults, each as the steps that cause it and mend it."""

from dataclasses import replace

import numpy as np

from hil.bench.simulation import Report
from hil.control.messages import GainUpdate, State
from hil.loop.loop import Input, JobFailed, Output
from hil.plant import (
    BusFault,
    ConverterOutage,
    Event,
    ForcedOscillation,
    GenerationStep,
    GeneratorTrip,
    LineOutage,
    Measurement,
    PmuOutage,
    StabiliserOutage,
)
from hil.pmu import StreamEncoder
from hil.pmu.frame import Stat, TimeQuality
from hil.studies.faults.catalogue import Script
from hil.studies.faults.trial import Spoiled, Trial

SITE = 1
"""The column of the PMU that fails."""
NOTICE_S = 200.0
"""Time enough for the slow path to notice a change, or to take a ring-down for one."""


def _with_values(report: Report, sites: int | slice = SITE, **values: object) -> Report:
    fields = {name: array.copy() for name, array in report.measurement._asdict().items()}
    for name, value in values.items():
        fields[name][sites] = value
    return report._replace(measurement=Measurement(**fields))


def _with_stat(report: Report, flags: int, sites: int | slice = SITE) -> Report:
    stat = np.zeros(len(report.measurement.angle_rad), np.uint16)
    stat[sites] = flags
    return report._replace(stat=stat)


def _passing(trial: Trial, tampering: Spoiled, for_s: float) -> None:
    trial.spoil(tampering, for_s)
    trial.mend()
    trial.go(20.0)


def frame_loss(trial: Trial) -> None:
    lossy = Spoiled(frames=lambda _, data: b"" if trial.random.random() < 0.05 else data)
    _passing(trial, lossy, 30.0)


def corrupt_frames(trial: Trial) -> None:
    def flip_a_bit(source: str, data: bytes) -> bytes:
        spoiled = bytearray(data)
        spoiled[trial.random.integers(14, len(data))] ^= 0x40 * (trial.random.random() < 0.05)
        return bytes(spoiled)

    _passing(trial, Spoiled(frames=flip_a_bit), 10.0)


def blackout(trial: Trial) -> None:
    _passing(trial, Spoiled(frames=lambda _, data: b""), 2.0)


def dead_pmus(*sites: str, for_s: float, watch_s: float | None = None) -> Script:
    def script(trial: Trial) -> None:
        trial.inject(trial.run.pmu_delay_s)
        for site in sites:
            trial.run.simulation.schedule(PmuOutage(at_s=0, site=site, duration_s=for_s))
        trial.go(watch_s or for_s + 20.0)

    return script


def dead_source(trial: Trial) -> None:
    trial.spoil(Spoiled(frames=lambda source, data: b"" if source == "pdc" else data), 30.0)


def frozen(sites: int | slice) -> Script:
    def script(trial: Trial) -> None:
        last = {name: values[sites] for name, values in trial.run.measurement._asdict().items()}
        trial.go(trial.run.rig.setup.step_s)
        _passing(trial, Spoiled(lambda report: _with_values(report, sites, **last)), 3.0)

    return script


def frozen_frequency(trial: Trial) -> None:
    """That is visible once the true frequency, which the angle shows, is 20 mHz away."""
    run, frozen_hz = trial.run, trial.run.measurement.frequency_hz[SITE]
    apart_s = []

    def spoil(report: Report) -> Report:
        if abs(report.measurement.frequency_hz[SITE] - frozen_hz) > 0.02:
            apart_s.append(run.time_s)
        return _with_values(report, frequency_hz=frozen_hz)

    trial.go(run.rig.setup.step_s)
    _passing(trial, Spoiled(spoil), 3.0)
    trial.visible_s = apart_s[0] + run.pmu_delay_s


def not_a_number(for_s: float) -> Script:
    def spoil(report: Report) -> Report:
        return _with_values(report, angle_rad=np.nan, frequency_hz=np.nan)

    return lambda trial: _passing(trial, Spoiled(spoil), for_s)


def spike(trial: Trial) -> None:
    def spoil(report: Report) -> Report:
        opposite_rad = np.angle(-np.exp(1j * report.measurement.angle_rad[SITE]))
        return _with_values(report, angle_rad=opposite_rad, frequency_hz=63.0)

    _passing(trial, Spoiled(spoil), trial.run.rig.setup.step_s)


def random_angles(trial: Trial) -> None:
    spoiled = Spoiled(lambda report: _with_values(report, angle_rad=trial.random.uniform(-3, 3)))
    _passing(trial, spoiled, 3.0)
    trial.visible_s = None


def lost_gps_lock(trial: Trial) -> None:
    _passing(trial, Spoiled(lambda report: _with_stat(report, Stat.UNSYNCHRONISED)), 5.0)


def time_jump(by_s: int) -> Script:
    def script(trial: Trial) -> None:
        frames = by_s * trial.run.rig.grid.frames_per_s
        trial.spoil(Spoiled(lambda report: report._replace(index=report.index + frames)), 20.0)

    return script


def leap_second(trial: Trial) -> None:
    rate, leap_index = trial.run.rig.grid.frames_per_s, None

    def spoil(report: Report) -> Report:
        nonlocal leap_index
        leap_index = leap_index or (report.index // rate + 2) * rate
        if report.index < leap_index:
            return report._replace(time_quality=TimeQuality.LEAP_PENDING)
        return report._replace(index=report.index - rate, time_quality=TimeQuality.LEAP_OCCURRED)

    trial.spoil(Spoiled(spoil), 20.0)


def configuration_change(trial: Trial) -> None:
    """Announced for a second. Then the stations come in the reverse order."""
    every = slice(None)
    trial.spoil(Spoiled(lambda report: _with_stat(report, Stat.CONFIGURATION_CHANGE, every)), 1.0)
    stream = trial.run.simulation.streams["pdc"]
    old = stream.encoder.configuration
    stations = tuple(replace(station, change_count=1) for station in reversed(old.stations))
    stream.encoder = StreamEncoder(replace(old, stations=stations))
    unsent, columns = iter([b"".join(stream.encoder.configuration_frames())]), stream.columns

    def reverse(report: Report) -> Report:
        values = np.array(report.measurement)
        values[:, columns] = values[:, columns[::-1]]
        return report._replace(measurement=Measurement(*values))

    trial.run.tampering = Spoiled(reverse, lambda _, data: next(unsent, b"") + data)
    trial.go(20.0)


def uplink_delay(for_s: float) -> Script:
    """The loop's delay goes to 400 ms."""

    def script(trial: Trial) -> None:
        run, usual_s = trial.run, trial.run.pmu_delay_s
        trial.inject(usual_s)
        run.pmu_delay_s = 0.4 - run.link_delay_s
        trial.go(min(for_s, 400.0))
        if for_s < np.inf:
            run.pmu_delay_s = usual_s
            trial.go(20.0)

    return script


def downlink_delay(trial: Trial) -> None:
    """The emulated link reports its new round trip at once, so that is when it is visible."""
    run, usual_s = trial.run, trial.run.link_delay_s
    trial.inject(0.0)
    run.link_delay_s = 0.2
    trial.go(5.0)
    run.link_delay_s = usual_s
    trial.go(20.0)


def dead_converter(trial: Trial) -> None:
    """For 20 s. That is visible when the first answer is overdue."""
    trial.inject(2 * trial.run.link_delay_s)
    trial.run.simulation.schedule(ConverterOutage(at_s=0, converter="VSC7", duration_s=20.0))
    trial.go(40.0)


def converter_reboot(trial: Trial) -> None:
    trial.inject(2 * trial.run.link_delay_s)
    trial.run.fleet.converters["VSC7"].reboot()
    trial.go(20.0)


def link_cut_in_update(trial: Trial) -> None:
    """One link fails halfway through taking the first design. The other converter is armed."""
    loop, journal_tap = trial.run.loop, trial.run.loop.tap
    assert journal_tap

    def cut_at_update(news: Input, outputs: list[Output]) -> None:
        journal_tap(news, outputs)
        if any(isinstance(output, GainUpdate) for output in outputs):
            loop.tap = journal_tap
            trial.inject(2 * trial.run.link_delay_s)
            trial.run.fleet.links["VSC7"].cut(5)

    loop.tap = cut_at_update
    trial.go_until(lambda: trial.visible_s is not None)
    trial.go(3.0)
    trial.run.fleet.links["VSC7"].mend()


def wired(*signs: int) -> Script:
    def script(trial: Trial) -> None:
        trial.inject()
        trial.run.signs[:] = signs
        controller = trial.run.controller
        trial.go_until(lambda: controller.state == State.TRIPPED or not controller.status().settled)

    return script


def design_crash(trial: Trial) -> None:
    """Every job fails for a minute, which takes in a review."""
    trial.inject()
    trial.run.tampering = Spoiled(jobs=lambda job: JobFailed(job.number, "it was killed"))
    trial.go(60.0)
    trial.mend()


def controller_killed(trial: Trial) -> None:
    run = trial.run
    trial.inject(0.0)
    run.kill_controller()
    trial.go(5.0)
    run.start_controller(run.verified, run.loop.tap)


def on_the_grid(event: Event, watch_s: float = NOTICE_S) -> Script:
    """An event whose time has passed happens at once."""

    def script(trial: Trial) -> None:
        trial.inject()
        trial.run.simulation.schedule(event)
        trial.go(watch_s)

    return script


def bus_fault(bus: int, again_after_s: float | None = None) -> Script:
    """It starts in mid-frame, or the slowest stream would have no frame during it."""

    def script(trial: Trial) -> None:
        at_s = trial.run.time_s + trial.run.rig.setup.step_s / 2
        if again_after_s:
            trial.run.simulation.schedule(BusFault(at_s=at_s + again_after_s, bus=bus))
        on_the_grid(BusFault(at_s=at_s, bus=bus))(trial)

    return script


def line_outage(from_bus: int, to_bus: int) -> Script:
    return on_the_grid(LineOutage(at_s=0, from_bus=from_bus, to_bus=to_bus))


def generator_trip(machine: str) -> Script:
    return on_the_grid(GeneratorTrip(at_s=0, machine=machine))


def lost_stabilisers(then_dies: str | None = None) -> Script:
    """For good, as the dispatch changes. Ten seconds later a PMU may die, for a minute."""

    def script(trial: Trial) -> None:
        for machine, share in (("G1", -0.3), ("G3", 0.3)):
            trial.run.simulation.schedule(GenerationStep(at_s=0, machine=machine, share=share))
        if then_dies:
            at_s = trial.run.time_s + 10.0
            trial.run.simulation.schedule(PmuOutage(at_s=at_s, site=then_dies, duration_s=60.0))
        on_the_grid(StabiliserOutage(at_s=0))(trial)

    return script


def forced_oscillation(amplitude_pu: float, for_s: float) -> Script:
    """At the frequency of Kundur's inter-area mode."""
    forcing = ForcedOscillation(
        at_s=0, machine="G3", frequency_hz=0.63, amplitude_pu=amplitude_pu, duration_s=for_s
    )
    return on_the_grid(forcing, for_s + 20)
