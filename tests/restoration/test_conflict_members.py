"""`result.conflict` and the message name what conflicts, however the problem is stated."""

import itertools
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from conflicting import (
    APART,
    APART_CONFLICT,
    GLOBAL,
    LOCAL,
    MORE,
    START,
    assert_conflict,
    beyond,
    bystander,
    disc,
    reliefs,
    rows,
    squares,
)
from entry_points import ENTRY_POINTS, TAKE_FIXED_POINTS
from recording import eq, ineq
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, linprog
from scipy.sparse import csr_array, diags_array

from scipy_nlpqlp import fsqp, nlpqlp
from scipy_nlpqlp._methods.restoration.descent import Descent

INF = np.inf
both_methods = pytest.mark.parametrize("method", [nlpqlp, fsqp])


def residuals(x):
    return x - 0.5


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_every_entry_point_names_the_conflict(name):
    result = ENTRY_POINTS[name](residuals, START, constraints=APART)
    # To a Solver, all rows are one constraint.
    members = [("constraints", 0, 0), ("constraints", 0, 2)] if name == "Solver" else rows(0, 2)
    assert_conflict(result, members)
    assert list(reliefs(result)) == members
    assert bystander(result.x) >= 0
    assert pickle.loads(pickle.dumps(result)).conflict == members


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_every_entry_point_names_bounds_by_plain_ints(name):
    bounds = [(None, 1), (None, 1.5), (-1, 1)]
    result = ENTRY_POINTS[name](residuals, START, constraints=[ineq(beyond)], bounds=bounds)
    assert_conflict(result, [*rows(0), ("bounds", 0), ("bounds", 1)])
    assert {type(part) for member in result.conflict for part in member} == {str, int}
    assert reliefs(result) == {("constraints", 0, 0): 0.5, ("upper", 0): 0.5, ("upper", 1): 0.5}


@pytest.mark.parametrize("maxiter", [1, 100])
@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_other_endings_have_no_conflict(name, maxiter):
    result = ENTRY_POINTS[name](residuals, (3, -2, 4), constraints=APART[:2], maxiter=maxiter)
    assert result.ifail == (1 if maxiter == 1 else 0)
    assert result.conflict == []


def test_the_sparse_path_finds_the_same_conflict():
    assert_conflict(nlpqlp(squares, START, constraints=APART, sparse=True), APART_CONFLICT)


@both_methods
@pytest.mark.parametrize(
    "options",
    [
        {"batch_size": 4},
        {"batch_size": 6, "vectorized": True},
        {"jac": "cs"},
        {"jac": "3-point"},
        {"scale": False},
        {"noise": 1e-6},
    ],
    ids=str,
)
def test_options_do_not_change_the_conflict(method, options):
    assert_conflict(method(squares, START, constraints=APART, **options), APART_CONFLICT)


@both_methods
def test_workers_find_the_same_conflict(method):
    with ThreadPoolExecutor(3) as pool:
        result = method(squares, START, constraints=APART, workers=pool.map, batch_size=3)
    assert_conflict(result, APART_CONFLICT)


@pytest.mark.parametrize("noise", [1e-6, 1e-3])
@pytest.mark.parametrize("is_declared", [True, False])
def test_noisy_constraints_conflict_too(noise, is_declared):
    generator = np.random.default_rng(0)

    def noisy(fun):
        return lambda x: fun(x) * (1 + noise * generator.uniform(-1, 1))

    constraints = [ineq(noisy(fun)) for fun in (disc, bystander, beyond)]
    options = {"noise": noise} if is_declared else {}
    result = nlpqlp(noisy(squares), START, constraints=constraints, **options)
    assert_conflict(result, APART_CONFLICT)


