"""Problems with known answers, and a check of optimality that shares no code with the solver.

The numbered problems are those of Hock and Schittkowski, "Test examples for nonlinear programming
codes". All functions take complex arguments, so the complex step gives their exact derivatives.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy import cos, exp, inf, log, pi, sin, sqrt
from scipy.optimize import Bounds, minimize

from scipy_nlpqlp import nlpqlp


def derivative(function):
    """The exact gradient or Jacobian of an analytic function."""

    def derive(x):
        return np.array([np.imag(function(z)) for z in x + 1e-40j * np.eye(len(x))]).T * 1e40

    return derive


@dataclass(frozen=True)
class Problem:
    """``best`` is the least ``fun`` subject to ``eq = 0``, ``ineq >= 0`` and the bounds."""

    fun: Callable
    start: object
    best: float = np.nan
    eq: Callable | None = None
    ineq: Callable | None = None
    lower: object = -inf
    upper: object = inf

    @property
    def box(self):
        return [np.full(len(self.start), side, float) for side in (self.lower, self.upper)]

    def solve(self, exact=False, callback=None, **options):
        """Run the solver, with exact derivatives or with none."""
        constraints = [
            {"type": kind, "fun": rows, **({"jac": derivative(rows)} if exact else {})}
            for kind, rows in (("eq", self.eq), ("ineq", self.ineq))
            if rows
        ]
        return minimize(
            self.fun,
            np.array(self.start, float),
            method=nlpqlp,
            jac=derivative(self.fun) if exact else None,
            bounds=Bounds(*self.box),
            constraints=constraints,
            callback=callback,
            options=options,
        )

    def in_units(self, f=1.0, x=1.0, g=1.0, offset=0.0):
        """The same problem with the objective, the variables and the constraints multiplied."""
        x = np.resize(x, len(self.start))
        return replace(
            self,
            fun=lambda y: f * self.fun(y / x) + offset,
            eq=self.eq and (lambda y: g * np.array(self.eq(y / x))),
            ineq=self.ineq and (lambda y: g * np.array(self.ineq(y / x))),
            start=x * self.start,
            lower=x * self.lower,
            upper=x * self.upper,
            best=f * self.best + offset,
        )

    def violation(self, x):
        lower, upper = self.box
        eq = np.abs(self.eq(x)) if self.eq else 0.0
        ineq = -np.array(self.ineq(x)) if self.ineq else 0.0
        return np.hstack([0.0, eq, ineq, lower - x, x - upper]).max()


def assert_kkt(problem, result):
    """The result's point and multipliers meet the first-order conditions."""
    x, (lower, upper) = result.x, problem.box
    parts = [rows for rows in (problem.eq, problem.ineq) if rows]
    values = np.hstack([[], *(rows(x) for rows in parts)])
    jacobian = np.vstack([np.empty((0, x.size)), *(derivative(rows)(x) for rows in parts)])
    n_eq = np.size(problem.eq(x)) if problem.eq else 0
    u, below, above = result.multipliers, result.lower_multipliers, result.upper_multipliers
    gradient, size = derivative(problem.fun)(x), np.maximum(np.abs(x), 1.0)
    scale = max(1.0, abs(problem.fun(x)), np.abs(gradient * size).max())

    assert np.all((lower <= x) & (x <= upper))
    assert problem.violation(x) <= 1e-6
    assert np.hstack([u[n_eq:], below, above]).min() >= 0
    residual = gradient - u @ jacobian - below + above
    # Where the optimal value is 0, only the start tells what a small gradient is.
    fall = abs(problem.fun(np.clip(problem.start, lower, upper)) - result.fun)
    assert np.abs(residual * size).max() <= max(1e-3 * scale, 1e-4 * fall)
    gaps = np.hstack([values, x - lower, upper - x])
    weights = np.hstack([u, below, above])
    assert np.abs(weights[weights != 0] * gaps[weights != 0]).sum() <= 1e-6 * scale


def assert_solved(problem, result, tol=1e-6):
    """Success at a feasible point with the known value."""
    assert result.success, result.message
    assert problem.violation(result.x) <= 1e-6
    assert abs(result.fun - problem.best) <= tol * max(1.0, abs(problem.best))


