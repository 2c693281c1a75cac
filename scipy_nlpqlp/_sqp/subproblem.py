"""The quadratic subproblem that gives the search direction.

    minimise  d'B d / 2 + grad f'd   subject to  grad g_j'd + g_j  = or >=  0,  and the bounds

is (4) of Schittkowski, "Implementation of a sequential quadratic programming code for parallel
computing". The KKT measure is  |grad f'd| + sum |u_j g_j|,  with the bounds among the g_j.

If the objective is h(r) with kinks, the subproblem has  h(r + J d)  in place of  grad f'd.  Its
solver then chooses the weights w of the terms, and the KKT measure gains  h(r) - w'r.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._base.arrays import TINY, Matrix, Vector, inner, largest
from .._base.codes import IFail, IterationFailed
from .._base.feasibility import violations
from .._base.requests import Problem
from .._base.tall import times
from .._derivatives.points import Point
from .._qp import Program, Solution, solve_qp
from .._qp.indefinite import convexified, solve_indefinite
from .elastic import ElasticProgram
from .iterate import Iterate
from .problem import ScaledProblem
from .step import Step

# With more active constraints than this, NumPy's calls are faster than a loop over them.
MANY_ACTIVE = 25
# A relaxed step with a Hessian is damped if it exceeds the radius by this factor. That is tried so
# many times, each with this multiple of the last damping at least.
RADIUS_OVERRUN, MOST_DAMPINGS, DAMPING_GROWTH = 2.0, 6, 10.0


class SecondOrder(NamedTuple):
    """A Hessian that takes the place of B, and how to make it convex; see `Program`."""

    hessian: Any
    least_curvature: float
    radius: float
    is_provisional: bool = False  # whether to ask again, with the multipliers of the step


class SubproblemSolver(Protocol):
    def __call__(self, program: Program, point: Point, guess: Sequence[int]) -> Solution:
        """Solve the program that was posed at ``point``. ``guess`` is a likely active set.

        An elastic program has further variables after those of x.
        """


def dual_active_set(program: Program, point: Point, guess: Sequence[int]) -> Solution:
    """The solver for a smooth objective: Goldfarb and Idnani's method, on dense matrices."""
    return (solve_qp if program.hessian is None else solve_indefinite)(program, guess)


class Subproblem:
    """Solves one subproblem after another, each from the ``active`` set of the last.

    ``count`` is how many it has solved.
    """

    _dampings = MOST_DAMPINGS

    def __init__(self, problem: ScaledProblem, solver: SubproblemSolver = dual_active_set) -> None:
        self._problem, self._solver = problem, solver
        self.active: list[int] = []
        self.count = 0

    def solve(self, program: Program, point: Point) -> Step | None:
        """None if the linearised constraints are inconsistent, or too much for the solver."""
        self.count += 1
        solution = self._solver(program, point, self.active)
        if solution.error:
            return None
        self.active = solution.active
        return self._step(solution, program, point)

    def solve_relaxed(self, program: Program, point: Point, penalties: Vector) -> Step:
        """The step that weighs the squares of the linearised violations against the objective."""
        if program.hessian is None:
            return self._relaxed_step(program, point, penalties)
        for _ in range(self._dampings):
            step = self._relaxed_step(program, point, penalties)
            if step.length <= RADIUS_OVERRUN * program.radius:
                break
            # The Hessian of the Lagrangian need not hold a step that only serves the constraints.
            cost = float(penalties.dot(violations(program.values, program.n_eq) ** 2))
            gain = 0.5 * cost * (1.0 - step.delta**2) - step.rates.item(0)
            least = max(gain / step.length / step.length, DAMPING_GROWTH * program.least_curvature)
            program = replace(program, least_curvature=least)
        return step

    def _relaxed_step(self, program: Program, point: Point, penalties: Vector) -> Step:
        self.count += 1
        solution = self._solve_elastic(program, point, penalties)
        if solution.error:
            raise qp_failure(solution)
        step = self._step(solution, program, point)
        before = violations(program.values, program.n_eq)
        after = violations(program.values + step.rates[1:], program.n_eq)
        step.delta = math.sqrt(penalties.dot(after**2) / (penalties.dot(before**2) + TINY))
        step.penalties = penalties
        return step

    def _solve_elastic(self, program: Program, point: Point, penalties: Vector) -> Solution:
        if program.hessian is not None:
            program = convexified(program)
        elastic = ElasticProgram(program, penalties, self._problem.rows.linear)
        solution = self._solver(elastic.program, point, elastic.renumbered(self.active))
        if not solution.error:
            solution = elastic.without_slacks(solution)
            self.active = solution.active
        return solution

    def _step(self, solution: Solution, program: Program, point: Point) -> Step:
        if (weights := solution.weights) is None or (form := self._problem.sampler.form) is None:
            return make_step(solution, program, point, self._problem.definition)
        step = make_step(solution, program, point.weighted(weights), self._problem.definition)
        value = float(point.values[0])
        step.kkt += abs(value - float(weights.dot(point.terms)))
        # Since h is convex, this secant is an upper bound on the slope.
        step.rates[0] = form.value(point.terms + point.term_jacobian.dot(step.direction)) - value
        return step


