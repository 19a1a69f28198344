import threading

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag, expm
from support.swing import swing_model

from hil.kernel import logm
from hil.kernel.binding import use_instruction_set

pytestmark = pytest.mark.filterwarnings("ignore:.*logm")  # the reference's own doubts


def error(found, truth):
    return np.linalg.norm(found - truth, 1) / np.linalg.norm(truth, 1)


def turned(matrix, seed=0):
    """The same eigenvalues and conditioning in a random orthogonal basis."""
    basis = np.linalg.qr(np.random.default_rng(seed).standard_normal(np.shape(matrix))).Q
    return basis @ matrix @ basis.T


def spin(angle, growth=0.0):
    return np.array([[growth, angle], [-angle, growth]])


def jordan(size, eigenvalue):
    return eigenvalue * np.eye(size) + np.eye(size, k=1)


def log_of_jordan(size, eigenvalue):
    terms = (-np.eye(size, k=k) / k / (-eigenvalue) ** k for k in range(1, size))
    return np.log(eigenvalue) * np.eye(size) + sum(terms)


def random_logarithm(size, radius, seed):
    matrix = np.random.default_rng(seed).standard_normal((size, size))
    return radius * matrix / np.abs(np.linalg.eigvals(matrix)).max()


@pytest.mark.parametrize("size", [1, 2, 7, 8, 9, 24, 32, 41, 56, 130])
@pytest.mark.parametrize("radius", [0.05, 1.2, 3.0])
def test_every_instruction_set_inverts_the_exponential_as_the_portable_one_does(
    instruction_set, size, radius
):
    truth = random_logarithm(size, radius, seed=size)
    found = logm(expm(truth))
    use_instruction_set("portable")
    assert error(found, truth) < 1e-12
    assert error(found, logm(expm(truth))) < 1e-12


@given(size=st.integers(1, 40), radius=st.floats(0.01, 3.1), seed=st.integers(0, 2**32))
def test_random_matrices_agree_with_scipy(size, radius, seed):
    matrix = expm(random_logarithm(size, radius, seed))
    assert error(logm(matrix), scipy.linalg.logm(matrix)) < 1e-11


@pytest.mark.parametrize("lag_s", [0.01, 0.1, 0.3])
def test_a_grid_in_radians_and_per_unit_comes_back(instruction_set, lag_s):
    truth = swing_model(16).state_matrix() * lag_s
    assert error(logm(expm(truth)), truth) < 1e-13


@pytest.mark.parametrize("modes", [1, 4, 16])
@pytest.mark.parametrize("damping", [0.0, 0.1, 0.3])
def test_modes_up_to_nearly_half_a_turn_lose_no_digits(instruction_set, modes, damping):
    for top in np.linspace(1.0, 3.0, 21):
        angles = np.linspace(top, 0.1, modes)
        truth = turned(block_diag(*(spin(angle, -damping * angle) for angle in angles)))
        assert error(logm(expm(truth)), truth) < 2e-14


@pytest.mark.parametrize("condition", [1e1, 1e2, 1e3, 1e4])
@pytest.mark.parametrize("radius", [1.0, 2.5])
def test_skew_eigenvectors_cost_no_more_than_the_square_of_their_condition(condition, radius):
    vectors = turned(np.diag(np.geomspace(1, condition, 32)))
    modal = block_diag(*(spin(angle, -0.05 * angle) for angle in np.linspace(0.1, radius, 16)))
    matrix, truth = (vectors @ part @ np.linalg.inv(vectors) for part in (expm(modal), modal))
    assert error(logm(matrix), truth) < 1e-16 * condition**2


def test_a_matrix_near_the_identity_keeps_its_small_part():
    small = (np.eye(6) + random_logarithm(6, 1e-9, seed=0)) - np.eye(6)
    assert error(logm(np.eye(6) + small), small - small @ small / 2) < 1e-15
    assert not logm(np.eye(6)).any()


@pytest.mark.parametrize("size", [2, 5, 12])
@pytest.mark.parametrize("eigenvalue", [1e-8, 0.01, 1.0, 50.0, 1e12])
def test_a_jordan_block_matches_the_closed_form(instruction_set, size, eigenvalue):
    block, truth = jordan(size, eigenvalue), log_of_jordan(size, eigenvalue)
    assert error(logm(block), truth) < 1e-13
    assert error(logm(block.T), truth.T) < 1e-13


@pytest.mark.parametrize("eigenvalue", [0.5, 1.0, 7.0])
def test_a_defective_matrix_in_disguise_matches_the_closed_form(eigenvalue):
    assert error(logm(turned(jordan(6, eigenvalue))), turned(log_of_jordan(6, eigenvalue))) < 1e-12


@pytest.mark.parametrize("decades", [3, 12, 60])
@pytest.mark.parametrize("radius", [0.5, 3.0])
def test_bad_scaling_costs_no_digits_even_in_the_small_entries(instruction_set, decades, radius):
    truth, units = random_logarithm(12, radius, seed=1), np.logspace(-decades, decades, 12)
    scaling = units[:, None] / units
    assert error(logm(expm(truth) * scaling) / scaling, truth) < 1e-13


