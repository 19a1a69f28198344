"""The paper's design on a recovered swing model, and the checks that it must pass before it runs.

The paper's loop has no filter and no delay. The loop that runs has both, and the recipe measures
neither. So each gain is designed as written, and then tried with the law's filter, over a range of
delays, on models as far from the estimate as its error. If the rig states its delay, the range is
narrow, and the design's aim is raised until that loop has the target.
"""

from contextlib import suppress
from math import ceil

import numpy as np
from scipy.linalg import block_diag, expm

from hil.arrays import Complexes, Floats
from hil.design.claims import LISTED_DAMPING, in_band
from hil.design.cost import AMBIENT_SHARE
from hil.design.law import Gains, StateSpace, centred, signal_filter
from hil.design.mlqr import damping_ratios, modal_lqr
from hil.design.outcome import Design, Goal, Margins
from hil.errors import Refusal
from hil.identify.mode import BAND_HZ, Mode
from hil.identify.perturbation import Experiment, SwingModel, input_errors

INTER_AREA_HZ = (0.1, 1.0)
"""The paper weighs the inter-area modes alone."""
MOST_INPUT_ERROR = 1 / 3
"""Each column of B must be three times its own standard error."""
DELAYS_S = (0.0, 0.1, 0.2)
"""The loop must be stable with each, if the rig states no delay."""
DELAY_DOUBT_S = 0.05
"""A stated delay may be wrong by this much."""

_AIMS = 1.12 ** np.arange(1, 13)
_HIGHEST_AIM = 0.4
_METER_ERRORS = 4.0
"""Two for the width of the meter's interval, and two for where it falls."""
_WELL_METERED = 0.10
"""Above this the meter's interval widens about as fast as the damping rises."""
_NOT_WORTH_MORE_GAIN = 0.005
_GAIN_FACTORS = np.geomspace(1, 10, 25)
_MARGIN_DELAYS_S = np.linspace(0, 0.5, 26)


def speed_gains(model: SwingModel, target: float, ratings_pu: Floats) -> Floats:
    """K1 as the paper sets it, with K2 under it if the model has reactive inputs."""
    return modal_lqr(
        model.state_matrix(),
        model.input_matrix(),
        target,
        band_hz=INTER_AREA_HZ,
        input_weights=ratings_pu**-2.0,
        fed_back=model.speeds,
    ).speed_gains(model.speeds)


def as_gains(on_speeds: Floats, converters: int) -> Gains:
    """K1, and K2 if it stands under K1, as a law with no gain on angles."""
    return Gains.from_matrix(np.hstack([on_speeds, np.zeros_like(on_speeds)]), converters)


def checked_design(experiment: Experiment, goal: Goal, delay_s: float | None = None) -> Design:
    """The paper's gains with their evidence. Raises Refusal if the data cannot support them.

    With the loop's `delay_s`, modal LQR aims as high as the loop that really runs needs.
    """
    model, draws = experiment.model(), experiment.draws()
    _require_known_inputs(input_errors(model, draws), goal)
    designs = [_aimed(goal.target_damping, experiment, [model, *draws], goal, delay_s)]
    if delay_s is None:
        return designs[0]
    window_s = len(experiment.after) / experiment.frames_per_s
    lacks = [_lack(designs[0].modes, goal, window_s)]
    for aim in goal.target_damping * _AIMS:
        if min(lacks) == 0 or aim > _HIGHEST_AIM:
            break
        with suppress(Refusal):
            designs.append(_aimed(aim, experiment, [model, *draws], goal, delay_s))
            lacks.append(_lack(designs[-1].modes, goal, window_s))
    near_best = np.array(lacks) <= min(lacks) + _NOT_WORTH_MORE_GAIN
    return designs[int(near_best.argmax())]