def pose(
    problem: ScaledProblem, iterate: Iterate, factor: Matrix, exact: SecondOrder | None = None
) -> Program:
    """The subproblem at an iterate, where  inverse(B) = factor factor'."""
    point, bounds = iterate.point, problem.definition
    program = Program(
        factor,
        point.jacobian[0],
        point.jacobian[1:],
        point.values[1:],
        problem.rows.n_eq,
        bounds.lower - point.x if bounds.has_lower else bounds.lower,
        bounds.upper - point.x if bounds.has_upper else bounds.upper,
        iterate.x_scale,
        iterate.row_scale[1:],
        problem.differences.constraint_tolerances,
        check_time=problem.settings.check_time,
    )
    if exact is not None:
        program.hessian, program.least_curvature, program.radius = exact[:3]
    return program


def make_step(solution: Solution, program: Program, point: Point, bounds: Problem) -> Step:
    """The step that a solution of the program stands for."""
    direction, multipliers, (m, n) = solution.step, solution.multipliers, program.rows.shape
    rates, target = times(point.jacobian, direction), point.x + direction
    if bounds.has_lower:
        target = np.maximum(target, bounds.lower)
    if bounds.has_upper:
        target = np.minimum(target, bounds.upper)
    kkt, whitened, curvature = abs(rates.item(0)), solution.whitened, solution.curvature
    if len(solution.active) > MANY_ACTIVE:
        active = np.array(solution.active)
        slacks = np.concatenate((program.values, direction, direction))
        kkt += inner(np.abs(multipliers[active]), np.abs(slacks[active]))
        of_bounds = active[active >= m] - m
        target[of_bounds % n] = np.append(bounds.lower, bounds.upper)[of_bounds]
    else:
        for j in solution.active:
            if j < m:
                kkt += abs(multipliers.item(j) * program.values.item(j))
            else:
                variable = (j - m) % n
                kkt += abs(multipliers.item(j) * direction.item(variable))
                target[variable] = (bounds.lower if j < m + n else bounds.upper)[variable]
    return Step(
        direction,
        target,
        whitened,
        multipliers[:m],
        multipliers[m:],
        rates,
        largest(abs(direction / program.x_scale)),
        inner(whitened, whitened) if curvature is None else curvature,
        kkt,
        bool(solution.active),
        solution.weights,
        solution.is_held_back,
        solution.is_concave,
    )


def qp_failure(solution: Solution) -> IterationFailed:
    """As in NLPQLP, the stop code is 10 plus the error of the QP solver."""
    return IterationFailed(IFail(10 + solution.error))
