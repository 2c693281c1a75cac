"""A success is as accurate as it says, on random problems whose only local minimum is planted.

Each problem is convex in variables z, with its minimum at z = 0. The solver meets it bent, shifted
and in other units. ``solve(method, kind, advice, seed)`` repeats any one run.
"""

import itertools
import zlib
from functools import partial
from typing import NamedTuple

import numpy as np
import pytest
from scipy.optimize import Bounds, OptimizeResult, minimize

from scipy_nlpqlp import fsqp, nlpqlp

SEEDS = 20
METHODS = {"nlpqlp": nlpqlp, "fsqp": fsqp}
KINDS = "free", "bounds", "constraints"
ADVICE = "none", "scale", "hess0"
# The units and the misleading options are off by up to this many powers of ten, either way.
DECADES = 8
# The true gap may be this multiple of the accuracy.
LEEWAY = 10
NEARLY_ALL = 0.9
# In the problem's own units, where all terms are about 1, a larger error is of no use.
USEFUL = 1e-4
# Each is convex and least at 0. The second has no curvature there, and the last none far out.
SHAPES = {
    "square": lambda r: r**2,
    "flat": lambda r: r**4,
    "steep": lambda r: r**2 + r**4,
    "soft": lambda r: r**2 / (1 + np.sqrt(1 + r**2)),
}


def decades(rng, least, most, size=None):
    return 10 ** rng.uniform(least, most, size)


def rotation(rng, n):
    return np.linalg.qr(rng.normal(size=(n, n)))[0]


class Planted:
    """The objective's slope at 0 is a sum of the normals that bind, so 0 is a KKT point.

    The equalities are linear in z and the inequalities concave, so there is no other. The bend
    maps y to z one to one, which makes the problem nonconvex in y but adds no local minimum.
    """

    def __init__(self, rng, kind):
        self.n = n = rng.integers(1 if kind == "free" else 2, 7)
        self.shape = rng.choice(list(SHAPES))
        self.matrix = decades(rng, -1, 1, (n, 1)) * rotation(rng, n)
        self.level = rng.choice([0.0, 1.0, -1.0]) * decades(rng, -2, 2)
        self.bend = rng.uniform(-1, 1) if n > 1 and rng.random() < 0.5 else 0.0
        self.slope = np.zeros(n)
        self.lower, self.upper = np.full(n, -np.inf), np.full(n, np.inf)
        # The bend moves the last variable, so a bound on it would not be convex in z.
        bounded = 0 if kind == "free" else rng.integers(kind == "bounds", n + (not self.bend))
        binding = sum(self._add_bound(rng, index) for index in range(bounded))
        self.rows = []
        for _ in range(rng.integers(1, 5) if kind == "constraints" else 0):
            binding += self._add_constraint(rng, may_bind=binding < n)

    def _add_bound(self, rng, index):
        role, sign = rng.choice(["active", "weak", "inactive"]), rng.choice([-1, 1])
        slack = decades(rng, -3, 1) if role == "inactive" else 0.0
        (self.lower if sign > 0 else self.upper)[index] = -sign * slack
        self.slope[index] += sign * decades(rng, -2, 1) * (role == "active")
        return role != "inactive"

    def _add_constraint(self, rng, may_bind):
        """No more bind than there are variables, so that their normals are independent."""
        role = rng.choice(["equal", "active", "weak", "inactive"]) if may_bind else "inactive"
        normal = rotation(rng, self.n)[0] * rng.choice([-1, 1])
        slack = decades(rng, -3, 1) if role == "inactive" else 0.0
        curvature = 0.0 if role == "equal" else rng.choice([0.0, rng.uniform(0.05, 0.5)])
        sign = {"equal": rng.choice([-1, 0, 1]), "active": 1}.get(role, 0)
        self.slope += sign * decades(rng, -2, 1) * normal
        self.rows.append((role, slack, normal, curvature))
        return role != "inactive"

    def straightened(self, y):
        z = y.copy()
        z[-1] += self.bend * y[0] ** 2
        return z

    def gap(self, y):
        """The objective less its minimum, free of the rounding that the level would bring."""
        z = self.straightened(y)
        return self.slope @ z + SHAPES[self.shape](self.matrix @ z).sum()

    def objective(self, y):
        return self.level + self.gap(y)

    def constraint(self, index, y):
        (_, slack, normal, curvature), z = self.rows[index], self.straightened(y)
        return slack + normal @ z - curvature * (z @ z)

    def violation(self, y):
        values = np.array([self.constraint(index, y) for index in range(len(self.rows))])
        equal = np.array([role == "equal" for role, *_ in self.rows], bool)
        return np.r_[0.0, -values, values[equal], self.lower - y, y - self.upper].max()


