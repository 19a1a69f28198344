"""A design from a recorded probing test, and its law in the recording's own columns and units."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage, signal

from hil.arrays import Bools, Floats
from hil.design import claims
from hil.design.designer import Designer
from hil.design.law import StateSpace, centred, filter_polynomials, filtered_law
from hil.design.outcome import MOST_DELAY_S, Claim, Design, Goal, checked_band
from hil.design.second_opinion import objection_to_model
from hil.errors import InputError, Refusal
from hil.identify.fit import Fit
from hil.identify.mode import BAND_HZ, Mode
from hil.identify.record import MODEL_RATE_HZ, Record, frames_per_block
from hil.recordings import Recording

LAW_VERSION = 1
LONGEST_S = 7200.0
_FLATTERY_S = 40.0
"""A model overrates the law that was fitted to it, by about this over the test's length."""
_BRIDGED_S = 0.12
_FILTER_SETTLES_S = 1.0
_LEAST_PRESENT = 0.7


@dataclass(frozen=True)
class OfflineDesign:
    """`controller` maps the deviations of the columns `inputs` to the powers of `outputs`."""

    controller: StateSpace
    inputs: list[str]
    outputs: list[str]
    goal: Goal
    open_modes: list[Mode]
    forced_hz: list[float]
    """Forced oscillations that were taken out of the data."""
    design: Design

    @property
    def reason(self) -> str:
        if self.design.shortfall:
            return f"a safe but partial design: {self.design.shortfall}"
        if not self.controller.D.any():
            return "the grid meets the target by itself, so all gains are zero"
        target = self.goal.target_damping
        return f"every mode in the band should reach {target:.0%}, with 95 % confidence"

    def as_json(self) -> dict[str, Any]:
        matrices = {name: getattr(self.controller, name).tolist() for name in "ABCD"}
        names = {"dt": self.controller.dt, "inputs": self.inputs, "outputs": self.outputs}
        return {
            "version": LAW_VERSION,
            "accepted": True,
            "reason": self.reason,
            "controller": names | matrices,
            "open_modes": [mode.as_json() for mode in self.open_modes],
            "closed_modes": [mode.as_json() for mode in self.design.modes],
            "claim": self.design.claim.as_json(),
            "forced_hz": self.forced_hz,
            "margins": asdict(self.design.margins),
            "reach": [asdict(reach) for reach in self.design.reach],
            "power_rms_pu": self.design.power_rms_pu,
            "loop_delay_s": self.design.loop_delay_s,
        }


def design_from_recording(
    recording: Recording,
    *,
    delay_s: float = 0.0,
    target: float = 0.10,
    limit_pu: float | None = None,
    speeds_only: bool = False,
    band_hz: Sequence[float] = BAND_HZ,
) -> OfflineDesign:
    """Identify and design, or raise Refusal with the reason.

    `delay_s` is loop delay that the recording does not hold; with it, the test must have been made
    without feedback. `limit_pu` is each converter's rating: by default 1 pu, or five times its
    probe's rms if that is more. The target applies to the modes of `band_hz`.
    """
    _check(recording, delay_s, target, limit_pu)
    delay_s, target = float(delay_s), float(target)
    band = checked_band(band_hz)
    limit_pu = None if limit_pu is None else float(limit_pu)
    step_s, columns = recording.step_s, recording.columns
    sites = _sites(columns)
    probes = {name[:-6]: values for name, values in columns.items() if name.endswith(".probe")}
    if not any(np.nanstd(values) > 0 for values in probes.values()):
        raise Refusal(
            "the recording holds no probing test: no NAME.probe column varies, "
            "so nothing shows how the converters move the grid"
        )
    limits = [limit_pu or max(1.0, 5 * float(np.nanstd(values))) for values in probes.values()]
    goal = Goal(tuple(sites), tuple(probes), tuple(limits), target, not speeds_only, band_hz=band)
    speed_names, angle_names = zip(*sites.values(), strict=True)
    # A frequency in Hz becomes a speed in pu.
    units = np.array([_nominal(name, columns[name]) for name in speed_names])
    speeds = np.column_stack([columns[name] for name in speed_names]) / units
    angles = np.column_stack([columns[name] for name in angle_names])
    commands = _advanced(np.column_stack(list(probes.values())), delay_s / step_s)
    record = record_of(step_s, speeds, angles, commands)
    designer = Designer(Fit(record), goal, step_s)
    found = _confirmed(designer.design(), designer, record)
    gain = np.hstack([centred(found.gains.angle), centred(found.gains.speed) / units])
    return OfflineDesign(
        filtered_law(gain, step_s),
        [*angle_names, *speed_names],
        list(probes),
        goal,
        designer.open_modes,
        [line.frequency_hz for line in designer.fit.lines],
        found,
    )