@pytest.mark.parametrize("factor", [1e-300, 1e-20, 1e20, 1e300])
def test_a_huge_or_tiny_factor_only_shifts_the_diagonal(factor):
    truth = random_logarithm(9, 2.0, seed=2)
    assert np.abs(logm(factor * expm(truth)) - np.log(factor) * np.eye(9) - truth).max() < 1e-12


@pytest.mark.parametrize("smallest", [1e-3, 1e-6, 1e-10, 1e-14])
def test_a_nearly_singular_matrix_is_as_exact_as_its_condition_allows(instruction_set, smallest):
    eigenvalues = np.geomspace(smallest, 1, 10)
    matrix = turned(np.diag(eigenvalues))
    found = logm(matrix)
    assert error(found, turned(np.diag(np.log(eigenvalues)))) < 1e-14 + 1e-16 / smallest
    assert error(expm(found), matrix) < 1e-13


def test_exact_eigenvalues_may_be_as_small_as_they_like():
    diagonal = np.array([1e-200, 1e-20, 1.0, 1e100])
    np.testing.assert_allclose(logm(np.diag(diagonal)), np.diag(np.log(diagonal)), rtol=1e-15)


def test_a_triangle_far_from_normal_keeps_each_entry():
    """The test matrix of Al-Mohy and Higham (2012), on which plain inverse scaling fails."""
    matrix = np.diag([0.32346, 0.30089, 0.3221, 0.30744]) + np.triu(np.full((4, 4), 3e4), 1)
    np.testing.assert_allclose(logm(matrix), scipy.linalg.logm(matrix), rtol=1e-12)


@pytest.mark.parametrize("margin", [0.3, 1e-2, 1e-5, 1e-9])
def test_eigenvalues_just_off_the_negative_axis_stay_on_the_principal_branch(margin):
    truth = turned(block_diag(spin(np.pi - margin, -0.1), spin(1.0), [[0.3]]))
    assert error(logm(expm(truth)), truth) < 1e-13 / margin


@pytest.mark.parametrize(
    "matrix",
    [
        [[0.0]],
        [[-2.0]],
        np.zeros((3, 3)),
        -np.eye(2),
        np.diag([1.0, -1e-30]),
        expm(spin(np.pi)),
        [[1, 2], [2, 4]],
        np.ones((5, 5)),
        np.arange(1.0, 10).reshape(3, 3),
        *(turned(np.diag([2.0, 1, 0.5, 0]), seed) for seed in range(4)),
        *(turned(np.diag([1.0, 2, -0.5, -3]), seed) for seed in range(2)),
        *(turned(np.diag([1.0, 2, -1, -1]), seed) for seed in range(4)),
        *(turned(jordan(size, -1), seed) for size in (2, 3, 4, 6) for seed in range(4)),
        *(turned(jordan(size, 0), seed) for size in (2, 3) for seed in range(4)),
    ],
)
def test_no_real_principal_logarithm_is_an_error(matrix):
    with pytest.raises(ValueError, match="no real principal logarithm"):
        logm(matrix)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (np.ones((2, 3)), "square"),
        (np.ones(3), "square"),
        (2.0, "square"),
        (np.ones((2, 2, 2)), "square"),
        (np.ones((0, 0)), "1 to 2048 rows"),
        (np.zeros((2049, 2049)), "1 to 2048 rows"),
        ([[1, np.nan], [0, 1]], "NaN or infinity"),
        ([[np.inf]], "NaN or infinity"),
        (np.eye(2) * 1j, "real numbers"),
        ([["1"]], "real numbers"),
        ([[1, 2], [3]], "real numbers"),
        (None, "real numbers"),
        (jordan(4, 1e-200), "out of reach"),
    ],
)
def test_anything_but_a_finite_real_square_matrix_is_refused(matrix, message):
    with pytest.raises(ValueError, match=message):
        logm(matrix)


def test_any_layout_or_real_type_works_and_the_input_is_left_alone():
    whole = np.array([[4, 1, 0], [2, 5, 1], [0, 1, 3]])
    frozen = whole.astype(float)
    frozen.flags.writeable = False
    spread = np.kron(frozen, np.ones((2, 2)))[::2, ::2]
    for form in (whole, whole.tolist(), whole.astype(">f4"), frozen, frozen.T.copy().T, spread):
        assert error(logm(form), scipy.linalg.logm(whole)) < 1e-14
    np.testing.assert_array_equal(frozen, whole)


def test_threads_do_not_share_a_workspace():
    matrices = [expm(random_logarithm(60, 2.5, seed)) for seed in range(4)]
    answers = {}

    def work(index):
        answers[index] = [logm(matrices[index]) for _ in range(20)]

    threads = [threading.Thread(target=work, args=[index]) for index in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    for index, matrix in enumerate(matrices):
        np.testing.assert_array_equal(answers[index], 20 * [logm(matrix)])
