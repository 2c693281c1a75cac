"""The QP solver alone, judged by the residuals of the optimality conditions."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog

from scipy_nlpqlp._qp import Program, QPError, dual, screening, solve, solve_qp

SEEDS = range(40)


@pytest.fixture(
    params=["as shipped", "one by one", "projected", "in blocks", "screened"], autouse=True
)
def route(request, monkeypatch):
    """Sends the small, hard programs down the routes of the large ones too."""
    if request.param != "as shipped":
        monkeypatch.setattr(solve, "FEW_CONSTRAINTS", 0)
    if request.param in ("projected", "in blocks"):
        monkeypatch.setattr(solve, "BLOCKED_VARIABLES", 1)
    if request.param == "in blocks":
        monkeypatch.setattr(solve, "search_projected", lambda active, constraints: constraints)
    elif request.param == "screened":
        monkeypatch.setattr(screening, "SPARE_ROWS", 0)
        monkeypatch.setattr(screening, "TALL_INTAKES", 1)


def pose(factor, gradient, rows=(), values=(), n_eq=0, lower=-np.inf, upper=np.inf):
    n = len(gradient)
    rows = np.array(rows, float).reshape(-1, n)
    return Program(
        np.array(factor, float),
        np.array(gradient, float),
        rows,
        np.array(values, float),
        n_eq,
        np.full(n, lower, float),
        np.full(n, upper, float),
        np.ones(n),
        np.abs(rows).sum(axis=1) + 1e-150,
        np.full(len(rows), 1e-13),
    )


def random_factor(rng, n, condition=100.0):
    """A factor of the inverse of a matrix with this condition number."""
    left, right = np.linalg.qr(rng.normal(size=(2, n, n)))[0]
    return left * np.geomspace(1, np.sqrt(condition), n) @ right


def around(rng, rows, n_eq, tight=0.0, condition=100.0):
    """A feasible program; the share ``tight`` of its inequalities passes through one point."""
    m, n = rows.shape
    inside = rng.normal(size=n)
    room = rng.uniform(0.1, 1, m + 2 * n) * (rng.random(m + 2 * n) >= tight)
    room[:n_eq] = 0
    room[m:][rng.random(2 * n) < 0.4] = np.inf
    below, above = room[m:].reshape(2, n)
    factor, gradient = random_factor(rng, n, condition), 3 * rng.normal(size=n)
    values = room[:m] - rows @ inside
    return pose(factor, gradient, rows, values, n_eq, inside - below, inside + above)


def general(rng, **kind):
    n = rng.integers(1, 13)
    n_eq = rng.integers(0, n)
    return around(rng, rng.normal(size=(n_eq + rng.integers(0, 3 * n), n)), n_eq, **kind)


def dependent_equalities(rng):
    """Up to twice as many equalities as variables, of lower rank, some of them zero."""
    n = rng.integers(2, 10)
    rank, n_eq = rng.integers(1, n + 1), rng.integers(n // 2 + 1, 2 * n + 1)
    equalities = rng.integers(-1, 2, (n_eq, rank)) @ rng.normal(size=(rank, n))
    return around(rng, np.vstack([equalities, rng.normal(size=(n, n))]), n_eq)


def repeated_rows(rng):
    """Multiples of a few rows, so that some pairs of inequalities make an equality."""
    n = rng.integers(2, 8)
    rows = np.vstack([rng.normal(size=(n, n)), np.eye(n)])[rng.integers(0, 2 * n, 4 * n)]
    return around(rng, rows * rng.choice([-3, -1, 1, 2], (4 * n, 1)), 1, tight=0.5)


def nearly_parallel_rows(rng):
    n = rng.integers(2, 8)
    rows = rng.normal(size=n) + 10.0 ** rng.integers(-12, -2) * rng.normal(size=(3 * n, n))
    return around(rng, rows, 0, tight=0.7)


def rows_in_any_units(rng):
    n = rng.integers(2, 10)
    program = around(rng, rng.normal(size=(2 * n, n)), n // 2)
    unit = 10.0 ** rng.integers(-12, 13, 2 * n)
    rows, values = program.rows * unit[:, None], program.values * unit
    return replace(program, rows=rows, values=values, row_scale=program.row_scale * unit)


def nearly_linear(rng):
    """The unconstrained minimiser is a scaled length of 1e12 away."""
    program = general(rng)
    lower, upper = np.maximum(program.lower, -9), np.minimum(program.upper, 9)
    return replace(program, factor=1e6 * program.factor, lower=lower, upper=upper)


def ill_conditioned(program, rng, condition):
    return replace(program, factor=random_factor(rng, program.gradient.size, condition))


KINDS = {
    "general": general,
    "degenerate": lambda rng: general(rng, tight=0.6),
    "one feasible point": lambda rng: general(rng, tight=1.0),
    "ill-conditioned": lambda rng: general(rng, condition=1e12),
    "ill-conditioned and degenerate": lambda rng: general(rng, tight=0.6, condition=1e10),
    "integer rows": lambda rng: around(rng, rng.integers(-1, 2, (25, 6)) * 1.0, 2, tight=0.7),
    "dependent equalities": dependent_equalities,
    "repeated rows": repeated_rows,
    "ill-conditioned repeated rows": lambda rng: ill_conditioned(repeated_rows(rng), rng, 1e12),
    "ill-conditioned equalities": lambda rng: ill_conditioned(dependent_equalities(rng), rng, 1e12),
    "ill-conditioned single point": lambda rng: general(rng, tight=1.0, condition=1e14),
    "nearly parallel rows": nearly_parallel_rows,
    "rows in any units": rows_in_any_units,
    "nearly linear": nearly_linear,
}


def assert_optimal(program, solution, tol=1e-8):
    assert solution.error is QPError.NONE
    (m, n), step, u = program.rows.shape, solution.step, solution.multipliers
    normals = np.vstack([program.rows, np.eye(n), -np.eye(n)])
    slack = normals @ step + np.hstack([program.values, -program.lower, program.upper])
    slack /= np.hstack([program.row_scale, np.ones(2 * n)]) * (1 + np.abs(step).max())
    assert slack.min() >= -tol
    assert np.abs(slack[: program.n_eq]).max(initial=0) <= tol
    assert np.abs(slack[u != 0]).max(initial=0) <= tol
    assert u[program.n_eq :].min() >= 0
    assert set(np.flatnonzero(u)) <= set(solution.active)
    assert not slack[m:][u[m:] > 0].any(), "an active bound is met exactly"
    inverse = np.linalg.inv(program.factor)
    residual = inverse.T @ (inverse @ step) + program.gradient - u @ normals
    terms = np.abs(program.gradient) + np.abs(u) @ np.abs(normals)
    # The last term is the rounding of B step, which shows when the step is huge.
    assert np.abs(residual).max() <= tol * (1 + terms.max()) + 1e-14 * np.abs(step).max()
    assert np.allclose(inverse @ step, solution.whitened, atol=tol * (1 + np.abs(step).max()))


@pytest.mark.parametrize("kind", KINDS)
def test_cold_start_meets_the_optimality_conditions(kind):
    for seed in SEEDS:
        program = KINDS[kind](np.random.default_rng(seed))
        assert_optimal(program, solve_qp(program))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("guess", ["right", "wrong", "everything", "repeated", "out of range"])
def test_any_warm_start_meets_the_optimality_conditions(kind, guess):
    for seed in SEEDS[::5]:
        rng = np.random.default_rng(seed)
        program = KINDS[kind](rng)
        count = program.values.size + 2 * program.gradient.size
        right = solve_qp(program).active
        guesses = {
            "right": right,
            "wrong": rng.permutation(count)[: count // 3].tolist(),
            "everything": range(count),
            "repeated": right * 3,
            "out of range": [-1, *right, count, 10 * count],
        }
        assert_optimal(program, solve_qp(program, guesses[guess]))


@pytest.mark.parametrize("condition", [1.0, 1e4, 1e10])
@pytest.mark.parametrize("gap", [1.0, 1e-5])
def test_a_row_that_contradicts_a_combination_of_others_is_inconsistent(condition, gap):
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        program = around(rng, rng.normal(size=(5, 7)), 2, condition=condition)
        weights = np.hstack([rng.normal(size=2), rng.uniform(0.1, 1, 3)])
        rows = np.vstack([program.rows, -weights @ program.rows])
        values = np.append(program.values, -weights @ program.values - gap)
        broken = pose(program.factor, program.gradient, rows, values, 2, -10, 10)
        assert solve_qp(broken).error is QPError.INCONSISTENT


def test_the_verdict_on_consistency_is_that_of_linear_programming():
    verdicts = set()
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        rows, values = rng.normal(size=(7, 4)), rng.normal(size=7)
        program = pose(random_factor(rng, 4), rng.normal(size=4), rows, values, 0, -2, 2)
        feasible = linprog(np.zeros(4), -rows, values, bounds=(-2, 2)).success
        assert solve_qp(program).error is (QPError.NONE if feasible else QPError.INCONSISTENT)
        verdicts.add(feasible)
    assert verdicts == {True, False}


@pytest.mark.parametrize(
    "constraints",
    [
        {"rows": [[0, 0]], "values": [1], "n_eq": 1},
        {"rows": [[0, 0]], "values": [-1e-20]},
        {"rows": [[1, 2], [2, 4]], "values": [1, 3], "n_eq": 2},
        {"rows": [[1, 0], [0, 1], [1, 1]], "values": [1, 1, 1], "n_eq": 3},
        {"rows": [[1, 1]], "values": [-3], "upper": 1},
        {"lower": [0, 1], "upper": [1, 0]},
    ],
    ids=["zero equality", "zero inequality", "parallel", "surplus", "beyond the box", "empty box"],
)
def test_plain_contradictions(constraints):
    assert solve_qp(pose(np.eye(2), [1, -1], **constraints)).error is QPError.INCONSISTENT


def test_a_small_program_with_a_known_answer():
    factor = np.linalg.cholesky(np.linalg.inv([[4, -2], [-2, 4]]))
    solution = solve_qp(pose(factor, [6, 0], [[1, 1]], [-2], lower=0))
    assert solution.step == pytest.approx([0.5, 1.5])
    assert solution.multipliers == pytest.approx([5, 0, 0, 0, 0])


def test_a_diagonal_program_with_bounds_is_solved_by_clipping():
    rng = np.random.default_rng(0)
    roots, gradient = rng.uniform(0.5, 2, 150), rng.normal(size=150)
    solution = solve_qp(pose(np.diag(roots), gradient, lower=-0.3, upper=0.7))
    assert solution.step == pytest.approx(np.clip(-gradient * roots**2, -0.3, 0.7))


def test_the_units_of_the_variables_do_not_matter():
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        program = general(rng, tight=0.3)
        size = 10.0 ** rng.integers(-8, 9, program.x_scale.size)
        scaled = replace(
            program,
            factor=program.factor * size[:, None],
            gradient=program.gradient / size,
            rows=program.rows / size,
            lower=program.lower * size,
            upper=program.upper * size,
            x_scale=size,
        )
        assert solve_qp(scaled).step / size == pytest.approx(solve_qp(program).step, abs=1e-8)


def test_a_row_known_to_few_digits_does_not_pin_the_step():
    program = pose(np.eye(2), [-1, 1], [[1, 1], [1, 1 + 1e-8]], [0, 0], n_eq=2)
    solution = solve_qp(replace(program, tolerance=np.full(2, 1e-7)))
    assert solution.step == pytest.approx([1, -1])


@pytest.mark.parametrize("field", ["factor", "gradient", "rows", "values"])
@pytest.mark.parametrize("n_eq", [0, 1])
def test_nan_is_reported_as_inaccurate(field, n_eq):
    program = pose(np.eye(2), [1, 1], [[1, 2]], [-1], n_eq)
    getattr(program, field).flat[0] = np.nan
    assert solve_qp(program).error is QPError.INACCURATE


def test_the_program_and_the_guess_are_left_unchanged():
    program, copy = (dependent_equalities(np.random.default_rng(1)) for _ in range(2))
    guess = [7, 5, 6]
    solve_qp(program, guess)
    assert guess == [7, 5, 6]
    for field in Program.__slots__:
        assert np.array_equal(getattr(program, field), getattr(copy, field))


@pytest.mark.parametrize(("m", "n_eq"), [(0, 0), (40, 40), (100, 30), (400, 0)])
@pytest.mark.parametrize("kind", [{}, {"tight": 0.6}, {"condition": 1e10}], ids=str)
def test_many_variables_from_cold_and_from_a_neighbour(m, n_eq, kind):
    rng = np.random.default_rng(m)
    program = around(rng, rng.normal(size=(m, 90)), n_eq, **kind)
    solution = solve_qp(program)
    assert_optimal(program, solution)
    moved = replace(program, gradient=program.gradient + rng.normal(size=90))
    assert_optimal(moved, solve_qp(moved, solution.active))


def test_hundreds_of_bounds_do_not_come_in_one_by_one(monkeypatch):
    rng = np.random.default_rng(0)
    factor, gradient = random_factor(rng, 300, 10.0), 3 * rng.normal(size=300)
    program = pose(factor, gradient, rng.normal(size=(20, 300)), np.zeros(20), 20, -1, 1)
    monkeypatch.delattr(dual, "_take_in")
    solution = solve_qp(program)
    assert_optimal(program, solution)
    assert len(solution.active) > 200


@pytest.mark.parametrize("shuffled", [False, True])
def test_a_finely_sampled_disc(shuffled):
    angles = np.linspace(0, 2 * np.pi, 50_000)
    if shuffled:
        np.random.default_rng(0).shuffle(angles)
    rows = -np.column_stack([np.cos(angles), np.sin(angles), np.zeros(angles.size)])
    program = pose(np.eye(3), [-3, -4, 5], rows, np.ones(angles.size), lower=-2)
    for guess in [], [7, 40_000, 50_000]:
        solution = solve_qp(program, guess)
        assert_optimal(program, solution, tol=1e-11)
        assert solution.step == pytest.approx([0.6, 0.8, -2], abs=1e-3)


@pytest.mark.parametrize(
    ("value", "error"), [(-20.0, QPError.INCONSISTENT), (np.nan, QPError.INACCURATE)]
)
def test_one_bad_row_among_very_many_is_found(value, error):
    rows, values = np.random.default_rng(0).uniform(-1, 1, (20_000, 3)), np.ones(20_000)
    values[12_347] = value
    assert solve_qp(pose(np.eye(3), [1, 2, 3], rows, values, 0, -5, 5)).error is error


def test_thousands_of_rows_through_one_point_are_not_examined_one_by_one():
    for seed in SEEDS[:10]:
        rng = np.random.default_rng(seed)
        rows, point = rng.normal(size=(8_000, 3)), rng.normal(size=3)
        values = -rows @ point + 1e-12 * rng.normal(size=8_000) * np.abs(rows).sum(axis=1)
        program = pose(random_factor(rng, 3), rng.normal(size=3), rows, values)
        solution = solve_qp(program)
        assert_optimal(program, solution)
        assert solution.step == pytest.approx(point)


@pytest.mark.parametrize("seed", range(5))
def test_a_cycle_that_rounding_causes_is_left_at_once(seed, monkeypatch):
    changes, take_in = [], dual._take_in
    monkeypatch.setattr(dual, "_take_in", lambda *given: changes.append(1) or take_in(*given))
    rng, n = np.random.default_rng(seed), 12
    factor, gradient = random_factor(rng, n, condition=1e32), rng.normal(size=n)
    solve_qp(pose(factor, gradient, rng.normal(size=(6, n)), 0.1 * rng.normal(size=6), 6, -1, 1))
    assert len(changes) < 10 * n
