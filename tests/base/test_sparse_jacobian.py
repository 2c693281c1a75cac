"""A tall sparse Jacobian gives the answer of the dense one, without ever being dense."""

import tracemalloc

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint, linprog

from scipy_nlpqlp import IFail, nlpqlp
from scipy_nlpqlp._base.tall import CACHED_ROWS, is_defined, peaks, stand_in, widened


def three_to_a_row(m, n, seed=0):
    generator = np.random.default_rng(seed)
    places = np.repeat(np.arange(m), 3), generator.integers(n, size=3 * m)
    return sparse.csr_array((generator.normal(size=3 * m), places), (m, n))


def bowl(n):
    centre = np.cos(np.arange(n))
    return {"fun": lambda x: np.sum((x - centre) ** 2), "jac": lambda x: 2 * (x - centre)}


def slabs(matrix, form=lambda rows: rows):
    """(a x)^2 <= 1 for each row a."""
    return {
        "type": "ineq",
        "fun": lambda x: 1 - (matrix @ x) ** 2,
        "jac": lambda x: form(sparse.diags_array(-2 * (matrix @ x)) @ matrix),
    }


def dense(rows):
    return rows.toarray()


def peak_of(**call):
    tracemalloc.start()
    try:
        return nlpqlp(**call), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


SITUATIONS = {
    "plain": {},
    "infeasible start": {"x0": np.full(12, 3.0)},
    "differenced objective": {"jac": None},
    "fixed variable": {"bounds": [(0.05, 0.05)] + [(None, None)] * 11},
    "noise": {"noise": 1e-7},
    "l1 merit": {"merit": "l1"},
    "batches": {"workers": map, "batch_size": 4},
}


@pytest.mark.parametrize("situation", SITUATIONS)
@pytest.mark.parametrize("form", [sparse.csr_array, sparse.coo_matrix])
def test_the_answer_is_that_of_the_dense_jacobian(situation, form):
    matrix = three_to_a_row(3000, 12)
    call = bowl(12) | {"x0": np.zeros(12)} | SITUATIONS[situation]
    ball = {"type": "eq", "fun": lambda x: x[1] + x[2] ** 2 - 0.1}
    found = nlpqlp(**call, constraints=[slabs(matrix, form), ball])
    expected = nlpqlp(**call, constraints=[slabs(matrix, dense), ball])
    assert found.success and expected.success
    np.testing.assert_allclose(found.x, expected.x, atol=1e-5)
    np.testing.assert_allclose(found.multipliers, expected.multipliers, atol=1e-3)
    np.testing.assert_allclose(found.lower_multipliers, expected.lower_multipliers, atol=1e-3)


def test_a_two_sided_linear_program_agrees_with_highs():
    matrix, cost = three_to_a_row(2500, 20), np.cos(np.arange(20))
    found = nlpqlp(cost.dot, np.ones(20), constraints=LinearConstraint(matrix, -2, 1))
    limits = np.repeat([1.0, 2.0], 2500)
    expected = linprog(cost, sparse.vstack([matrix, -matrix]), limits, bounds=(None, None))
    assert found.success
    assert found.fun == pytest.approx(expected.fun, rel=1e-7)
    np.testing.assert_allclose(found.constr_multipliers[0] @ matrix, cost, atol=1e-5)


def test_a_constraint_that_is_far_from_active_is_left_out_and_taken_up_again():
    matrix = three_to_a_row(2000, 6)
    far = NonlinearConstraint(lambda x: matrix @ x, -np.inf, 150.0, jac=lambda x: matrix)
    call = {"fun": lambda x: np.sum((x - 100) ** 4), "x0": np.zeros(6)}
    found = nlpqlp(**call, constraints=far)
    expected = nlpqlp(**call, constraints=LinearConstraint(matrix.toarray(), ub=150.0))
    assert found.success
    assert found.fun == pytest.approx(expected.fun, rel=1e-6)


@pytest.mark.parametrize("kind", ["linear", "nonlinear", "infeasible", "noisy", "checkpoint"])
def test_the_dense_jacobian_never_exists(kind, tmp_path):
    m, n = 60_000, 150
    matrix = three_to_a_row(m, n)
    call = bowl(n) | {"x0": np.full(n, 0.5), "constraints": [slabs(matrix)], "maxiter": 3}
    if kind in ("linear", "checkpoint"):
        call["constraints"].append(LinearConstraint(matrix, ub=0.5))
    if kind == "infeasible":
        call["constraints"].append({"type": "ineq", "fun": lambda x: -1 - x @ x})
    if kind == "noisy":
        call["noise"] = 1e-6
    if kind == "checkpoint":
        call["checkpoint"] = tmp_path / "run.sqlite"
    result, peak = peak_of(**call)
    assert result.nit >= 1
    assert peak < 8 * n * result.multipliers.size


def test_a_checkpoint_replays_the_values(tmp_path):
    calls = []
    call = bowl(12) | {"x0": np.ones(12), "checkpoint": tmp_path / "run.sqlite"}
    objective = call.pop("fun")
    constraint = slabs(three_to_a_row(3000, 12))
    first = nlpqlp(objective, **call, constraints=constraint)
    again = nlpqlp(lambda x: calls.append(x) or objective(x), **call, constraints=constraint)
    assert first.success and len(calls) == 2
    np.testing.assert_array_equal(again.x, first.x)


def test_nan_in_a_sparse_jacobian_is_undefined():
    constraint = slabs(three_to_a_row(3000, 12), lambda rows: rows * np.nan)
    assert nlpqlp(**bowl(12), x0=np.ones(12), constraints=constraint).ifail == IFail.UNDEFINED


def test_a_transposed_sparse_jacobian_is_named():
    constraint = slabs(three_to_a_row(3000, 12), lambda rows: rows.T)
    with pytest.raises(ValueError, match=r"constraints\[0\].*transposed"):
        nlpqlp(**bowl(12), x0=np.ones(12), constraints=constraint)


@pytest.mark.parametrize("seed", range(5))
def test_the_stand_in_acts_like_the_array(seed):
    generator = np.random.default_rng(seed)
    entries, other = three_to_a_row(9, 5, seed), three_to_a_row(9, 5, seed + 9)
    u, v = generator.uniform(size=9), generator.uniform(size=5)
    rows = generator.permutation(9)[:3]

    def act(matrix, second):
        matrix[rows] = second[rows]
        matrix[rows[:1]] = v
        wide = widened(matrix, rows, np.arange(3), v[:3])
        products = np.abs(matrix - second).dot(v), u[1:] @ matrix[1:], matrix * v
        return *products, matrix[0], wide, peaks(matrix, u, 0), peaks(matrix, v, 1)

    found, expected = act(stand_in(entries), stand_in(other)), act(dense(entries), dense(other))
    for own, right in zip(found, expected):
        np.testing.assert_allclose(own, right, atol=1e-14)
    assert is_defined(stand_in(entries)) and not is_defined(stand_in(entries * np.inf))


@pytest.mark.parametrize("axis", [0, 1])
def test_the_peaks_of_very_many_dense_rows(axis):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(2 * CACHED_ROWS + 5, 3))
    factors = rng.random(matrix.shape[axis])
    expected = np.max(np.abs(matrix) * np.expand_dims(factors, 1 - axis), axis)
    np.testing.assert_array_equal(peaks(matrix, factors, axis), expected)