@pytest.mark.parametrize("given", ["nothing", "complex step", "pattern", "Jacobian", "Hessian"])
@pytest.mark.parametrize("sparse", [False, True])
def test_one_row_of_many_is_named(sparse, given):
    """Each pair of variables lies in the unit disc, and one pair must add up to 3."""
    n = 12

    def jacobian(x):
        return csr_array(np.repeat(np.eye(n // 2), 2, axis=1) * 2 * x)

    def hessian(x, v):
        return csr_array(diags_array(2 * np.repeat(v, 2)))

    derivatives = {
        "nothing": {},
        "complex step": {"jac": "cs"},
        "pattern": {"finite_diff_jac_sparsity": jacobian(np.ones(n))},
        "Jacobian": {"jac": jacobian},
        "Hessian": {"jac": jacobian, "hess": hessian},
    }[given]
    discs = NonlinearConstraint(lambda x: x[::2] ** 2 + x[1::2] ** 2, -INF, 1, **derivatives)
    pair = LinearConstraint(csr_array(np.isin(np.arange(n), (4, 5))[None] * 1.0), 3, INF)
    own = {"hess": lambda x: csr_array(2 * np.eye(n))} if given == "Hessian" else {}
    result = nlpqlp(
        squares,
        np.zeros(n),
        jac=lambda x: 2 * x - 1,
        constraints=[discs, pair],
        sparse=sparse,
        **own,
    )
    assert_conflict(result, [("constraints", 0, 2), ("constraints", 1, 0)])


def random_system(seed):
    """Rows of every kind and of mixed units, and bounds of which some fix their variable."""
    generator = np.random.default_rng(seed)
    while True:
        n, m = generator.integers(2, 7), generator.integers(4, 10)
        matrix = generator.normal(size=(m, n)) * (generator.random((m, n)) < 0.7)
        matrix[np.arange(m), generator.integers(n, size=m)] += 2.0
        middle, kind = 3 * generator.normal(size=m), generator.integers(7, size=m)
        lower = np.where(kind < 2, -INF, middle)
        upper = np.where(kind > 4, INF, middle + (kind != 2))
        units, side = 10.0 ** generator.integers(-2, 4, m), generator.integers(7, size=n)
        box = np.where(side < 3, -INF, -1.0), np.where(side % 2, INF, np.where(side == 6, -1, 2.0))
        system = matrix * units[:, None], lower * units, upper * units, *box
        if not is_feasible(*system) and (box[0] < box[1]).any():
            return system


def is_feasible(matrix, lower, upper, low, high):
    sizes = np.tile(abs(matrix).max(axis=1), 2)
    left, right = np.vstack((matrix, -matrix)) / sizes[:, None], np.append(upper, -lower) / sizes
    has, box = np.isfinite(right), np.column_stack((low, high))
    return linprog(np.zeros(low.size), left[has], right[has], bounds=box).status == 0


def widened(system, amounts):
    """The limits of each member give way by its amount, and the others vanish."""
    matrix, lower, upper, low, high = system
    of_rows = np.array([amounts.get(("constraints", 0, j), INF) for j in range(lower.size)])
    below, above = (
        np.array([amounts.get((side, k), INF) for k in range(low.size)])
        for side in ("lower", "upper")
    )
    return matrix, lower - of_rows, upper + of_rows, low - below, high + above


@pytest.mark.parametrize("route", ["linear", "sparse", "fsqp", "function"])
@pytest.mark.parametrize("seed", range(6))
def test_random_linear_conflicts_are_irreducible_and_their_amounts_exact(seed, route):
    matrix, lower, upper, low, high = system = random_system(seed)
    constraint = LinearConstraint(matrix, lower, upper)
    if route == "function":
        constraint = NonlinearConstraint(matrix.dot, lower, upper, jac=lambda x: matrix)
    method = fsqp if route == "fsqp" else nlpqlp
    options = {"sparse": True} if route == "sparse" else {}
    result = method(
        squares, np.zeros(low.size), bounds=Bounds(low, high), constraints=constraint, **options
    )
    assert result.status == 7, result.message
    assert (LOCAL if route == "function" else GLOBAL) in result.message
    amounts = reliefs(result)
    assert [own if len(own) == 3 else ("bounds", own[1]) for own in amounts] == result.conflict
    held = dict.fromkeys(amounts, 0.0)
    assert not is_feasible(*widened(system, held))
    for member, amount in amounts.items():
        assert is_feasible(*widened(system, held | {member: 1.01 * amount})), member
        assert not is_feasible(*widened(system, held | {member: 0.99 * amount})), member


@both_methods
def test_rows_are_numbered_as_the_user_gave_them(method):
    """Inside, the equalities come first, and a row with two limits counts twice."""
    ranges = NonlinearConstraint(lambda x: x[[2, 1, 0]], [-5, -INF, -1], [5, INF, 1])
    targets = LinearConstraint([[0, 0, 1], [1, 1, 0], [0, 1, 0]], [-3, 4, 1], [3, 4, 1])
    result = method(squares, START, constraints=[ranges, targets])
    assert_conflict(result, [("constraints", 0, 2), ("constraints", 1, 1), ("constraints", 1, 2)])
    assert set(reliefs(result).values()) == {2.0}


@both_methods
def test_fixed_variables_keep_their_numbers(method):
    bounds = [(7, 7), (0, 1), (1, 1), (0, 0.5)]
    total = LinearConstraint([[0, 1, 2, 1]], 4.5, INF)
    result = method(squares, np.zeros(4), bounds=bounds, constraints=total)
    assert_conflict(result, [*rows(0), ("bounds", 1), ("bounds", 2), ("bounds", 3)])
    assert reliefs(result)["upper", 2] == 0.5
    assert "may have a part" not in result.message


@both_methods
def test_a_fixed_variable_of_unknown_effect_is_mentioned(method):
    result = method(squares, START, bounds=[(1, 1), (0, 1), (0, 1)], constraints=ineq(beyond))
    assert_conflict(result, [*rows(0), ("bounds", 1)])
    assert "Variables that their bounds fix may have a part" in result.message


@pytest.mark.parametrize("name", TAKE_FIXED_POINTS)
def test_all_variables_fixed(name):
    result = ENTRY_POINTS[name](residuals, START, bounds=[(0, 0)] * 3, constraints=APART)
    row = ("constraints", 0, 2) if name == "Solver" else ("constraints", 2, 0)
    assert_conflict(result, [row, ("bounds", 0), ("bounds", 1), ("bounds", 2)])
    assert "fix every variable" in result.message


@pytest.mark.parametrize("is_linear", [True, False])
def test_thousands_of_rows_of_which_few_are_broken(is_linear):
    angles = np.linspace(0, 2 * np.pi, 3000, endpoint=False)
    matrix = np.column_stack((np.cos(angles), np.sin(angles)))
    polygon = (
        LinearConstraint(matrix, ub=1) if is_linear else NonlinearConstraint(matrix.dot, -INF, 1)
    )
    result = nlpqlp(squares, [0.0, 0.0], constraints=[polygon, LinearConstraint([1, 0], 1.5)])
    assert result.status == 7, result.message
    assert result.conflict[-1] == ("constraints", 1, 0)
    named = [member[2] for member in result.conflict[:-1]]
    assert len(named) <= 2
    ones, free = np.ones(len(named)), np.full(2, INF)
    assert not is_feasible(matrix[named], -INF * ones, ones, np.array([1.5, -INF]), free)


@pytest.mark.parametrize("is_linear", [True, False])
def test_thousands_of_rows_of_which_most_are_broken(is_linear, monkeypatch):
    """No line stays within 0.1 of a parabola, and three points show that."""
    next_stage, stages = Descent._next_stage, itertools.count()

    def counted(self):
        assert next(stages) < 10
        return next_stage(self)

    monkeypatch.setattr(Descent, "_next_stage", counted)
    t = np.linspace(-1, 1, 2001)
    matrix, band = np.column_stack((np.ones(t.size), t)), (t**2 - 0.1, t**2 + 0.1)
    tube = LinearConstraint(matrix, *band) if is_linear else NonlinearConstraint(matrix.dot, *band)
    result = nlpqlp(squares, [3.0, -2.0], constraints=tube)
    assert result.status == 7, result.message
    named = [member[2] for member in result.conflict]
    assert len(named) == 3
    free = np.full(2, INF)
    assert not is_feasible(matrix[named], band[0][named], band[1][named], -free, free)


@both_methods
def test_separate_conflicts_are_named_one_after_the_other(method):
    left = {k: [ineq(lambda x, k=k: x[k] - 2), ineq(lambda x, k=k: 1 - x[k])] for k in range(3)}
    while left:
        result = method(squares, START, constraints=[own for two in left.values() for own in two])
        place = result.conflict[0][1] // 2
        assert_conflict(result, rows(2 * place, 2 * place + 1))
        assert (MORE in result.message) == (len(left) > 1)
        del left[list(left)[place]]


@both_methods
def test_a_linear_conflict_is_global_beside_curved_rows(method):
    pair = LinearConstraint([[1, 1, 0], [1, 1, 0]], [1, -INF], [INF, 0])
    result = method(squares, START, constraints=[ineq(bystander), pair])
    assert_conflict(result, [("constraints", 1, 0), ("constraints", 1, 1)])
    assert GLOBAL in result.message
    assert LOCAL in method(squares, START, constraints=APART).message


@both_methods
def test_a_row_that_cannot_hold_by_itself(method):
    result = method(squares, START, constraints=[ineq(bystander), ineq(lambda x: disc(x) - 3)])
    assert_conflict(result, rows(1))
    assert reliefs(result) == {("constraints", 1, 0): 2.0}


def test_a_long_conflict_is_cut_short_only_in_the_message():
    total = LinearConstraint(np.ones(20), 21, INF)
    result = nlpqlp(squares, np.zeros(20), bounds=Bounds(0, 1), constraints=total)
    assert_conflict(result, rows(0) + [("bounds", k) for k in range(20)])
    assert f"and {21 - len(reliefs(result))} more in result.conflict" in result.message


@both_methods
def test_a_portfolio_names_its_budget(method):
    factors = np.random.default_rng(1).normal(size=(9, 9))
    groups = [eq(lambda w, k=k: w[3 * k : 3 * k + 3].sum() - 0.4) for k in range(3)]
    constraints = [eq(lambda w: w.sum() - 1), ineq(lambda w: 0.5 - w @ w), *groups]
    result = method(
        lambda w: np.sum((factors @ w) ** 2),
        np.full(9, 1 / 9),
        bounds=Bounds(0, 1),
        constraints=constraints,
    )
    assert_conflict(result, rows(0, 2, 3, 4))
    assert set(reliefs(result).values()) == {0.2}


@both_methods
def test_a_truss_cannot_be_both_light_and_stiff(method):
    """In SI units. The least product of its mass and its deflection is known."""
    generator = np.random.default_rng(2)
    lengths, forces = generator.uniform(1, 3, 10), generator.uniform(1e4, 5e4, 10)
    masses, compliances = 7850 * lengths, forces**2 * lengths / (2.1e11 * 3e4)
    least_mass = np.sqrt(masses * compliances).sum() ** 2 / 5e-3

    def design(mass):
        constraints = [
            ineq(lambda areas: 2.5e8 - forces / areas),
            ineq(lambda areas: mass - masses @ areas),
            ineq(lambda areas: 5e-3 - compliances @ (1 / areas)),
        ]
        box = Bounds(1e-5, 1e-2)
        return method(masses.dot, np.full(10, 1e-3), bounds=box, constraints=constraints)

    result = design(0.9 * least_mass)
    assert_conflict(result, rows(1, 2))
    assert result.nfev < 600
    relief = reliefs(result)["constraints", 1, 0]
    assert relief == pytest.approx(0.1 * least_mass, rel=0.15)
    assert design(0.9 * least_mass + 1.2 * relief).success
