"""Fits in the 2-norm and the 1-norm by FSQP: its search, with the models of `composite`."""

from dataclasses import replace

from .._base.arrays import Matrix, Vector
from .._base.objective_forms import SumOfMagnitudes, SumOfSquares
from .._qp import Program, Solution, solve_qp
from .._sqp.objective_scale import ObjectiveScale
from .._sqp.run import Start
from .._sqp.step import Step
from .composite.levenberg_marquardt import LevenbergMarquardt
from .composite.magnitudes import solve_magnitudes
from .composite.termination import LeastSquaresTermination
from .composite.trust_region import TrustRegion
from .fsqp.objective import ObjectiveParts, quasi_newton_parts
from .fsqp.subproblem import FeasibleSubproblem, Linearisation


class FeasibleSquares:
    form = SumOfSquares()

    def parts(self, start: Start, is_monotone: bool) -> ObjectiveParts:
        problem, subproblem = start.problem, _SquaresSubproblem(start.problem)
        if not is_monotone:
            # That search cuts many steps at a curved boundary, and a trust region would collapse.
            return quasi_newton_parts(start, subproblem)
        objective = ObjectiveScale(start.iterate, start.problem)
        hessian = LevenbergMarquardt(problem, subproblem, TrustRegion(start.iterate.x_scale.size))
        termination = LeastSquaresTermination(problem, objective, start.iterate, hessian.holds_back)
        return ObjectiveParts(subproblem, hessian, termination)


class FeasibleMagnitudes:
    form = SumOfMagnitudes()

    def parts(self, start: Start, is_monotone: bool) -> ObjectiveParts:
        return quasi_newton_parts(start, _MagnitudesSubproblem(start.problem))


class _SquaresSubproblem(FeasibleSubproblem):
    """A sum of squares is smooth, so the subproblem needs only its gradient."""

    def objective_change(self, model: Linearisation, direction: Vector) -> float:
        return float(model.point.jacobian[0].dot(direction))

    def pieces(self, model: Linearisation, step: Step, anchor: Vector) -> tuple[Matrix, Vector]:
        gradient = model.point.jacobian[:1]
        return gradient, gradient.dot(anchor)

    def _solve_terms(
        self, model: Linearisation, program: Program, of_penalties: Vector, guess: list[int]
    ) -> Solution:
        return solve_qp(replace(program, gradient=program.gradient + of_penalties), guess)


class _MagnitudesSubproblem(FeasibleSubproblem):
    """The 1-norm has a piece for each choice of signs. The tilt sees only the one that d0 is on."""

    has_all_pieces = False

    def objective_change(self, model: Linearisation, direction: Vector) -> float:
        reached = _terms(model) + model.point.term_jacobian.dot(direction)
        return FeasibleMagnitudes.form.value(reached) - float(model.point.values[0])

    def pieces(self, model: Linearisation, step: Step, anchor: Vector) -> tuple[Matrix, Vector]:
        assert step.weights is not None
        gradient = step.weights[None].dot(model.point.term_jacobian)
        return gradient, gradient.dot(anchor) - self._shortfall(model, step.weights)

    def term_shifts(self, remainders: Vector, weights: Vector) -> Vector:
        return remainders

    def _shortfall(self, model: Linearisation, weights: Vector) -> float:
        terms = _terms(model)
        return FeasibleMagnitudes.form.value(terms) - float(weights.dot(terms))

    def _solve_terms(
        self, model: Linearisation, program: Program, of_penalties: Vector, guess: list[int]
    ) -> Solution:
        slopes = model.point.term_jacobian
        return solve_magnitudes(program, _terms(model), slopes, guess, of_penalties)


def _terms(model: Linearisation) -> Vector:
    return model.point.terms + model.term_shifts
