"""The state of a feasible run: that of ``_sqp``, with the parts of FSQP in it."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

from scipy.linalg.lapack import dgesv

from .._arrays import Vector
from .._codes import IFail, Setback
from .._sqp.hessian import Hessian
from .._sqp.history import History
from .._sqp.line import Line
from .._sqp.requests import Asking, Point, Problem
from .._sqp.sampler import Sample
from .._sqp.scaling import Scaling
from .._sqp.secant import Learner
from .._sqp.settings import Settings
from .._sqp.state import GRADIENT_ERRORS, LOOSEST_TOLERANCE, State
from .folding import FoldedIterate, folded, weights_of
from .noise import InnerNoise
from .penalty import Penalty, Pricer
from .sampler import FeasibleSampler, FoldedAccuracy
from .subproblem import FeasibleSubproblem
from .tilting import Tilter

# Finds a feasible point near x, given the sizes and whether the feasible set has no inside.
Restore: TypeAlias = Callable[[Vector, Vector, bool], Asking[Sample | None]]


class ArcLearner(Learner):
    """Learns from the chord of the arc, and from the objective rows as d0 has weighted them."""

    def learn(self, line: Line, alpha: float, new: Point, errors: Vector | None) -> None:
        old, weights = folded(line.point), weights_of(line.step)
        *_, whitened, is_singular = dgesv(self._hessian.factor, (new.x - old.x) / alpha)
        if is_singular:
            raise Setback(IFail.HESSIAN_UNDERFLOW)
        chord = replace(
            line, point=old.weighted(weights), step=replace(line.step, whitened=whitened)
        )
        super().learn(chord, alpha, folded(new).weighted(weights), errors)
        if old.n_obj > 1:
            self.forget()  # A step that waits for the next would be weighted otherwise.


class FeasibleState(State):
    """``lowest`` is a value below which the objective need not go, or None."""

    sampler: FeasibleSampler
    director: Pricer
    merit: Penalty
    restore: Restore | None = None

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        sampler: FeasibleSampler,
        accuracy: FoldedAccuracy,
        scaling: Scaling,
        history: History,
        start: Point,
        lowest: float | None,
    ) -> None:
        self._lowest, self._penalty = lowest, Penalty(sampler.rows)
        super().__init__(problem, settings, sampler, accuracy, scaling, history, start)
        self.merit = self._penalty
        self.tilter = Tilter(problem, sampler.rows, self.director, self.merit)

    def _assemble(self) -> None:
        problem, settings = self.problem, self.settings
        self.noise = InnerNoise(problem, self.sampler, settings.noise)
        subproblem = FeasibleSubproblem(problem, self.sampler.rows, self._lowest)
        self.director = Pricer(subproblem, self._penalty)
        self.hessian = Hessian(settings.sizing)
        self.learner = ArcLearner(self.hessian, settings)

    def review_accuracy(self) -> None:
        super().review_accuracy()
        tolerance = min(GRADIENT_ERRORS * self.accuracy.of_rows()[0], LOOSEST_TOLERANCE)
        self.director.subproblem.objective_tolerance = max(tolerance, self.settings.qp_tol)

    def measure(self, point: Point) -> FoldedIterate:
        return FoldedIterate(point, self.scaling.size, self.n_eq, self.noise)
