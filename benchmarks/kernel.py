"""The C kernel beside numpy and scipy, on grids of classical machines."""

import time
import warnings
from collections.abc import Iterator
from itertools import cycle

import numpy as np
import scipy.linalg

from benchmarks.harness import Row, best_times
from hil.arrays import Floats
from hil.identify.single_lag import SingleLagEstimator
from hil.kernel import LaggedCovariance, StackedCovariance, logm

RATE, LAG, WINDOW = 50, 5, 15_000
LAG_S = LAG / RATE
ERROR_LIMIT = 1e-11
BLOCK = 128  # the kernel's costs repeat after this many samples at 32 states


def grid_matrix(size: int, top_hz: float = 2.0) -> Floats:
    """A for angles (rad) and speeds (pu), with modes from 0.2 Hz up at 3 to 15 % damping."""
    random, machines = np.random.default_rng(size), size // 2
    rates = 2 * np.pi * np.linspace(0.2, top_hz, machines)
    shapes = np.linalg.qr(random.standard_normal((machines, machines))).Q
    shapes /= np.sqrt(random.uniform(1, 10, (machines, 1)))  # unequal inertias
    stiffness, damping = (
        shapes * modal @ np.linalg.inv(shapes)
        for modal in (rates**2, 2 * random.uniform(0.03, 0.15, machines) * rates)
    )
    base = 120 * np.pi
    return np.block(
        [[np.zeros_like(shapes), base * np.eye(machines)], [-stiffness / base, -damping]]
    )


def grid_samples(size: int, count: int) -> Floats:
    step = scipy.linalg.expm(grid_matrix(size) / RATE)
    states = np.zeros((count, size))
    states[:, size // 2 :] = 1e-5 * np.random.default_rng(0).standard_normal((count, size // 2))
    for k in range(1, count):
        states[k] += step @ states[k - 1]
    states[:, size // 2 :] += 1
    return states


def log_by_eigenvectors(matrix: Floats) -> Floats:
    values, vectors = np.linalg.eig(matrix)
    return (vectors * np.log(values) @ np.linalg.inv(vectors)).real


def relative_error(found: Floats, truth: Floats) -> float:
    return float(np.linalg.norm(found - truth) / np.linalg.norm(truth))


def logarithm_rows(size: int, top_hz: float = 2.0) -> Iterator[Row]:
    truth = grid_matrix(size, top_hz) * LAG_S
    matrix = scipy.linalg.expm(truth)
    ours_s, scipy_s, eig_s = best_times(
        lambda: logm(matrix),
        lambda: scipy.linalg.logm(matrix),
        lambda: log_by_eigenvectors(matrix),
        rounds=15 if size <= 100 else 5,
    )
    error = relative_error(logm(matrix), truth)
    peers = [("scipy.linalg.logm", scipy_s, 30), ("log by numpy.linalg.eig", eig_s, 5)]
    if size != 32:
        faster, faster_s, _ = min(peers, key=lambda peer: peer[1])
        peers = [(f"{faster} (the faster)", faster_s, 2)]
    work = f"logm, {size} states, modes to {top_hz:g} Hz"
    for peer, peer_s, target in peers:
        yield Row(work, peer, ours_s, peer_s, target, f"error {error:.0e}", error < ERROR_LIMIT)


def update_row(samples: Floats) -> Row:
    size = samples.shape[1]
    stream = LaggedCovariance(size, [0, LAG], WINDOW)
    stream.extend(samples)
    covariance, lagged = np.zeros((2, size, size))
    ours_next = cycle(list(samples)).__next__
    peer_next = cycle(list(zip(samples[LAG:], samples, strict=False))).__next__

    def outer_products() -> None:
        newest, earlier = peer_next()
        np.add(covariance, np.outer(newest, newest), out=covariance)
        np.add(lagged, np.outer(newest, earlier), out=lagged)

    ours_s, peer_s = best_times(
        lambda: stream.push(ours_next()), outer_products, calls_multiple=BLOCK
    )
    work = f"Covariance update, {size} states, lags 0 and {LAG}"
    note = "the peer only adds: no window, no mean"
    return Row(work, "numpy outer products", ours_s, peer_s, 8, note)


def refresh_row(samples: Floats) -> Row:
    size = samples.shape[1]
    estimator = SingleLagEstimator(size, RATE, LAG_S, WINDOW / RATE)
    next_sample = cycle(list(samples)).__next__

    def recompute() -> Floats:
        d = samples - samples.mean(axis=0)
        covariance, lagged = d.T @ d / WINDOW, d[LAG:].T @ d[:-LAG] / (WINDOW - LAG)
        return scipy.linalg.logm(np.linalg.solve(covariance, lagged.T).T) / LAG_S

    def refresh_a_block() -> None:
        for _ in range(BLOCK):
            assert estimator.push(next_sample()) is not None

    streamed = estimator.extend(samples)
    assert streamed is not None
    error = relative_error(streamed, recompute())
    block_s, peer_s = best_times(refresh_a_block, recompute)
    work, peer = f"Update, solve and log, {size} states", "recomputing 300 s with numpy and scipy"
    return Row(work, peer, block_s / BLOCK, peer_s, 50, f"differs by {error:.0e}", error < 1e-9)


def scale_row(machines: int, rate: int = 60) -> Row:
    """Both estimators on every frame with 300 s windows; the time includes the worker thread's."""
    size, window, frames = 2 * machines, 300 * rate, 6 * rate
    samples = grid_samples(size, window)
    single_lag, stacked = SingleLagEstimator(size, rate), StackedCovariance(size, 6, window)
    single_lag.extend(samples)
    stacked.extend(samples)
    longest_s, start_s = 0.0, time.process_time()
    for sample in samples[:frames]:
        arrival_s = time.thread_time()
        single_lag.push(sample)
        stacked.push(sample)
        longest_s = max(longest_s, time.thread_time() - arrival_s)
    mean_s = (time.process_time() - start_s) / frames
    note = (
        f"longest {longest_s * 1e3:.1f} ms, {(single_lag.nbytes + stacked.nbytes) >> 20} MiB, "
        f"{1 / single_lag.refresh_interval_s:g} models/s"
    )
    work, peer = f"Covariances and model, {machines} machines", f"one frame at {rate}/s"
    return Row(work, peer, mean_s, 1 / rate, 1, note, single_lag.matrix is not None)


def rows() -> Iterator[Row]:
    warnings.filterwarnings("ignore", "logm result may be inaccurate")  # scipy's, at 1e-13
    yield from logarithm_rows(32)
    yield from logarithm_rows(32, top_hz=4.0)  # near aliasing, where the series is slowest
    for size in (8, 100, 320):
        yield from logarithm_rows(size)
    samples = grid_samples(32, WINDOW)
    yield update_row(samples)
    yield refresh_row(samples)
    yield from map(scale_row, (4, 16, 50, 160))