def _aimed(
    aim: float, experiment: Experiment, models: list[SwingModel], goal: Goal, delay_s: float | None
) -> Design:
    """`models` are the estimate, then those drawn around it."""
    model, ratings_pu = models[0], np.resize(goal.limits_pu, len(goal.channels))
    gain = centred(speed_gains(model, aim, ratings_pu))
    if not gain.any():
        raise Refusal("its model shows no inter-area mode under the target that a converter moves")
    loop, *drawn = (FilteredLoop(each, gain, 1 / experiment.frames_per_s) for each in models)
    _require_stable([loop, *drawn], DELAYS_S if delay_s is None else _around(delay_s))
    power_pu = np.nanstd(experiment.after[:, model.speeds] @ gain.T, axis=0)
    if any(power_pu > AMBIENT_SHARE * ratings_pu):
        raise Refusal("the gain would often saturate a converter")
    modes = _modes(loop, drawn, goal.sites, delay_s or 0.0)
    return Design(
        gains=as_gains(gain, len(goal.converters)),
        modes=modes,
        margins=loop.margins(delay_s or 0.0),
        reach=[],
        power_rms_pu=dict(zip(goal.converters, power_pu.tolist(), strict=False)),
        loop_delay_s=None,
        shortfall=_shortfall(in_band(modes, goal), goal.target_damping, delay_s is not None),
        model=loop.plant,
    )


def _around(delay_s: float) -> tuple[float, ...]:
    return max(0.0, delay_s - DELAY_DOUBT_S), delay_s, delay_s + DELAY_DOUBT_S


def _lack(modes: list[Mode], goal: Goal, window_s: float) -> float:
    """How much damping the modes lack, at worst, for one window of the meter to show the target.

    T seconds of ambient data give a damping ζ to within √(ζ / ωT), as a standard error.
    """
    lack = 0.0
    for mode in in_band(modes, goal):
        error = np.sqrt(goal.target_damping / (2 * np.pi * mode.frequency_hz * window_s))
        shown = min(goal.target_damping + _METER_ERRORS * error, _WELL_METERED)
        lack += max(0.0, max(goal.target_damping, shown) - mode.damping_interval[0])
    return lack


class FilteredLoop:
    """A swing model under u = gain · F(z) Δω, stepped once a frame."""

    def __init__(self, model: SwingModel, gain: Floats, step_s: float) -> None:
        self.plant = _filtered_plant(model, step_s)
        self._feedback = gain @ self.plant.C[: gain.shape[1]]

    def poles(self, delay_s: float = 0.0, factor: float = 1.0) -> Complexes:
        """With the gain `factor` times as large."""
        multipliers = np.linalg.eigvals(self._transition(delay_s, factor))
        return _poles(multipliers.astype(complex), self.plant.dt)

    def stable(self, delay_s: float = 0.0, factor: float = 1.0) -> bool:
        """Poles below the band are the system frequency's, which the law does not act on."""
        poles = self.poles(delay_s, factor)
        return bool((poles.real[np.abs(poles) > 2 * np.pi * BAND_HZ[0]] < 0).all())

    def swings(self, delay_s: float = 0.0) -> tuple[Complexes, Complexes]:
        """The poles, and each one's pattern in the speeds, as a column."""
        multipliers, vectors = np.linalg.eig(self._transition(delay_s, 1.0))
        speeds = np.vsplit(self.plant.C, 2)[0]
        return _poles(multipliers, self.plant.dt), speeds @ vectors[: len(self.plant.A)]

    def margins(self, delay_s: float = 0.0) -> Margins:
        factor = _last_stable(_GAIN_FACTORS, [self.stable(delay_s, f) for f in _GAIN_FACTORS])
        more_s, less_s = (
            _last_stable(changes_s, [self.stable(delay_s + sign * each) for each in changes_s])
            for sign, changes_s in ((1, _MARGIN_DELAYS_S), (-1, np.linspace(0, delay_s, 5)))
        )
        return Margins(factor, more_s, less_s)

    def _transition(self, delay_s: float, factor: float) -> Floats:
        a, b = self.plant.A, self.plant.B
        (order, channels), frames = b.shape, round(delay_s / self.plant.dt, 6)
        in_transit, early = ceil(frames) * channels, ceil(frames) - frames
        # The rows of `commands` give the newest command, then those on their way to the grid.
        commands = block_diag(factor * self._feedback, np.eye(in_transit))
        grid = np.eye(order, order + in_transit)
        acting = commands[in_transit:]
        if early:  # for this share of the frame, the next command acts already
            acting = (1 - early) * acting + early * commands[in_transit - channels : in_transit]
        return np.vstack([a @ grid + b @ acting, commands[:in_transit]])