def planted(seed):
    """A random strictly convex problem built around a KKT point: the problem, and that point."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 9))
    n_eq, m = int(rng.integers(0, n // 2 + 1)), int(rng.integers(1, 2 * n))
    best = rng.normal(size=n)
    root, tilt = rng.normal(size=(n, n)), 0.3 * rng.normal(size=n)
    planes, normals = rng.normal(size=(n_eq, n)), rng.normal(size=(m, n))
    # All inequalities open towards one direction within the planes, so there is an interior.
    inward = rng.normal(size=n)
    inward -= np.linalg.pinv(planes) @ (planes @ inward)
    normals *= np.sign(normals @ inward)[:, None]
    bends = rng.uniform(0, 0.5, m) * (rng.random(m) < 0.6)
    binds, pinned = rng.random(m) < 0.4, rng.random(n) < 0.25
    room = np.where(binds, 0.0, rng.uniform(0.1, 2, m))
    slope = (
        rng.normal(size=n_eq) @ planes
        + (binds * rng.uniform(0.2, 2, m)) @ normals
        + pinned * np.sign(inward) * rng.uniform(0.2, 2, n)
    )

    def fun(x):
        d = x - best
        return 1 + slope @ d + 0.5 * (np.sum((root @ d) ** 2) + d @ d) + exp(tilt @ d) - tilt @ d

    problem = Problem(
        fun,
        best + 2 * rng.normal(size=n),
        2.0,
        eq=(lambda x: planes @ (x - best)) if n_eq else None,
        ineq=lambda x: room + normals @ (x - best) - bends * np.sum((x - best) ** 2),
        lower=np.where(pinned & (inward > 0), best, -inf),
        upper=np.where(pinned & (inward < 0), best, best + 5),
    )
    return problem, best


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def _wood(x):
    return (
        rosenbrock(x)
        + 90 * (x[3] - x[2] ** 2) ** 2
        + (1 - x[2]) ** 2
        + 10.1 * ((x[1] - 1) ** 2 + (x[3] - 1) ** 2)
        + 19.8 * (x[1] - 1) * (x[3] - 1)
    )


def _hs100(x):
    a, b, c, d, e, f, g = x
    first = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6
    return first + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g


def _hs100_limits(x):
    a, b, c, d, e, f, g = x
    return [
        127 - 2 * a**2 - 3 * b**4 - c - 4 * d**2 - 5 * e,
        282 - 7 * a - 3 * b - 10 * c**2 - d + e,
        196 - 23 * a - b**2 - 6 * f**2 + 8 * g,
        -4 * a**2 - b**2 + 3 * a * b - 2 * c**2 - 5 * f + 11 * g,
    ]


def _hs106_limits(x):
    a, b, c, d, e, f, g, h = x
    return [
        1 - 0.0025 * (d + f),
        1 - 0.0025 * (e + g - d),
        1 - 0.01 * (h - e),
        a * f - 833.33252 * d - 100 * a + 83333.333,
        b * g - 1250 * e - b * d + 1250 * d,
        c * h - 1250000 - c * e + 2500 * e,
    ]


POST_OFFICE = Problem(
    lambda x: -x[0] * x[1] * x[2],
    [10, 10, 10],
    -3456.0,
    ineq=lambda x: [x[0] + 2 * x[1] + 2 * x[2], 72 - x[0] - 2 * x[1] - 2 * x[2]],
    lower=0,
    upper=100,
)

PUBLISHED = {
    "hs1": Problem(rosenbrock, [-2, 1], 0.0, lower=[-inf, -1.5]),
    "hs5": Problem(
        lambda x: sin(x[0] + x[1]) + (x[0] - x[1]) ** 2 - 1.5 * x[0] + 2.5 * x[1] + 1,
        [0, 0],
        -sqrt(3) / 2 - pi / 3,
        lower=[-1.5, -3],
        upper=[4, 3],
    ),
    "hs6": Problem(lambda x: (1 - x[0]) ** 2, [-1.2, 1], 0.0, eq=lambda x: 10 * (x[1] - x[0] ** 2)),
    "hs7": Problem(
        lambda x: log(1 + x[0] ** 2) - x[1],
        [2, 2],
        -sqrt(3),
        eq=lambda x: (1 + x[0] ** 2) ** 2 + x[1] ** 2 - 4,
    ),
    "hs9": Problem(
        lambda x: sin(pi * x[0] / 12) * cos(pi * x[1] / 16),
        [0, 0],
        -0.5,
        eq=lambda x: 4 * x[0] - 3 * x[1],
    ),
    "hs10": Problem(
        lambda x: x[0] - x[1],
        [-10, 10],
        -1.0,
        ineq=lambda x: 1 - 3 * x[0] ** 2 + 2 * x[0] * x[1] - x[1] ** 2,
    ),
    "hs14": Problem(
        lambda x: (x[0] - 2) ** 2 + (x[1] - 1) ** 2,
        [2, 2],
        9 - 2.875 * sqrt(7),
        eq=lambda x: x[0] - 2 * x[1] + 1,
        ineq=lambda x: 1 - x[0] ** 2 / 4 - x[1] ** 2,
    ),
    "hs21": Problem(
        lambda x: 0.01 * x[0] ** 2 + x[1] ** 2 - 100,
        [-1, -1],
        -99.96,
        ineq=lambda x: 10 * x[0] - x[1] - 10,
        lower=[2, -50],
        upper=50,
    ),
    "hs35": Problem(
        lambda x: 9 - x @ [8, 6, 4] + x @ [[2, 1, 1], [1, 2, 0], [1, 0, 1]] @ x,
        [0.5, 0.5, 0.5],
        1 / 9,
        ineq=lambda x: 3 - x[0] - x[1] - 2 * x[2],
        lower=0,
    ),
    "hs38": Problem(_wood, [-3, -1, -3, -1], 0.0, lower=-10, upper=10),
    "hs39": Problem(
        lambda x: -x[0],
        [2, 2, 2, 2],
        -1.0,
        eq=lambda x: [x[1] - x[0] ** 3 - x[2] ** 2, x[0] ** 2 - x[1] - x[3] ** 2],
    ),
    "hs43": Problem(
        lambda x: x**2 @ [1, 1, 2, 1] + x @ [-5, -5, -21, 7],
        [0, 0, 0, 0],
        -44.0,
        ineq=lambda x: [
            8 - x @ x - x @ [1, -1, 1, -1],
            10 - x**2 @ [1, 2, 1, 2] + x[0] + x[3],
            5 - x**2 @ [2, 1, 1, 0] - x @ [2, -1, 0, -1],
        ],
    ),
    "hs65": Problem(
        lambda x: (x[0] - x[1]) ** 2 + (x[0] + x[1] - 10) ** 2 / 9 + (x[2] - 5) ** 2,
        [-5, 5, 0],
        0.9535288567,
        ineq=lambda x: 48 - x @ x,
        lower=[-4.5, -4.5, -5],
        upper=[4.5, 4.5, 5],
    ),
    "hs71": Problem(
        lambda x: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2],
        [1, 5, 5, 1],
        17.0140173,
        eq=lambda x: x @ x - 40,
        ineq=lambda x: np.prod(x) - 25,
        lower=1,
        upper=5,
    ),
    "hs78": Problem(
        np.prod,
        [-2, 1.5, 2, -1, -1],
        -2.91970041,
        eq=lambda x: [x @ x - 10, x[1] * x[2] - 5 * x[3] * x[4], x[0] ** 3 + x[1] ** 3 + 1],
    ),
    "hs100": Problem(_hs100, [1, 2, 0, 4, 0, 1, 1], 680.6300573, ineq=_hs100_limits),
    # The book prints 7049.330923, which later solvers have improved on.
    "hs106": Problem(
        lambda x: x[0] + x[1] + x[2],
        [5000, 5000, 5000, 200, 350, 150, 225, 425],
        7049.24802,
        ineq=_hs106_limits,
        lower=[100, 1000, 1000, 10, 10, 10, 10, 10],
        upper=[1e4, 1e4, 1e4, 1e3, 1e3, 1e3, 1e3, 1e3],
    ),
}
