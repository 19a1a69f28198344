"""From an ensemble of models to gains that passed every check, or to a refusal."""

import numpy as np

from hil.arrays import Bools, Floats
from hil.design.checks import Judge, loop_delay
from hil.design.law import Gains, StateSpace
from hil.design.outcome import Design, Goal
from hil.design.reach import AMBIENT_SHARE, Grip, grips
from hil.design.synthesis import Aims, synthesise
from hil.errors import Refusal
from hil.identify.ensemble import Ensemble
from hil.identify.model import lyapunov

AIM_OVER_TARGET = 0.05
"""A gain is fitted to its models' errors too, so the grid gets less than the models promise."""

RETREATS = (1.0, 0.8, 0.6, 0.4, 0.25)
"""Shares of the gain to try, until one passes the checks."""


def design(ensemble: Ensemble, goal: Goal, frame_s: float) -> Design:
    """The best safe gains, which may be partial or, if none are needed, zero."""
    responding = ensemble.responding()
    if not responding.any():
        raise Refusal(
            "the probe never reached the grid: no signal answers any converter. "
            "Check that the converters are online and follow their commands"
        )
    target, judge = goal.target_damping, Judge(ensemble)
    ratings = np.resize(goal.limits_pu, len(goal.channels)) * responding
    held = grips(ensemble, ratings)
    aims = _aims(held, target)
    reasons = _limitations(goal, aims, responding)
    gain: Floats = np.zeros((len(ratings), len(ensemble.basis)))
    if aims.critical:
        gain = synthesise(ensemble, aims, ratings, _allowed(goal, ratings, len(ensemble.basis)))
        gain, objection = _made_safe(gain, ensemble, judge, ratings)
        reasons += [f"the full gain {objection}"] if objection else []
    assured = judge.assured_damping(gain)
    if assured < target and not judge.helps(gain, target):
        raise Refusal("; ".join(["no safe gain improves the damping measurably", *reasons]))
    modes = ensemble.modes(goal.sites, gain)
    reasons = reasons or [
        f"the converters' hold on the {mode.frequency_hz:.2f} Hz mode is too weak or too uncertain"
        for mode in sorted(modes, key=lambda mode: mode.damping_interval[0])[:1]
    ]
    shortfall = "; ".join([f"only {assured:.1%} is assured", *reasons])
    power = _ambient_rms(ensemble, gain)[: len(goal.converters)].tolist()
    return Design(
        gains=Gains.from_matrix(gain @ ensemble.basis, len(goal.converters)),
        modes=modes,
        margins=judge.margins(gain),
        reach=[grip.reach(goal) for grip in held],
        power_rms_pu=dict(zip(goal.converters, power, strict=True)),
        loop_delay_s=loop_delay(ensemble, frame_s),
        shortfall=shortfall if assured < target else None,
        model=_exported_model(ensemble),
    )


def _limitations(goal: Goal, aims: Aims, responding: Bools) -> list[str]:
    silent = {name for name, shows in zip(goal.channels, responding, strict=True) if not shows}
    return [
        *(
            f"the {grip.mode.frequency_hz:.2f} Hz mode ({grip.mode.damping_ratio:.1%}) is out of "
            "the converters' reach"
            for grip in aims.spared
            if grip.mode.damping_ratio < goal.target_damping
        ),
        *(f"converter {name} does not show in the signals" for name in sorted(silent)),
    ]


def _aims(held: list[Grip], target: float) -> Aims:
    critical: list[Grip] = []
    spared: list[Grip] = []
    for grip in held:
        doubtful = grip.mode.damping_ratio - 2 * grip.mode.damping_error < target
        (critical if doubtful and grip.within_reach(target) else spared).append(grip)
    return Aims(target + AIM_OVER_TARGET, critical, spared)


def _allowed(goal: Goal, ratings: Floats, outputs: int) -> Floats:
    """Reactive power follows speeds alone, and so does active power if the goal says so."""
    allowed = np.outer(ratings > 0, np.ones(outputs))
    allowed[len(goal.converters) if goal.use_angles else 0 :, outputs // 2 :] = 0
    return allowed


def _made_safe(
    gain: Floats, ensemble: Ensemble, judge: Judge, ratings: Floats
) -> tuple[Floats, str | None]:
    """The largest share of the gain that passes, and what was wrong with the whole of it."""
    first = None
    for share in RETREATS:
        objection = judge.objection(share * gain)
        if not objection and any(_ambient_rms(ensemble, share * gain) > AMBIENT_SHARE * ratings):
            objection = "would often saturate a converter"
        if not objection:
            return share * gain, first
        first = first or objection
    raise Refusal(f"no safe gain was found: the best one {first}")


def _ambient_rms(ensemble: Ensemble, gain: Floats) -> Floats:
    model = ensemble.nominal
    noise = model.state_noise + model.b @ gain @ model.output_noise
    variance = lyapunov(model.closed(gain), noise @ noise.T)[0]
    outputs = model.c @ variance @ model.c.T + model.output_noise @ model.output_noise.T
    return np.sqrt(np.sum(gain @ outputs * gain, axis=1))


def _exported_model(ensemble: Ensemble) -> StateSpace:
    model = ensemble.nominal
    outputs = np.linalg.pinv(ensemble.basis) @ model.c
    return StateSpace(
        model.step_s, model.a, model.b, outputs, np.zeros((len(outputs), model.b.shape[1]))
    )
