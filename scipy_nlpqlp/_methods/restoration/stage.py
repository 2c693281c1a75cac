"""One run of the ordinary loop on an elastic problem, with a fixed choice of slacks."""

from collections.abc import Callable, Generator
from dataclasses import replace

import numpy as np

from ..._analysis.conflict import Balance
from ..._base.arrays import TINY, Mask, Matrix, Vector, largest
from ..._base.codes import Certificate, IFail
from ..._base.requests import Answer, Asking, Problem, Request
from ..._base.settings import Settings
from ..._base.tall import as_sparse, peaks, stand_in
from ..._certify.certifier import certify_fixed_point
from ..._certify.infeasibility import certify_by_duality
from ..._derivatives.calibration import DEFAULT_SCALE
from ..._derivatives.points import Point
from ..._derivatives.sampler import Sampler
from ..._safeguards.scales import UndersizedScales
from ..._sqp.history import Record
from ..._sqp.iterate import Iterate
from ..._sqp.parts import Parts
from ..._sqp.problem import ScaledProblem
from ..._sqp.run import Run, Start
from ..._sqp.safeguard import Change, Judge, Proposal, Situation
from ..smooth import assemble_smooth
from .curvature import DiagonalCurvature
from .elastic_problem import ElasticProblem
from .model import ConstraintModel, Visit

# The certifier's probes keep within this multiple of each scale, or of the default scale.
PROBE_REACH = 3.0
# A variable is exempt if it changes things by less than this share of their size over its scale.
FAINT_EFFECT = 1e-4
# Models often break at 0. So a variable that has no part in the violation, and is above the first
# share of its scale, moves towards 0 by no more than the second share of its value.
SIZEABLE_SHARE, INWARD_REACH = 0.5, 0.9


class Stage:
    """``needs_proof`` is asked about each point that looks optimal. If not, the stage ends there.

    ``has_converged`` says that it has ended so, or with a certificate.
    """

    def __init__(
        self,
        model: ConstraintModel,
        elastic: ElasticProblem,
        settings: Settings,
        needs_proof: Callable[[Iterate], bool] | None,
    ) -> None:
        self.elastic, self._needs_proof, self.has_converged = elastic, needs_proof, False
        self._objective_slopes = model.scales.steepest
        scales = model.scales.extended(elastic.problem, settings)
        self._sampler = Sampler(elastic.problem, settings, scales.min_scale)
        parts = self._sampler, scales, self._assemble, certify_fixed_point
        self.run = Run(elastic.problem, settings, *parts)

    @property
    def iterate(self) -> Iterate | None:
        """None if the derivatives at the start are undefined."""
        return None if self.run.loop is None else self.run.loop.iterate

    @property
    def certificate(self) -> Certificate | None:
        return None if self.run.loop is None else self.run.loop.certificate

    def events(self) -> Generator[Request | Record, Answer, IFail]:
        return self.run.iterations()

    def visit(self) -> Visit:
        assert self.iterate is not None
        return self.elastic.visit_of(self.iterate.point.x, self.iterate.point.outputs)

    def normals(self) -> Matrix:
        assert self.iterate is not None
        return _without_slacks(self.iterate.point, self.elastic.n)

    def balance(self, values: Vector, is_broken: Mask) -> Balance:
        """``values`` are those of the rows without their slacks."""
        loop, n = self.run.loop, self.elastic.n
        assert loop is not None
        iterate, step = loop.iterate, loop.iterate.step
        assert step is not None
        fixed = iterate.point.fixed_columns
        if fixed is not None:
            fixed = fixed.copy()
            for members in self.elastic.rows.groups:
                fixed[members] = np.nan
        return Balance(
            self.normals(),
            values,
            step.multipliers,
            step.bound_multipliers.reshape(2, -1)[:, :n].ravel(),
            iterate.x_scale[:n],
            loop.problem.differences.constraint_tolerances,
            self.elastic.rows.linear,
            is_broken,
            None if fixed is None else fixed[1:],
        )

    def _assemble(self, start: Start) -> Parts:
        problem, elastic = start.problem, self.elastic
        if problem.noise.is_declared:
            # It is relative to the user's values, which the slacks have brought to 0.
            noise, relative = problem.noise, problem.noise.relative
            noise.set_for_values(relative, relative * np.append(0.0, elastic.first_misses), True)
        parts = assemble_smooth(start)
        if not elastic.problem.calls_hessians:
            parts.safeguards.after_move.append(DiagonalCurvature(problem, start.history, elastic.n))
        safeguards = parts.safeguards
        if self._needs_proof is None:
            safeguards.on_failure.clear()  # No remedy is worth its points.
        for own in safeguards.after_move, safeguards.on_failure:
            # Most variables have no effect on the violation, and would be probed far away.
            own[:] = [one for one in own if not isinstance(one, UndersizedScales)]
        self._problem: ScaledProblem = problem
        self._judge: Judge = parts.judge
        return replace(parts, judge=self)

    def examine(self, situation: Situation, proposal: Proposal) -> Asking[Change | None]:
        iterate = situation.iterate
        if iterate.step is not None and not (self._needs_proof and self._needs_proof(iterate)):
            self.has_converged = True
            return Change(stop=IFail.LINE_SEARCH)
        change = None
        if iterate.step is not None and not proposal.has_stalled:
            certificate = certify_by_duality(self._problem, iterate, iterate.step)
            change = certificate and Change(certificate=certificate)
        if change is None:
            whole = self._problem.definition
            self._problem.definition = _around(whole, iterate, self._objective_slopes)
            change = yield from self._judge.examine(situation, proposal)
            self._problem.definition = whole
        self.has_converged = change is not None and change.certificate is not None
        return change


def _around(problem: Problem, iterate: Iterate, slopes: Vector) -> Problem:
    """The problem within the bounds that the certifier's probes are to keep to.

    The certifier moves a variable further and further if the violation does not respond to it. But
    the other functions are called too, and may overflow out there. So a variable may go far only if
    its scale could be too small: the violation responds to it faintly, or to no variable at all; or
    nothing responds to it, not even the user's objective with these ``slopes``.
    """
    point, x_scale = iterate.point, iterate.x_scale
    if iterate.step is None:
        return problem
    effects = np.append(0.0, abs(iterate.step.multipliers)) @ abs(point.jacobian) * x_scale
    of_others = peaks(point.jacobian, 1.0 / iterate.row_scale, axis=0) * x_scale
    of_objective = slopes * x_scale[: slopes.size]
    of_others[: slopes.size] += of_objective / (largest(of_objective) + TINY)
    is_free = np.where(effects > 0, effects / iterate.objective, of_others) < FAINT_EFFECT
    is_free |= not effects[: slopes.size].any()
    reach = np.where(is_free, np.inf, PROBE_REACH * np.maximum(x_scale, DEFAULT_SCALE))
    keeps_sign = ~is_free & (effects == 0) & (abs(point.x) > SIZEABLE_SHARE * x_scale)
    inwards = np.where(keeps_sign, INWARD_REACH * abs(point.x), reach)
    lower = np.maximum(problem.lower, point.x - np.where(point.x > 0, inwards, reach))
    upper = np.minimum(problem.upper, point.x + np.where(point.x < 0, inwards, reach))
    return replace(problem, lower=lower, upper=upper)


def _without_slacks(point: Point, n: int) -> Matrix:
    rows = point.jacobian[1:]
    return rows[:, :n] if isinstance(rows, np.ndarray) else stand_in(as_sparse(rows)[:, :n])
