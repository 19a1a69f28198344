import numpy as np

from hil.identify.model import Reduction
from hil.identify.regression import Lags, moments, regress, revise

OWN = np.array([[1.6, 0.1, -0.9, 0.0], [0.0, 1.2, 0.1, -0.7]])
DRIVEN = np.array([[0.0, 0.5], [0.2, -0.3]])


def simulated(count, seed, gain=(0.0, 0.0), own=OWN, noise=0.3):
    """Two outputs on two lags of themselves and of one input, which may feed them back."""
    random = np.random.default_rng(seed)
    y, u = np.zeros((count, 2)), random.standard_normal((count, 1))
    noise = noise * random.standard_normal((count, 2))
    for k in range(2, count):
        y[k] = own @ y[[k - 1, k - 2]].ravel() + DRIVEN @ u[[k - 1, k - 2], 0] + noise[k]
        u[k] += y[k] @ gain
    return y, u


def fitted(y, u, lags=2):
    return regress(moments(y, u, Lags(lags, lags)), 0.1)


def test_with_few_lags_the_fit_is_least_squares_over_the_unbroken_rows():
    y, u = simulated(800, seed=0)
    y[300:310] = np.nan
    rows = np.hstack([y[2:], y[1:-1], y[:-2], u[1:-1], u[:-2], np.ones((798, 1))])
    rows = rows[np.isfinite(rows).all(axis=1)]
    expected = np.linalg.lstsq(rows[:, 2:], rows[:, :2])[0].T[:, :-1]
    fit = fitted(y, u)
    sums = fit.moments
    assert sums.count == len(rows)
    unshrunk = np.linalg.solve(sums.sums[sums.past, sums.past], sums.sums[sums.past, sums.now])
    np.testing.assert_allclose(unshrunk.T, expected, atol=1e-4)
    errors = np.sqrt(np.outer(np.diag(fit.noise), np.diag(fit.spread)))
    assert (np.abs(fit.coefficients - expected) < 0.3 * errors).all()


def test_after_a_change_only_the_equation_that_changed_is_forgotten():
    changed = OWN - [[0.15, 0, 0, 0], [0, 0, 0, 0]]
    truth, kept, followed = np.hstack([changed, DRIVEN]), [], []
    for seed in range(10):
        before = fitted(*simulated(4000, seed))
        sums = moments(*simulated(300, 100 + seed, own=changed), Lags(2, 2))
        fits = revise(before, sums), regress(sums, 0.1), regress(sums.plus(before.moments), 0.1)
        revised, alone, pooled = (np.linalg.norm(f.coefficients - truth, axis=1) for f in fits)
        followed.append(revised[0] / pooled[0])
        kept.append(revised[1] / alone[1])
    assert np.median(followed) < 0.5
    assert np.median(kept) < 0.5


def test_feedback_does_not_bias_it():
    fit = fitted(*simulated(20_000, seed=1, gain=(0.1, 0.3)))
    np.testing.assert_allclose(fit.coefficients, np.hstack([OWN, DRIVEN]), atol=0.015)


def test_its_stated_errors_are_as_large_as_its_real_ones():
    fits = [fitted(*simulated(400, seed)) for seed in range(150)]
    real = np.std([fit.coefficients for fit in fits], axis=0)
    stated = np.mean([np.outer(np.diag(fit.noise), np.diag(fit.spread)) for fit in fits], axis=0)
    np.testing.assert_allclose(np.sqrt(stated), real, rtol=0.25)


def test_lags_that_the_data_do_not_need_are_shrunk_away():
    fit = fitted(*simulated(600, seed=3), lags=20)
    sums = fit.moments
    unshrunk = np.linalg.solve(sums.sums[sums.past, sums.past], sums.sums[sums.past, sums.now]).T
    needless = slice(4, 40)
    assert np.std(fit.coefficients[:, needless]) < 0.3 * np.std(unshrunk[:, needless])
    np.testing.assert_allclose(fit.coefficients[:, :4], OWN, atol=0.1)


def test_the_reduced_model_answers_as_the_fit_does():
    fit, line_hz = fitted(*simulated(5000, seed=2), lags=8), np.array([0.9])
    model = Reduction(fit).model()
    assert len(model.a) <= 6
    np.testing.assert_allclose(
        np.linalg.cholesky(fit.noise) @ model.responses(line_hz)[0],
        np.linalg.solve(*fit.polynomials(np.exp(2j * np.pi * line_hz * fit.step_s))),
        rtol=0.05,
    )


def test_the_doubt_about_a_commands_effect_is_as_large_as_its_real_error():
    """With a strong command, whose past is nearly a mix of the outputs' past."""
    line_hz, errors, stated = np.array([1.0]), [], []
    turn = np.exp((0.15 + 1j) * 2 * np.pi * line_hz[0] * 0.1)
    back = turn ** -np.arange(1.0, 3)
    answer = np.linalg.solve(np.eye(2) - OWN @ np.kron(back[:, None], np.eye(2)), DRIVEN @ back)
    for seed in range(100):
        fit = fitted(*simulated(400, seed, noise=0.01))
        own, driven = fit.polynomials(np.array([turn]))
        errors.append((driven[0, :, 0] - own[0] @ answer) * turn / np.sqrt(np.diag(fit.noise)))
        stated.append(fit.input_doubt(line_hz)[0, 0, 0].real)
    real = np.sqrt(np.mean(np.abs(errors) ** 2))
    np.testing.assert_allclose(np.sqrt(np.mean(stated)), real, rtol=0.2)


def test_what_is_set_aside_is_no_part_of_the_fit():
    y, u = simulated(2000, 0)
    hum = np.sin(1.3 * np.arange(len(y)))[:, None]
    plain, aside = (regress(moments(y + hum, u, Lags(2, 2), each), 0.1) for each in (None, hum))
    true = np.hstack([OWN, DRIVEN])
    assert np.abs(aside.coefficients - true).max() < 0.05 < np.abs(plain.coefficients - true).max()
