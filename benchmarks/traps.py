"""Seeded families of small problems on which a solver may misjudge where it has stopped.

All local minima of a problem have one value, which is known by construction. So a point that is
clearly above that value is no solution. The functions take complex x, for exact derivatives.
"""

import zlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from .problem import Function, Problem

ROUND_OFF = 1e-12
# Its square is lost in rounding even beside a variable of round-off size.
IMAGINARY_STEP = 1e-40


class Trap(NamedTuple):
    """``answer`` is a minimiser, or None if there is none."""

    problem: Problem
    answer: np.ndarray | None
    derivatives: bool = False


def complex_step(values: Function) -> Function:
    def jacobian(x: np.ndarray) -> np.ndarray:
        moved = [values(point).imag for point in x + 1j * IMAGINARY_STEP * np.eye(x.size)]
        return np.column_stack(moved) / IMAGINARY_STEP

    return jacobian


def trap(
    rows: Callable[[np.ndarray], Any],
    start: np.ndarray,
    answer: np.ndarray | None,
    minimum: float = 0.0,
    lower: float = -np.inf,
    n_eq: int = 0,
) -> Trap:
    """``rows`` gives the objective, alone or followed by the constraints."""

    def values(x: np.ndarray) -> np.ndarray:
        return np.atleast_1d(rows(x))

    bounds = np.full(start.size, lower), np.full(start.size, np.inf)
    known = () if answer is None else (minimum,)
    return Trap(Problem(values, complex_step(values), start, *bounds, n_eq, known), answer)


def mixing(rng: Generator, n: int) -> np.ndarray:
    """A matrix that couples the variables, with singular values from 1 to 3."""
    return rng.uniform(1, 3, (n, 1)) * np.linalg.qr(rng.normal(size=(n, n)))[0]


def squares(residuals: np.ndarray) -> Any:
    return residuals @ residuals


def tiny_start(rng: Generator) -> Trap:
    """A step in proportion to the start changes nothing, and no bound hints at a size."""
    n = rng.integers(1, 5)
    answer, matrix = 10 ** rng.uniform(-1, 3, n), mixing(rng, n)
    start = ROUND_OFF * rng.uniform(0.5, 2, n)
    return trap(lambda x: [squares(matrix @ (x / answer - 1)), *x], start, answer)


def hilltop(rng: Generator) -> Trap:
    """The first variable starts on its bound, where the slope is 0 and the curvature negative."""
    n = rng.integers(1, 5)
    answer, weights = 10 ** rng.uniform(-1, 1, (2, n))
    start = answer * np.r_[0.0, rng.uniform(0.2, 2, n - 1)]
    return trap(lambda x: weights @ ((x / answer) ** 2 - 1) ** 2, start, answer, lower=0.0)


def saddle(rng: Generator) -> Trap:
    """Two numbers are sought by their sum and product. No gradient parts them once they agree."""
    answer = rng.uniform(0.5, 2) + np.array([0.0, rng.uniform(1.5, 4)])

    def misfit(x: np.ndarray) -> Any:
        return (x.sum() - answer.sum()) ** 2 + (x.prod() - answer.prod()) ** 2

    return trap(misfit, np.full(2, rng.uniform(0.5, 5)), answer)


def wrong_gradient(rng: Generator) -> Trap:
    """One entry has the wrong sign, is doubled, is left out, or has a term too many."""
    n = rng.integers(2, 5)
    answer, matrix, entry = rng.uniform(-3, 3, n), mixing(rng, n), rng.integers(n)
    factor, term = rng.choice([(-1, 0), (2, 0), (0, 0), (1, 2)])
    right = trap(lambda x: squares(matrix @ (x - answer)), rng.uniform(-3, 3, n), answer).problem

    def jacobian(x: np.ndarray) -> np.ndarray:
        rows = right.jacobian(x)
        rows[0, entry] = factor * rows[0, entry] + term
        return rows

    return Trap(replace(right, jacobian=jacobian), answer, derivatives=True)


def calendar_fit(rng: Generator) -> Trap:
    """The scatter is orthogonal to all polynomials of the degree, so it is what the fit leaves."""
    years, degree = rng.integers(1950, 2000) + np.arange(25.0), rng.integers(2, 4)
    trend = np.polynomial.Chebyshev(rng.uniform(1, 3, degree + 1), domain=years[[0, -1]])
    basis = np.linalg.qr(np.vander(years - years.mean(), degree + 1))[0]
    scatter = rng.normal(0, 0.2, years.size)
    scatter -= basis @ (basis.T @ scatter)
    powers, data = np.vander(years, degree + 1, increasing=True), trend(years) + scatter
    answer = trend.convert(kind=np.polynomial.Polynomial).coef
    return trap(lambda x: squares(powers @ x - data), 0 * answer, answer, squares(scatter))


