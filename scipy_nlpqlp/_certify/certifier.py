"""Decides whether a proposed point is a local minimum, and how closely.

It asks whether the point is feasible, sets out what binds there and which gains matter, and leaves
the measurements to an `Examination`. Nothing else in the package makes a certificate of success.
"""

import math

from .._base.arrays import Vector, inner, largest
from .._base.codes import Certificate, IFail
from .._base.feasibility import violations
from .._base.requests import Asking, Rows
from .._base.settings import Settings
from .._derivatives.points import Sample
from .._sqp.auxiliary import AuxiliaryPoints
from .._sqp.hessian.newton import Newton
from .._sqp.history import TOLERABLE_VIOLATION, History
from .._sqp.iterate import Iterate
from .._sqp.parts import HessianModel
from .._sqp.problem import ScaledProblem
from .._sqp.safeguard import Proposal
from .._sqp.step import Step
from .._sqp.termination import TerminationCriteria
from .examination import Examination
from .face import Face
from .findings import Doubt, Proof, Refutation
from .kinks import Kink, kink_of_cuts, kink_of_terms, with_combined_gradients
from .neighbourhood import Neighbourhood
from .on_face import Hints
from .onwards import ways_come
from .thresholds import Thresholds, thresholds

# A multiplier is clear if it costs a clear gain to leave its constraint by this scaled length.
CLEAR_DISTANCE, NOISY_CLEAR_DISTANCE = 0.02, 0.2
# A constraint touches the point only if it is within this share of the shortest probe.
TOUCHING_PROBES = 0.1


class Certifier:
    """``response`` is how much the Lagrangian was last seen to bend over each variable's scale."""

    response: Vector | None = None

    def __init__(
        self,
        problem: ScaledProblem,
        termination: TerminationCriteria,
        history: History,
        hessian: HessianModel,
        points: AuxiliaryPoints,
    ) -> None:
        self._problem, self._termination, self._history = problem, termination, history
        self._hessian, self._points = hessian, points

    def examine(
        self, iterate: Iterate, proposal: Proposal
    ) -> Asking[Certificate | Refutation | Doubt]:
        self.response = None
        if (step := iterate.step) is None or not self._is_feasible(iterate, proposal):
            return Doubt.INFEASIBLE
        if self._problem.has_constant_objective:
            return _certificate(Proof(0.0, "noise" if iterate.is_noisy else None))
        finding = yield from self._measure(iterate, step, proposal)
        if not isinstance(finding, Proof):
            return finding
        return _certificate(finding) if math.isfinite(finding.accuracy) else Doubt.UNDEFINED

    def _is_feasible(self, iterate: Iterate, proposal: Proposal) -> bool:
        termination, problem = self._termination, self._problem
        if not proposal.has_stalled and not termination.meets_constraints(iterate):
            return False
        if not termination.is_acceptably_feasible(iterate):
            return False
        if not iterate.infeasibility or problem.settings.constr_tol is not None:
            return True
        # Far enough out, the rounding of a curved constraint would excuse any violation.
        curved = iterate.violations[~problem.rows.linear]
        return not (largest(curved) > TOLERABLE_VIOLATION and termination.has_drifted(iterate))

    def _measure(
        self, iterate: Iterate, step: Step, proposal: Proposal
    ) -> Asking[Proof | Refutation | Doubt]:
        problem, cuts = self._problem, proposal.cuts
        if cuts is None:
            kink = kink_of_terms(problem.sampler.form, iterate.point, step.weights)
            limits = thresholds(self._termination, iterate, step)
        else:
            iterate = problem.measure(with_combined_gradients(iterate.point, cuts)).with_step(step)
            kink = kink_of_cuts(iterate, cuts, step.multipliers)
            limits = thresholds(self._termination, iterate, step)
            if not kink.is_resolved(limits.size_beside(kink.misfit, iterate.objective)):
                return Doubt.UNRESOLVED_KINK
            limits = limits.allowing(kink.misfit)
        hints = self._hints(iterate, step)
        while True:
            near = self._neighbourhood(iterate, step, kink, limits)
            examination = Examination(near, hints, proposal, kink.misfit)
            finding = yield from examination.run()
            self.response = examination.response if cuts is None else None
            if (closer := _closer_look(near, finding, proposal)) is None:
                return finding
            limits = closer

    def _neighbourhood(
        self, iterate: Iterate, step: Step, kink: Kink, limits: Thresholds
    ) -> Neighbourhood:
        distance = NOISY_CLEAR_DISTANCE if iterate.is_noisy else CLEAR_DISTANCE
        face = Face(
            self._problem, iterate, step, kink.ties, limits.clear / distance, limits.touching
        )
        return Neighbourhood(self._problem, self._points, iterate, kink.weights, face, limits)

    def _hints(self, iterate: Iterate, step: Step) -> Hints:
        model, spread = self._hessian, self._termination.objective.spread
        hessian = earlier = None
        if isinstance(model, Newton):
            hessian, probes = model.hessian, self._problem.sampler.curvature
            measured = probes.at(iterate.point.x) if probes else None
            if measured is not None and measured.is_whole and not measured.by_gradients:
                earlier = model.earlier_hessian
        steepest = max(inner(self._problem.scales.steepest, iterate.x_scale), spread)
        is_far_out, history = self._termination.is_far_out(iterate), self._history
        ways = ways_come(history.records, iterate) if is_far_out else None
        concave, direction = step.is_concave, step.direction
        return Hints(model, hessian, earlier, concave, direction, history.nit, steepest, ways)


def _closer_look(
    near: Neighbourhood, finding: Proof | Refutation | Doubt, proposal: Proposal
) -> Thresholds | None:
    """The thresholds for another examination, if these have proved too coarse."""
    if isinstance(finding, Refutation) or proposal.cuts is not None:
        return None
    if near.face.widest_gap > (touching := TOUCHING_PROBES * near.nearest):
        # The scales are too large, and a constraint that seemed to touch leaves room to gain.
        return near.limits._replace(touching=touching)
    return near.limits.shorter() if finding is Doubt.UNDELIVERED else None


def certify_fixed_point(sample: Sample, rows: Rows, settings: Settings) -> Certificate | None:
    """Where the bounds fix every variable, only the constraints are left to ask about."""
    allowed = settings.allowed_violations(rows)
    broken = violations(sample.values[1:], rows.n_eq)
    is_feasible = largest(broken - (TOLERABLE_VIOLATION if allowed is None else allowed)) <= 0
    return _certificate(Proof(0.0, None)) if is_feasible else None


def _certificate(proof: Proof) -> Certificate:
    return Certificate(IFail.SUCCESS, *proof)
