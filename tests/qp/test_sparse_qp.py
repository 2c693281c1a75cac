"""The sparse solver, against the KKT conditions, the dense solver and SciPy's linprog."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import null_space
from scipy.optimize import linprog

from scipy_nlpqlp._base.low_rank import LowRankUpdate
from scipy_nlpqlp._base.tall import stand_in
from scipy_nlpqlp._qp import Program, QPError, solve_qp
from scipy_nlpqlp._qp.sparse import SparseSolver, solver

SEEDS = range(8)


def program_of(hessian, gradient, rows, values, n_eq, lower=-np.inf, upper=np.inf, **more):
    n, rows = len(gradient), sparse.csr_array(rows)
    return Program(
        None,
        np.array(gradient, float),
        stand_in(rows),
        np.array(values, float),
        n_eq,
        np.full(n, lower, float),
        np.full(n, upper, float),
        np.ones(n),
        abs(rows).sum(axis=1),
        np.full(len(values), 1e-12),
        sparse.csr_array(hessian, dtype=float),
        **more,
    )


def scattered(generator, shape, density):
    return generator.normal(size=shape) * (generator.random(shape) < density)


def random_program(seed, curvature=1.0, n=40, n_eq=8, m=30):
    """It is feasible, and has a full row and a full column."""
    generator = np.random.default_rng(seed)
    root, rows = scattered(generator, (n, n), 0.05), scattered(generator, (m, n), 0.1)
    rows[0], rows[:, 0] = generator.normal(size=n), generator.normal(size=m)
    slacks = generator.random(m) * (np.arange(m) >= n_eq)
    values = slacks - rows @ generator.uniform(-1, 1, n)
    hessian = curvature * (root @ root.T + 0.1 * np.eye(n))
    return program_of(hessian, 3 * generator.normal(size=n), rows, values, n_eq, -1, 1)


def dense_solution(program):
    factor = np.linalg.inv(np.linalg.cholesky(program.hessian @ np.eye(program.x_scale.size))).T
    dense = replace(program, factor=np.ascontiguousarray(factor), hessian=None)
    return solve_qp(replace(dense, rows=np.asarray(program.rows)))


def assert_kkt(program, solution, tol=1e-8):
    assert not solution.error
    (m, n), d, n_eq = program.rows.shape, solution.step, program.n_eq
    u, lower, upper = np.split(solution.multipliers, [m, m + n])
    balance = program.hessian @ d + program.gradient - u @ program.rows - lower + upper
    slacks = np.r_[program.values + program.rows @ d, d - program.lower, program.upper - d]
    assert np.abs(balance).max() < tol
    assert np.abs(slacks[solution.active]).max(initial=0) < tol
    assert slacks.min() > -tol
    assert solution.multipliers[n_eq:].min() >= 0
    assert not np.delete(solution.multipliers, solution.active).any()
    assert not slacks[[j for j in solution.active if j >= m]].any()


@pytest.fixture(params=["active sets", "interior point"])
def _either_method(request, monkeypatch):
    if request.param == "interior point":
        monkeypatch.setattr(solver, "MOST_WORKING_SETS", 1)


@pytest.mark.usefixtures("_either_method")
@pytest.mark.parametrize("seed", SEEDS)
def test_a_convex_program_has_the_solution_of_the_dense_solver(seed):
    program = random_program(seed)
    solution, dense = SparseSolver()(program), dense_solution(program)
    assert_kkt(program, solution)
    assert solution.step == pytest.approx(dense.step, abs=1e-8)
    assert solution.curvature == pytest.approx(dense.whitened @ dense.whitened)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_units_do_not_matter(seed):
    program, generator = random_program(seed), np.random.default_rng(seed)
    x, g = (10.0 ** generator.uniform(-6, 6, size) for size in (40, 30))
    rescaled = replace(
        program,
        hessian=sparse.csr_array(1e9 * program.hessian / x / x[:, None]),
        gradient=1e9 * program.gradient / x,
        rows=stand_in(np.asarray(program.rows) * g[:, None] / x),
        values=program.values * g,
        lower=-x,
        upper=x,
        x_scale=x,
        row_scale=program.row_scale * g,
    )
    assert SparseSolver()(rescaled).step / x == pytest.approx(
        dense_solution(program).step, abs=1e-8
    )


@pytest.mark.parametrize("seed", SEEDS)
def test_a_linear_program_has_the_minimum_of_linprog(seed):
    program = random_program(seed, curvature=0.0)
    rows, values, n_eq = np.asarray(program.rows), program.values, program.n_eq
    solution = SparseSolver()(program)
    limits = -rows[n_eq:], values[n_eq:], rows[:n_eq], -values[:n_eq], (-1, 1)
    assert_kkt(program, solution)
    assert program.gradient @ solution.step == pytest.approx(linprog(program.gradient, *limits).fun)


def test_a_right_guess_needs_no_interior_point_method(monkeypatch):
    program, solve = random_program(0, curvature=0.0), SparseSolver()
    active = solve(program).active
    monkeypatch.setattr(solver, "solve_interior", None)
    monkeypatch.setattr(solver, "MOST_WORKING_SETS", 1)
    assert_kkt(program, solve(program, active))


@pytest.mark.parametrize("seed", SEEDS)
def test_an_answer_that_cannot_be_polished_is_still_good(seed, monkeypatch):
    monkeypatch.setattr(SparseSolver, "_rounds", lambda *_: (None, 0.0))
    program = random_program(seed)
    solution = SparseSolver()(program)
    assert solution.step == pytest.approx(dense_solution(program).step, abs=1e-5)
    assert np.abs(program.values + program.rows @ solution.step)[: program.n_eq].max() < 1e-8


@pytest.mark.usefixtures("_either_method")
@pytest.mark.parametrize(("error", "tolerance"), [(0.0, 1e-12), (1e-8, 1e-7)])
@pytest.mark.parametrize("seed", SEEDS[:4])
def test_rows_that_others_imply_change_nothing(seed, error, tolerance):
    program, generator = random_program(seed), np.random.default_rng(seed)
    rows, values = np.asarray(program.rows), program.values
    mix = generator.normal(size=(3, program.n_eq))
    implied = mix @ rows[: program.n_eq] * (1 + error * generator.normal(size=(3, 40)))
    table = np.r_[implied, rows, rows[-5:]], np.r_[mix @ values[:8], values, values[-5:]]
    repeated = program_of(program.hessian, program.gradient, *table, 11, -1, 1)
    repeated.tolerance[:] = tolerance
    solution = SparseSolver()(repeated)
    assert_kkt(repeated, solution, 1e-6)
    assert solution.step == pytest.approx(dense_solution(program).step, abs=1e-5)


def test_rows_that_contradict_each_other_are_reported():
    program = program_of(np.eye(2), [0, 0], [[1, 1], [-1, -1]], [-1, 0.5], 0)
    assert SparseSolver()(program).error is QPError.INCONSISTENT


def test_a_contradiction_as_faint_as_the_errors_of_a_step_is_passed_over():
    n = 2000
    program = program_of(sparse.eye_array(n), np.ones(n), np.ones((1, n)), [-1e-6], 1, upper=0)
    solution = SparseSolver()(program)
    assert not solution.error
    assert solution.step == pytest.approx(0, abs=1e-15)


def test_an_undefined_program_is_reported():
    program = program_of([[np.inf]], [1], [[1]], [0], 0)
    with np.errstate(all="ignore"):
        assert SparseSolver()(program).error is QPError.INACCURATE


@pytest.mark.usefixtures("_either_method")
@pytest.mark.parametrize("seed", SEEDS[:4])
def test_compliant_rows_act_as_slacks_with_a_cost(seed):
    program = random_program(seed)
    program.values[:15] -= 20
    compliance = np.random.default_rng(seed).uniform(0.1, 1, 30) * (np.arange(30) < 20)
    with_slacks = program_of(
        sparse.block_diag([program.hessian, np.eye(30)]),
        np.pad(program.gradient, (0, 30)),
        np.c_[np.asarray(program.rows), np.diag(np.sqrt(compliance))],
        program.values,
        program.n_eq,
        np.r_[program.lower, np.full(30, -np.inf)],
        np.r_[program.upper, np.full(30, np.inf)],
    )
    solution, dense = SparseSolver()(program, (), compliance), dense_solution(with_slacks)
    assert solution.step == pytest.approx(dense.step[:40], abs=1e-7)
    assert solution.multipliers[:30] == pytest.approx(dense.multipliers[:30], abs=1e-6)


@pytest.mark.usefixtures("_either_method")
@pytest.mark.parametrize("seed", SEEDS[:4])
def test_a_term_of_low_rank_counts_as_part_of_the_hessian(seed):
    program, generator = random_program(seed), np.random.default_rng(seed)
    vectors = generator.normal(size=(2, 40)) * [[1.0], [0.03]]
    program.hessian = LowRankUpdate(program.hessian, vectors, np.array([1.0, -1.0]))
    solution = SparseSolver()(program)
    assert_kkt(program, solution)
    assert solution.step == pytest.approx(dense_solution(program).step, abs=1e-8)


@pytest.mark.parametrize("seed", SEEDS)
def test_negative_curvature_across_the_active_constraints_changes_nothing(seed):
    program = random_program(seed)
    convex = SparseSolver()(program)
    normals = np.r_[np.asarray(program.rows), np.eye(40), np.eye(40)][convex.active]
    concave = sparse.csr_array(-5 * normals.T @ normals)
    gradient = program.gradient - concave @ convex.step
    program = replace(program, hessian=program.hessian + concave, gradient=gradient)
    solution = SparseSolver()(program, convex.active)
    assert solution.step == pytest.approx(convex.step, abs=1e-8)
    assert solution.multipliers == pytest.approx(convex.multipliers, abs=1e-6)


@pytest.mark.usefixtures("_either_method")
@pytest.mark.parametrize("seed", SEEDS)
def test_an_indefinite_program_gives_a_feasible_way_down(seed):
    program = random_program(seed, curvature=-1.0)
    program.values[:] = np.maximum(program.values, 0) * (np.arange(30) >= program.n_eq)
    solution = SparseSolver()(program)
    rows = program.values + program.rows @ solution.step
    assert program.gradient @ solution.step < 0 < solution.curvature
    assert max(np.abs(rows[: program.n_eq]).max(), -rows.min()) < 1e-8


@pytest.mark.parametrize("curvature", [0.0, 1e-6, -1.0])
def test_the_radius_holds_a_step_that_the_hessian_does_not(curvature):
    rows, gradient = np.ones((1, 5)), np.arange(5.0)
    program = program_of(curvature * np.eye(5), gradient, rows, [0], 1, radius=0.1)
    step, tangents = SparseSolver()(program).step, null_space(rows)
    downhill = -tangents @ (gradient @ tangents)
    assert 0.03 < np.abs(step).max() < 0.2
    assert step / np.abs(step).max() == pytest.approx(downhill / np.abs(downhill).max())


@pytest.mark.parametrize("n", [3000, 30_000])
def test_an_ill_conditioned_chain_is_solved(n):
    second = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))
    wanted = np.random.default_rng(0).normal(size=n).cumsum() / n**0.5
    program = program_of(sparse.eye_array(n), np.zeros(n), second, -(second @ wanted), n)
    assert np.abs(SparseSolver()(program).step - wanted).max() < 1e-4


def test_concave_variables_at_their_bounds_do_not_damp_the_others(monkeypatch):
    """The guess is wrong in the second variable, and cannot be polished."""
    monkeypatch.setattr(solver, "MOST_WORKING_SETS", 1)
    monkeypatch.setattr(solver, "_descends", lambda *_: False)
    program = program_of(np.diag([-1, 1, 1e-3]), [1, -1, -1e-3], np.zeros((0, 3)), [], 0, 0, 9)
    step = SparseSolver()(program, [0, 1]).step
    assert step[[0, 2]] == pytest.approx([0, 1], abs=1e-6)
    assert step[1] > 0


def test_a_local_minimum_behind_a_hill_is_not_taken():
    program = program_of([[-1]], [0.4], np.zeros((0, 1)), [], 0, -0.1, 1)
    assert SparseSolver()(program, [1]).step == pytest.approx([-0.1])


@pytest.mark.parametrize("seed", SEEDS)
def test_rounding_in_the_factors_does_not_pass_for_negative_curvature(seed):
    """Most variables have no curvature, and the pivots that stand in for it are tiny."""
    generator, n, m = np.random.default_rng(seed), 60, 50
    rows = scattered(generator, (m, n), 0.1) + np.eye(m, n)
    hessian, gradient = np.diag(1e-6 * (np.arange(n) % 3 == 0)), generator.normal(size=m) @ rows
    program = program_of(hessian, gradient, rows, generator.normal(size=m), m)
    whole = np.block([[hessian, rows.T], [rows, np.zeros((m, m))]])
    exact = np.linalg.solve(whole, -np.r_[gradient, program.values])[:n]
    assert SparseSolver()(program).step == pytest.approx(exact, abs=1e-3 * np.abs(exact).max())


def test_a_long_way_to_the_constraints_does_not_pass_for_a_contradiction(monkeypatch):
    monkeypatch.setattr(solver, "MOST_WORKING_SETS", 1)
    n = 3000
    bends = sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n))
    program = program_of(sparse.eye_array(n), np.zeros(n), bends, -np.ones(n - 2), 0)
    assert not SparseSolver()(program).error