def _filtered_plant(model: SwingModel, step_s: float) -> StateSpace:
    """From commands to the filtered [speeds, angles]. F is one filter, so it may come first."""
    state, inputs = model.state_matrix(), model.input_matrix()
    (order, channels), sites = inputs.shape, len(model.damping)
    held = expm(np.block([[state, inputs], [np.zeros((channels, order + channels))]]) * step_s)
    a, b = np.hsplit(held[:order], [order])
    single, each = signal_filter(step_s), np.eye(channels)
    transition = block_diag(a, np.kron(each, single.A))
    transition[:order, order:] = b @ np.kron(each, single.C)
    centre = centred(np.eye(sites))
    signals = np.zeros((2 * sites, len(transition)))
    signals[:sites, sites - 1 : order], signals[sites:, : sites - 1] = centre, centre[:, :-1]
    entry = np.vstack([b * single.D[0, 0], np.kron(each, single.B)])
    return StateSpace(step_s, transition, entry, signals, np.zeros((2 * sites, channels)))


def _poles(multipliers: Complexes, step_s: float) -> Complexes:
    return np.log(multipliers.astype(complex) + 1e-12) / step_s


def _last_stable(values: Floats, stable: list[bool]) -> float:
    return float(values[-1] if all(stable) else values[max(stable.index(False) - 1, 0)])


def _require_known_inputs(errors: Floats, goal: Goal) -> None:
    worst = int(errors.argmax())
    if not errors[worst] <= MOST_INPUT_ERROR:
        power = "power" if worst < len(goal.converters) else "reactive power"
        raise Refusal(
            f"the change of gains is lost in the noise: the effect of {goal.channels[worst]}'s "
            f"{power} has a standard error of {errors[worst]:.0%} of its size, and at most "
            f"{MOST_INPUT_ERROR:.0%} will do. It takes a larger change or longer windows"
        )


def _require_stable(loops: list[FilteredLoop], delays_s: tuple[float, ...]) -> None:
    for delay_s in delays_s:
        if unstable := sum(not loop.stable(delay_s) for loop in loops):
            raise Refusal(
                f"with the law's filter and {delay_s * 1000:.0f} ms of delay, the loop is unstable "
                f"on {unstable} of the {len(loops)} models that fit the data"
            )


def _modes(
    loop: FilteredLoop, drawn: list[FilteredLoop], sites: tuple[str, ...], delay_s: float
) -> list[Mode]:
    poles, shapes = loop.swings(delay_s)
    frequency_hz, damping = poles.imag / (2 * np.pi), damping_ratios(poles)
    listed = (
        (frequency_hz >= BAND_HZ[0]) & (frequency_hz <= BAND_HZ[1]) & (damping < LISTED_DAMPING)
    )
    others = np.array([each.poles(delay_s) for each in drawn])
    modes = []
    for at in np.flatnonzero(listed):
        twins = others[np.arange(len(others)), np.abs(others - poles[at]).argmin(axis=1)]
        ratio, doubt = float(damping[at]), 2 * float(damping_ratios(twins).std())
        swing = shapes[:, at] / shapes[np.abs(shapes[:, at]).argmax(), at]
        shape = dict(zip(sites, swing.tolist(), strict=True))
        modes.append(Mode(float(frequency_hz[at]), ratio, (ratio - doubt, ratio + doubt), shape))
    return sorted(modes, key=lambda mode: mode.frequency_hz)


def _shortfall(modes: list[Mode], target: float, through_filter: bool) -> str | None:
    worst = min(modes, key=lambda mode: mode.damping_ratio, default=None)
    if worst is None or worst.damping_ratio >= target:
        return None
    if worst.frequency_hz > INTER_AREA_HZ[1]:
        why = "weighs inter-area modes only"
    elif through_filter:
        why = "finds no gain that does better and passes its checks"
    else:
        why = "does not allow for the law's filter unless the rig states control.paper.delay_s"
    return (
        f"the {worst.frequency_hz:.2f} Hz mode should have only {worst.damping_ratio:.1%}: "
        f"the paper's design {why}"
    )
