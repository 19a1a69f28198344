import numpy as np
import pytest
from scipy import signal

from hil.identify.model import Model, Reduction, Spectrum, lyapunov
from hil.identify.regression import moments, regress

OWN = np.array([[1.6, 0.1, -0.9, 0.0], [0.0, 1.2, 0.1, -0.7]])
DRIVEN = np.array([[0.0, 0.5], [0.2, -0.3]])


def simulated(count, seed, gain=(0.0, 0.0)):
    """Two outputs on two lags of themselves and of one input, which may feed them back."""
    random = np.random.default_rng(seed)
    y, u = np.zeros((count, 2)), random.standard_normal((count, 1))
    noise = 0.3 * random.standard_normal((count, 2))
    for k in range(2, count):
        y[k] = OWN @ y[[k - 1, k - 2]].ravel() + DRIVEN @ u[[k - 1, k - 2], 0] + noise[k]
        u[k] += y[k] @ gain
    return y, u


def fitted(y, u):
    return regress(moments(y, u, 2, 2), 0.1, 2, 2)


def test_the_fit_is_ordinary_least_squares_over_the_unbroken_rows():
    y, u = simulated(800, seed=0)
    y[300:310] = np.nan
    rows = np.hstack([y[2:], y[1:-1], y[:-2], u[1:-1], u[:-2], np.ones((798, 1))])
    rows = rows[np.isfinite(rows).all(axis=1)]
    expected = np.linalg.lstsq(rows[:, 2:], rows[:, :2])[0].T[:, :-1]
    fit = fitted(y, u)
    assert fit.count == len(rows)
    np.testing.assert_allclose(fit.coefficients, expected, atol=1e-4)


def test_feedback_does_not_bias_it():
    fit = fitted(*simulated(20_000, seed=1, gain=(0.1, 0.3)))
    np.testing.assert_allclose(fit.coefficients, np.hstack([OWN, DRIVEN]), atol=0.015)


def test_its_drawn_errors_are_as_large_as_its_real_ones():
    fits = [fitted(*simulated(400, seed)) for seed in range(150)]
    random = np.random.default_rng(0)
    real = np.std([fit.coefficients for fit in fits], axis=0)
    drawn = np.std([fit.draw_error(random) for fit in fits * 4], axis=0)
    np.testing.assert_allclose(drawn, real, rtol=0.25)


def test_too_few_samples_are_refused():
    with pytest.raises(ValueError, match="cannot fit"):
        fitted(*simulated(9, seed=0))


def response(model, frequency_hz):
    turn = np.exp(2j * np.pi * frequency_hz * model.step_s)
    return model.c @ np.linalg.solve(turn * np.eye(len(model.a)) - model.a, model.b)


def test_the_reduced_model_answers_as_the_fit_does():
    y, u = simulated(5000, seed=2)
    fit = regress(moments(y, u, 8, 8), 0.1, 8, 8)
    model = Reduction(fit).model
    assert len(model.a) <= 6
    np.testing.assert_allclose(response(model, 0.9), fit.response(np.array([0.9]))[0], rtol=0.05)


def resonance(frequency_hz=0.6, damping_ratio=0.05):
    rate = 2 * np.pi * frequency_hz
    a = np.array([[0, 1], [-(rate**2), -2 * damping_ratio * rate]])
    a, b, c, *_ = signal.cont2discrete((a, np.array([[0], [1.0]]), np.eye(1, 2), 0), 0.1)
    return Model(0.1, a, b, c, b, np.zeros((1, 1)))


def test_a_spectrum_gives_continuous_frequency_and_damping():
    assert Spectrum.of(resonance()).least_damping == pytest.approx(0.05)


@pytest.mark.parametrize("delay_s", [-0.04, 0.04, 0.1])
def test_a_delayed_model_lags_by_that_time(delay_s):
    ratio = response(resonance().delayed(delay_s), 0.6) / response(resonance(), 0.6)
    assert ratio.item() == pytest.approx(np.exp(-2j * np.pi * 0.6 * delay_s), abs=0.02)


def test_the_lyapunov_sum_solves_its_equation():
    model = resonance()
    (variance,) = lyapunov(model.a, model.b @ model.b.T)
    np.testing.assert_allclose(
        model.a @ variance @ model.a.T + model.b @ model.b.T, variance, atol=1e-9
    )
