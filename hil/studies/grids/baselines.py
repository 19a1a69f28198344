"""Two laws tuned on the true model, to set a run's result beside. No controller may use these.

Both come from the product's own search, with its limits on effort and its margins, but with no
error of identification. One is our law. The other is what fielded controllers use: a gain on the
difference in frequency between two sites, with the shift of phase that suits it best.
"""

import math

import numpy as np
from scipy import linalg, signal

from hil.arrays import Floats
from hil.control.settings import Setup
from hil.design.law import Gains, centred, filter_polynomials
from hil.design.loop import Loop, Speeds
from hil.design.synthesis import Synthesis
from hil.identify.model import Model
from hil.plant import Linear, Settings
from hil.plant.scoring import sampled

MOST_STATES = 130
_FAINTEST = 3e-4
"""A state is dropped if its Hankel value is under this share of the largest."""
_DOUBLINGS = 11
_PAIRS = 2


class Baselines:
    def __init__(self, linear: Linear, setup: Setup, settings: Settings, delay_s: float) -> None:
        """`linear` has the rig's sites and converters alone."""
        loop = _true_loop(linear, setup, settings, delay_s)
        self._goal = setup.goal
        self._search = Synthesis(loop, self._goal, None)
        self._channels = np.ones(loop.channels, bool)

    def ours(self, start: Gains | None = None) -> Gains:
        """The search is local, so a good law to `start` from can only help."""
        search, sites = self._search, np.ones(len(self._goal.sites), bool)
        first = start.matrix(reactive=False) if start else search.loop.no_gain
        return self._gains(search.best(sites, self._channels, first, 80)[0])

    def fielded(self) -> list[Gains]:
        """The best gains for each of the pairs of sites that promise most."""
        search, sites = self._search, len(self._goal.sites)
        slope = search.cost(search.loop.no_gain).slope[:, :sites] * search.ratings[:, None]
        metric = search.metric(self._channels)[:sites, :sites]
        sizes = np.diag(metric)[:, None] + np.diag(metric) - 2 * metric
        promise = np.triu(
            np.sum((slope[:, :, None] - slope[:, None]) ** 2, axis=0) / (sizes + 1e-300), 1
        )
        pairs = np.argsort(-promise, axis=None)[: min(_PAIRS, math.comb(sites, 2))]
        chosen = (np.isin(np.arange(sites), divmod(pair, sites)) for pair in pairs)
        return [
            self._gains(search.best(pair, self._channels, search.loop.no_gain, 20)[0])
            for pair in chosen
        ]

    def _gains(self, matrix: Floats) -> Gains:
        return Gains.from_matrix(matrix, len(matrix))


def _true_loop(linear: Linear, setup: Setup, settings: Settings, delay_s: float) -> Loop:
    sites, converters, loads = len(setup.sites), len(setup.converters), linear.b_load.shape[1]
    step_s, size = setup.step_s, len(linear.a)
    a, b = sampled(linear.a, linear.b[:, :converters], step_s, delay_s)
    held = np.zeros((len(a), loads))
    held[:size] = step_s * (linear.b_load + a[:size, :size] @ linear.b_load) / 2
    memory, kick = settings.loads.recurrence(step_s)
    a = np.block([[a, held], [np.zeros(held.T.shape), memory * np.eye(loads)]])
    b = np.pad(b, ((0, loads), (0, 0)))
    k = kick * np.eye(len(a))[:, -loads:]
    c = np.pad(centred(linear.c[:sites].T).T, ((0, 0), (0, len(a) - size)))
    into, out_of = _balanced(a, b, c, k)
    _, angle_rad, _, _, frequency_hz = settings.pmus.deviations
    model = Model(
        step_s,
        into @ a @ out_of,
        into @ b,
        c @ out_of,
        np.pad(into @ k, ((0, 0), (0, sites))),
        np.pad(angle_rad * np.eye(sites), ((0, 0), (loads, 0))),
        np.zeros((len(into), len(into))),
    )
    passed = np.sum(signal.lfilter(*filter_polynomials(step_s), np.eye(1, 1000)[0]) ** 2)
    speeds = Speeds(
        np.full(sites, 1 / (math.tau * setup.nominal_hz)),
        np.full(sites, 0.0 if settings.pmus.kind == "rotor" else settings.pmus.frequency_lag_s),
        passed * (frequency_hz / setup.nominal_hz) ** 2 * np.eye(sites),
    )
    return Loop(model, np.eye(sites), speeds, step_s)


def _balanced(a: Floats, b: Floats, c: Floats, k: Floats) -> tuple[Floats, Floats]:
    """Balanced truncation, with the commands and the loads weighed alike and drifts left aside."""
    moved = c @ a - c
    commanded, shaken = b, k
    seen: Floats = moved.T
    for _ in range(_DOUBLINGS):
        commanded, shaken = (_thinned(np.hstack([each, a @ each])) for each in (commanded, shaken))
        seen = _thinned(np.hstack([seen, a.T @ seen]))
        a = a @ a
        a[np.abs(a) < 1e-100] = 0
    reached = np.hstack([each / np.linalg.norm(moved @ each) for each in (commanded, shaken)])
    left, hankel, right = linalg.svd(seen.T @ reached, full_matrices=False)
    order = min(MOST_STATES, int(np.sum(hankel > _FAINTEST * hankel[0])))
    scale = hankel[:order] ** -0.5
    return (seen @ left[:, :order] * scale).T, reached @ right[:order].T * scale


def _thinned(root: Floats) -> Floats:
    """Fewer columns for about the same root · rootᵀ."""
    if root.shape[1] <= 2 * MOST_STATES:
        return root
    even = root / (np.linalg.norm(root, axis=1, keepdims=True) + 1e-300)
    return root @ np.linalg.eigh(even.T @ even)[1][:, -2 * MOST_STATES :]