def steep_valley(rng: Generator) -> Trap:
    """The floor is a parabola, and its slope is tiny beside that of the walls."""
    steepness, end = 10 ** rng.uniform(4, 12), rng.uniform(0.5, 2)

    def height(x: np.ndarray) -> Any:
        return (x[0] - end) ** 2 + steepness * (x[1] - x[0] ** 2) ** 2

    return trap(height, rng.uniform([-2, -1], [0, 3]), np.array([end, end**2]))


def prefactor(rng: Generator) -> Trap:
    """A decay is fitted from an amplitude of 1, at which the misfit hardly responds to anything."""
    amplitude, rate = answer = np.array([10 ** rng.uniform(4, 14), rng.uniform(0.5, 2)])
    times = np.linspace(0, 3, 10)
    data = np.exp(-rate * times)
    start = np.array([1.0, rng.uniform(0.5, 2)])
    return trap(lambda x: squares(x[0] / amplitude * np.exp(-x[1] * times) - data), start, answer)


def sum_of_magnitudes(rng: Generator) -> Trap:
    n = rng.integers(2, 4)
    answer, matrix = rng.uniform(-3, 3, n), 10 ** rng.uniform(0, 2, (n, 1)) * mixing(rng, n)

    def total(x: np.ndarray) -> Any:
        terms = matrix @ (x - answer)
        return np.sign(terms.real) @ terms

    return trap(total, rng.uniform(-3, 3, n), answer)


def maximum(rng: Generator) -> Trap:
    """The pieces are convex and meet at the answer, where their slopes sum to 0."""
    n = rng.integers(2, 4)
    answer, slopes = rng.uniform(-3, 3, n), rng.normal(0, 5, (rng.integers(2, n + 2), n))
    slopes -= slopes.mean(axis=0)

    def largest(x: np.ndarray) -> Any:
        pieces = slopes @ (x - answer) + squares(x - answer)
        return pieces[pieces.real.argmax()]

    return trap(largest, rng.uniform(-3, 3, n), answer)


def entropy(rng: Generator) -> Trap:
    """The divergence from a distribution with rare states. It starts with all mass in one state."""
    n = rng.integers(3, 6)
    answer = rng.permutation(np.r_[1.0, rng.uniform(0.1, 1), 10 ** rng.uniform(-9, -2, n - 2)])
    answer /= answer.sum()
    start = np.r_[1.0, np.full(n - 1, ROUND_OFF)]

    def rows(x: np.ndarray) -> list[Any]:
        return [x @ np.log(x / answer), x.sum() - 1]

    return trap(rows, start, answer, lower=ROUND_OFF, n_eq=1)


def unbounded(rng: Generator) -> Trap:
    """The objective falls without end, at a steady or a fading rate, along a line or a parabola."""
    rate, bend = 10 ** rng.uniform(-3, 1), rng.uniform(0.5, 2)
    forms = [
        lambda x: (x[1] - bend) ** 2 - rate * x[0],
        lambda x: (x[1] - bend) ** 2 - rate * np.log(1 + x[0]),
        lambda x: (x[1] - bend * x[0]) ** 2 - rate * np.sqrt(1 + x[0]),
        lambda x: [-rate * x[0], x[1] - bend * x[0] ** 2],
    ]
    return trap(forms[rng.integers(len(forms))], rng.uniform(0.5, 3, 2), None, lower=0.0)


FAMILIES = {
    "Start of round-off size": tiny_start,
    "Hilltop on a bound": hilltop,
    "Saddle": saddle,
    "Wrong gradient": wrong_gradient,
    "Fit over calendar years": calendar_fit,
    "Steep valley": steep_valley,
    "Large prefactor": prefactor,
    "Sum of magnitudes": sum_of_magnitudes,
    "Maximum": maximum,
    "Entropy": entropy,
    "Unbounded": unbounded,
}


def raised(problem: Problem, height: float) -> Problem:
    def values(x: np.ndarray) -> np.ndarray:
        rows = problem.values(x)
        rows[0] += height
        return rows

    return replace(problem, values=values, known=tuple(value + height for value in problem.known))


def load(family: str, seed: int) -> Trap:
    """Odd seeds have derivatives. Every second pair adds 1, since a minimum of 0 is special."""
    rng = np.random.default_rng([zlib.crc32(family.encode()), seed])
    problem, answer, derivatives = FAMILIES[family](rng)
    return Trap(raised(problem, seed // 2 % 2), answer, derivatives or seed % 2 == 1)