def _confirmed(found: Design, designer: Designer, record: Record) -> Design:
    """The law has never acted, so its claim is doubted more than a running controller's."""
    fit, goal, known = designer.fit, designer.goal, designer.open_modes
    claim = designer.claim(
        found.modes, best=True, trust=fit.usable_s / (fit.usable_s + _FLATTERY_S)
    )
    if claims.all_met(claim):
        claim = claims.confirmed(claim, objection_to_model(record, goal, fit.sites, known))
    # The design's own shortfall also names the converters that did not show.
    shortfall = claims.shortfall(claim) if claims.all_met(found.claim) else found.shortfall
    if not found.gains.is_zero:
        claim = _vouched_for(claim, designer.claim(known, best=False), goal.target_damping)
    return replace(found, claim=claim, shortfall=shortfall)


def _vouched_for(predicted: Claim, without: Claim, target: float) -> Claim:
    """The target if that is met, and else what any untried law is given."""
    claim = claims.untried(predicted, without)
    if claim.interval is None or claim.least_damping is None:
        return predicted
    low = target if claim.meets_target else claim.interval[0]
    least = min(claim.least_damping, low + claims.MOST_OVER_LOW)
    return replace(claim, least_damping=least, interval=(low, claim.interval[1]))


def record_of(step_s: float, speeds: Floats, angles: Floats, commands: Floats) -> Record:
    """What a running controller would have kept of these frames."""
    known = np.isfinite(np.hstack([speeds, angles, commands]).sum(axis=1))
    if known.sum() < 2:
        raise Refusal("the sites and the probes are never all recorded at the same time")
    relative = np.unwrap(angles[known] - angles[known, :1], axis=0)
    frames = np.hstack([centred(speeds[known]), centred(relative), commands[known]])
    frames = np.column_stack([frames, speeds[known].mean(axis=1)])
    rows = np.arange(len(known))
    frames = np.column_stack([np.interp(rows, rows[known], values) for values in frames.T])
    raw, commands, mean_speed = np.hsplit(frames, [2 * speeds.shape[1], -1])
    filtered = signal.lfilter(*filter_polynomials(step_s), raw - raw[0], axis=0)
    spoiled, block = _spoiled(known, step_s), frames_per_block(1 / step_s)

    def averaged(values: Floats) -> Floats:
        whole = np.where(spoiled[:, None], np.nan, values)[: len(rows) // block * block]
        return whole.reshape(-1, block, values.shape[1]).mean(axis=1)

    powers = averaged(commands)
    signals = averaged(filtered), averaged(np.hsplit(raw, 2)[1])
    return Record(block * step_s, *signals, powers, powers, averaged(mean_speed))


def _spoiled(known: Bools, step_s: float) -> Bools:
    """The gaps too long to bridge, and the frames after each, or after the start, as F settles."""
    long_gaps = ndimage.binary_opening(~known, np.ones(int(_BRIDGED_S / step_s) + 1))
    long_gaps[0] = True
    return np.convolve(long_gaps, np.ones(round(_FILTER_SETTLES_S / step_s)))[: len(known)] > 0


def _check(recording: Recording, delay_s: float, target: float, limit_pu: float | None) -> None:
    if not 0 <= delay_s <= MOST_DELAY_S:
        raise InputError(f"the delay is in seconds, from 0 to {MOST_DELAY_S}; {delay_s:g} is not")
    if not 0 < target <= 0.3:
        raise InputError(f"the target is a ratio above 0 and up to 0.3 (30 %); {target:g} is not")
    if limit_pu is not None and not 1e-6 <= limit_pu <= 1e6:
        raise InputError(f"the limit is a power in pu, from 1e-6 to 1e6; {limit_pu:g} is not")
    if recording.step_s > 1.001 / MODEL_RATE_HZ:
        rate = 1 / recording.step_s
        raise Refusal(f"a design needs {MODEL_RATE_HZ} frames/s or more, and this has {rate:.3g}")
    if len(recording.time_s) * recording.step_s > LONGEST_S:
        raise InputError(f"a test spans at most {LONGEST_S:.0f} s; cut the recording to the test")


def _sites(columns: Mapping[str, Floats]) -> dict[str, tuple[str, str]]:
    """Each usable site's speed and angle columns. Rotor states are taken before bus signals."""
    sites = {}
    for site in dict.fromkeys(name.rpartition(".")[0] for name in columns):
        for pair in ((f"{site}.omega", f"{site}.delta"), (f"{site}.freq", f"{site}.vang")):
            if all(name in columns and _lively(columns[name]) for name in pair):
                sites[site] = pair
                break
    if len(sites) < 2:
        raise Refusal(
            f"a design needs two sites or more that swing against each other, and {len(sites)} "
            "can be used. A site needs NAME.vang and NAME.freq, or NAME.delta and NAME.omega, "
            "that vary and are mostly present"
        )
    return sites


def _lively(values: Floats) -> bool:
    return bool(np.isfinite(values).mean() > _LEAST_PRESENT and np.nanstd(values) > 1e-12)


def _nominal(name: str, values: Floats) -> float:
    if name.endswith(".omega"):
        return 1.0
    return 50.0 if np.nanmedian(values) < 55 else 60.0


def _advanced(commands: Floats, frames: float) -> Floats:
    """The commands as if given that much earlier, so that the fit holds the added delay."""
    rows = np.arange(len(commands))
    return np.column_stack([np.interp(rows + frames, rows, values) for values in commands.T])