class Stated:
    """The problem as the solver gets it, in x = origin + units * y."""

    def __init__(self, rng, planted):
        self.planted, n = planted, planted.n
        reach = rng.choice([0, DECADES // 2, DECADES])
        self.units = decades(rng, -reach, reach, n)
        self.f_unit, *self.row_units = decades(rng, -reach, reach, 1 + len(planted.rows))
        self.has_derivatives = rng.random() < 0.5
        if rng.random() < 0.3:
            self.origin = self.units * rng.normal(size=n) * decades(rng, -1, 1)
            start = self.units * rng.normal(size=n) * rng.choice([0.0, 1e-12, 1e-6])
        else:
            self.origin = self.units * rng.normal(size=n) * rng.choice([0.0, 1.0, 1e3, 1e6])
            start = self.origin + self.units * rng.normal(size=n) * decades(rng, -3, 1.5)
        self.bounds = [self.origin + self.units * side for side in (planted.lower, planted.upper)]
        self.start = np.clip(start, *self.bounds)

    def own(self, x):
        return (x - self.origin) / self.units

    def functions(self, function, unit):
        """The complex step is exact to rounding. Trials far out may overflow the model."""

        @np.errstate(all="ignore")
        def fun(x):
            return unit * function(self.own(x))

        @np.errstate(all="ignore")
        def jac(x):
            points = self.own(x) + 1e-40j * np.eye(x.size)
            return 1e40 * unit * np.array([function(y).imag for y in points]) / self.units

        return {"fun": fun, "jac": jac} if self.has_derivatives else {"fun": fun}

    def arguments(self):
        planted = self.planted
        constraints = [
            {"type": "eq" if role == "equal" else "ineq"}
            | self.functions(partial(planted.constraint, index), self.row_units[index])
            for index, (role, *_) in enumerate(planted.rows)
        ]
        rest = {"x0": self.start, "bounds": Bounds(*self.bounds), "constraints": constraints}
        return self.functions(planted.objective, self.f_unit) | rest

    def misleading(self, rng, advice):
        """The error is one factor for all variables, or another for each."""
        error = decades(rng, -DECADES, DECADES, rng.choice([1, self.planted.n]))
        return {
            "none": {},
            "scale": {"scale": error * self.units},
            "hess0": {"hess0": np.diag(error * self.f_unit / self.units**2)},
        }[advice]


class Run(NamedTuple):
    """The figures are in the problem's own units."""

    seed: int
    stated: Stated
    result: OptimizeResult
    gap: float
    accuracy: float
    violation: float

    @property
    def overclaims(self):
        rounding = np.finfo(float).eps * abs(self.result.fun / self.stated.f_unit)
        return self.result.success and not self.gap <= LEEWAY * self.accuracy + rounding

    def __repr__(self):
        return (
            f"seed {self.seed}: {self.result.ifail.name}, gap {self.gap:.1e}, "
            f"accuracy {self.accuracy:.1e}, violation {self.violation:.1e}"
        )


def solve(method, kind, advice, seed, **options):
    rng = np.random.default_rng([zlib.crc32(f"{method} {kind} {advice}".encode()), seed])
    planted = Planted(rng, kind)
    stated = Stated(rng, planted)
    options = stated.misleading(rng, advice) | options
    result = minimize(**stated.arguments(), method=METHODS[method], options=options)
    y, accuracy = stated.own(result.x), result.accuracy / stated.f_unit
    return Run(seed, stated, result, planted.gap(y), accuracy, planted.violation(y))


def assert_none(runs):
    if listed := "\n".join(map(repr, runs)):
        pytest.fail(listed)


@pytest.fixture(
    scope="module", params=list(itertools.product(METHODS, KINDS, ADVICE)), ids="-".join
)
def runs(request):
    return [solve(*request.param, seed) for seed in range(SEEDS)]


def test_a_success_is_as_accurate_as_it_says(runs):
    assert_none(run for run in runs if run.overclaims)


def test_a_success_is_feasible(runs):
    """Outside the feasible set the gap may be negative, which any accuracy would cover."""
    assert_none(run for run in runs if run.result.success and not run.violation <= USEFUL)


def test_the_accuracy_is_infinite_just_where_there_is_no_success(runs):
    assert_none(run for run in runs if run.result.success == (run.accuracy == np.inf))


def test_nearly_all_runs_succeed_with_an_accuracy_that_is_of_use(runs):
    misses = [run for run in runs if not (run.result.success and run.accuracy <= USEFUL)]
    if len(runs) - len(misses) < NEARLY_ALL * len(runs):
        assert_none(misses)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", METHODS)
def test_a_run_that_is_cut_short_claims_no_more_than_it_has(method, kind):
    runs = [solve(method, kind, "none", seed, maxiter=1 + seed % 5) for seed in range(SEEDS)]
    assert {run.accuracy for run in runs if not run.result.success} == {np.inf}
    assert_none(run for run in runs if run.overclaims)


@pytest.mark.parametrize("kind", KINDS)
def test_the_planted_point_is_feasible_and_no_feasible_point_is_lower(kind):
    rng = np.random.default_rng(0)
    for planted in (Planted(rng, kind) for _ in range(SEEDS)):
        assert planted.violation(np.zeros(planted.n)) == planted.gap(np.zeros(planted.n)) == 0
        for y in rng.normal(size=(20, planted.n)) * decades(rng, -6, 1, (20, 1)):
            # No multiplier exceeds 10, so this is an exact penalty. It also covers the equalities.
            penalty = 10 * planted.n * planted.violation(y)
            assert planted.gap(y) + penalty >= 0
