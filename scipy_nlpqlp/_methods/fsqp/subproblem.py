"""The quadratic program that gives the SQP direction d0, and the corrections of a step.

With the sides s_j = sign(h_j) and the penalties p_j of the nonlinear equalities, it is

    minimise    d'B d / 2 + max_i (f_i + grad f_i'd) + sum p_j s_j grad h_j'd
    subject to  g_j + grad g_j'd >= 0,   s_j (h_j + grad h_j'd) >= 0,

the linear equalities and the bounds: QP(x, H, p) of Zhou and Tits, "User's Guide for FSQP Version
3.0c". It always has a solution, since d = 0 is feasible. Once the penalties exceed the multipliers,
that is the solution with  h_j + grad h_j'd = 0  and no penalty, which is the *plain* program.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._base.arrays import Matrix, Vector
from ..._derivatives.points import Point
from ..._qp import Program, Solution, solve_qp
from ..._qp.epigraph import MinimaxSolver, solve_epigraph
from ..._sqp.problem import ScaledProblem
from ..._sqp.step import Step
from ..._sqp.subproblem import make_step, qp_failure


@dataclass(frozen=True, slots=True)
class Linearisation:
    """The problem linearised at a point.

    ``term_shifts`` are to be added to the terms of the objective. ``signed_penalties`` are p_j s_j,
    or None in the plain program.
    """

    point: Point
    program: Program
    term_shifts: Vector | float = 0.0
    signed_penalties: Vector | None = None

    @classmethod
    def at(cls, point: Point, program: Program) -> "Linearisation":
        # What a feasible point lacks of an inequality is rounding, and is not to be made up for.
        values, n_eq = np.maximum(program.values, 0.0), program.n_eq
        values[:n_eq] = program.values[:n_eq]
        return cls(point, replace(program, values=values))

    @property
    def gaps(self) -> Vector:
        """The terms less the largest."""
        gaps: Vector = self.point.terms - self.point.values[0] + self.term_shifts
        return gaps

    def shifted(self, constraints: Vector, terms: Vector | float = 0.0) -> "Linearisation":
        """The same with these amounts added to the values."""
        program = replace(self.program, values=self.program.values + constraints)
        return replace(self, program=program, term_shifts=self.term_shifts + terms)


class FeasibleSubproblem:
    """``count`` is how many programs it has solved. Other objectives than the largest term override
    the methods that look at the terms.
    """

    # Whether the largest of the `pieces` is all of the linearised objective.
    has_all_pieces = True

    def __init__(self, problem: ScaledProblem) -> None:
        self._problem = problem
        # The plain and the penalised program order their rows differently, so each has a guess.
        self._guesses: dict[bool, list[int]] = {}
        self._minimax = MinimaxSolver()
        self._tilt_guess: list[int] = []
        self.count = 0

    def objective_change(self, model: Linearisation, direction: Vector) -> float:
        """The change of the largest linearised term over a step."""
        return float((model.gaps + model.point.term_jacobian.dot(direction)).max())

    def pieces(self, model: Linearisation, step: Step, anchor: Vector) -> tuple[Matrix, Vector]:
        """The gradients of the objective's linear pieces, and their rise over it at ``anchor``."""
        gradients = model.point.term_jacobian
        return gradients, model.gaps + gradients.dot(anchor)

    def term_shifts(self, remainders: Vector, weights: Vector) -> Vector:
        """What a correction adds to the terms. A shift that they all share would change nothing."""
        shifts: Vector = remainders - weights.dot(remainders)
        return shifts

    def _shortfall(self, model: Linearisation, weights: Vector) -> float:
        """By how much the weighted terms are below the objective."""
        return -float(weights.dot(model.gaps))

    @property
    def active(self) -> list[int]:
        """The constraints and bounds that were active in the last plain program."""
        return self._guesses.get(True, [])

    def solve(self, model: Linearisation) -> Step:
        """Raises IterationFailed if the program has no solution, or is too much for the solver."""
        self.count += 1
        program, point = model.program, model.point
        if model.signed_penalties is None:
            solution = self._solve(model, program, np.zeros(point.x.size))
        else:
            solution = self._solve_penalised(model, model.signed_penalties)
        if solution.error:
            raise qp_failure(solution)
        step = make_step(solution, program, point, self._problem.definition)
        if (weights := step.weights) is not None:
            slope = weights.dot(point.term_jacobian).dot(step.direction)
            step.kkt += float(abs(slope) + self._shortfall(model, weights) - abs(step.rates[0]))
            step.kkt = max(step.kkt, abs(slope))
            step.rates[0] = self.objective_change(model, step.direction)
        return step

    def solve_tilt(self, program: Program, lifts: Vector, expected: float) -> Solution:
        """Solve the program for d1, which `tilting` poses."""
        self.count += 1
        solution, _ = solve_epigraph(program, lifts, expected, self._tilt_guess)
        self._tilt_guess = solution.active
        return solution

    def _solve_penalised(self, model: Linearisation, penalties: Vector) -> Solution:
        """Turns the nonlinear equalities into inequalities, which must follow the linear ones."""
        program, n_eq = model.program, model.program.n_eq
        linear = self._problem.rows.linear[:n_eq]
        order = np.arange(program.values.size)
        order[:n_eq] = np.argsort(~linear, kind="stable")
        sides = np.ones(order.size)
        sides[:n_eq] = np.where(penalties < 0, -1.0, 1.0)
        one_sided = replace(
            program,
            rows=(sides[:, None] * program.rows)[order],
            values=(sides * program.values)[order],
            n_eq=int(np.count_nonzero(linear)),
            row_scale=program.row_scale[order],
            tolerance=program.tolerance[order],
        )
        solution = self._solve(model, one_sided, penalties.dot(program.rows[:n_eq]))
        if solution.error:
            return solution
        multipliers = solution.multipliers
        multipliers[order] = sides[order] * multipliers[: order.size]
        multipliers[:n_eq] -= penalties
        solution.active = np.flatnonzero(multipliers).tolist()
        return solution

    def _solve(self, model: Linearisation, program: Program, of_penalties: Vector) -> Solution:
        """The solution, with ``of_penalties`` added to the objective's gradient."""
        is_plain = model.signed_penalties is None
        solution = self._solve_terms(model, program, of_penalties, self._guesses.get(is_plain, []))
        self._guesses[is_plain] = [] if solution.error else solution.active
        return solution

    def _solve_terms(
        self, model: Linearisation, program: Program, of_penalties: Vector, guess: list[int]
    ) -> Solution:
        if model.point.weights.size == 1:
            return solve_qp(replace(program, gradient=program.gradient + of_penalties), guess)
        gaps, slopes = model.gaps, model.point.term_jacobian + of_penalties
        tolerance = self._problem.differences.objective_tolerance
        return self._minimax(program, gaps, slopes, guess, tolerance)
