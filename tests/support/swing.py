"""Random grids of classical machines, with their exact statistics and simulated samples."""

import numpy as np
from scipy.linalg import expm, solve_continuous_lyapunov

from hil.identify.perturbation import SwingModel


def swing_model(machines, inputs=3, seed=0):
    """Modes from about 0.3 to 2 Hz with a few percent of damping."""
    random = np.random.default_rng(seed)
    inertia_s = random.uniform(40, 120, machines)
    ties = np.triu(random.uniform(0, 1, (machines, machines)) ** 4, 1) * 20 / machines
    ties += np.diag(np.ones(machines - 1), 1)
    ties += ties.T
    return SwingModel(
        synchronising=(ties - np.diag(ties.sum(axis=1))) / inertia_s[:, None],
        damping=np.diag(random.uniform(0.3, 0.7, machines)),
        inputs=random.dirichlet(np.ones(machines), inputs).T / inertia_s[:, None],
        nominal_hz=60.0,
    )


def exact_covariances(state_matrix, lag_s):
    """C and R(lag) when white noise drives the speeds."""
    size = len(state_matrix)
    noise = np.diag(1e-8 * (np.arange(size) >= size // 2))
    covariance = solve_continuous_lyapunov(state_matrix, -noise)
    covariance = (covariance + covariance.T) / 2
    return covariance, expm(state_matrix * lag_s) @ covariance


def simulate(state_matrix, count, rate, seed=0):
    """Exact samples of that process, with speeds about 1."""
    size = len(state_matrix)
    covariance, _ = exact_covariances(state_matrix, 0)
    step = expm(state_matrix / rate)
    innovation = np.linalg.cholesky(covariance - step @ covariance @ step.T)
    states = np.random.default_rng(seed).standard_normal((count, size)) @ innovation.T
    for k in range(1, count):
        states[k] += step @ states[k - 1]
    states[:, size // 2 :] += 1
    return states
