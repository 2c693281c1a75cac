"""Takes a run on from a kink by a bundle method, until its cuts prove that it has the minimum.

BFGS usually converges on a function with kinks (Lewis and Overton, "Nonsmooth optimization via
quasi-Newton methods"). But no single gradient is ever small there, and differences across a kink
are no gradients at all, so the run stalls without knowing whether it is done. Gradients from both
sides of the kink either show a way down along it, or combine to 0.
"""

from dataclasses import replace

import numpy as np

from ..._base.arrays import TINY, Vector, all_finite, largest
from ..._base.feasibility import violations
from ..._base.requests import Asking
from ..._derivatives.points import Point, Sample
from ..._sqp.auxiliary import AuxiliaryPoints
from ..._sqp.history import History
from ..._sqp.iterate import Iterate
from ..._sqp.problem import ScaledProblem
from ..._sqp.safeguard import Change, Cuts, Diagonal, Proposal, Situation
from ..._sqp.step import Step
from ..._sqp.termination import TerminationCriteria
from ..progress import ProgressMonitor
from .bundle import Bundle, BundleStep
from .detection import kinked_rows

# Gradients are taken this far from a trial, as a scaled length, so that no difference step crosses
# the kink that the trial is on. That is also at least so many difference steps.
CUT_OFFSET, OFFSET_STEPS = 1e-5, 100.0
# A proof of the minimum rests on cuts from about so many offsets around it.
NEAR_OFFSETS = 5.0
# The cuts then place a kink to this share of the offset.
KINK_RESOLUTION = 0.03
# The scaled length of the first step.
FIRST_BUNDLE_STEP = 1e-3
# A trial becomes the centre if it keeps the first share of its promise. With the second share, the
# weight that keeps the steps short falls by the factor.
SERIOUS_STEP_SHARE, GOOD_STEP_SHARE, WEIGHT_FACTOR = 0.1, 0.5, 4.0
# A violation is charged at this multiple of its multiplier.
BUNDLE_PENALTY = 2.0
# The errors of the gradients leave this share of them in their combination. Where the objective
# vanishes, the second share will do: it shows the kink, and nothing is left to gain.
FINEST_GRADIENT, VANISHED_GRADIENT = 1e-6, 0.1
# It vanishes if it is below this multiple of what the cuts resolve.
VANISHED_RESOLUTIONS = 3.0
# One descent takes up to so many gradients, and so many more for each variable.
MOST_BUNDLE_CUTS = 60, 15
# It ends if so many in a row, counted likewise, have not gained this multiple of the tolerance.
IDLE_CUTS, WORTHWHILE_TOLERANCES = (40, 10), 3.0
# A run may make so many descents that end without a proof.
MOST_DESCENTS = 5
# A bundle is dense and holds 2 n Jacobians, so the sparse path has one only up to this n.
MOST_SPARSE_VARIABLES = 200
BUNDLE_SEED = 2


class KinkDescent:
    """After a failed iteration, if a function that matters has a kink there."""

    def __init__(
        self,
        problem: ScaledProblem,
        termination: TerminationCriteria,
        monitor: ProgressMonitor,
        history: History,
        points: AuxiliaryPoints,
    ) -> None:
        self._problem, self._termination = problem, termination
        self._monitor, self._history, self._points = monitor, history, points
        self._descents, self._tried_at = 0, np.zeros(0)

    def is_triggered(self, situation: Situation) -> bool:
        iterate = situation.iterate
        if iterate.step is None or self._descents >= MOST_DESCENTS:
            return False
        if self._problem.rows.is_sparse and iterate.x_scale.size > MOST_SPARSE_VARIABLES:
            return False
        return not iterate.point.is_at(self._tried_at)

    def respond(self, situation: Situation) -> Asking[Change | None]:
        old, step, n_obj = situation.iterate, situation.iterate.step, self._problem.rows.n_obj
        assert step is not None
        self._tried_at = old.point.x
        matters = np.append(old.weights, step.multipliers) != 0
        kinked = yield from kinked_rows(self._problem, old, matters)
        if kinked is not None and not kinked.any():
            return None
        of_constraints = np.zeros(step.multipliers.size, bool) if kinked is None else kinked[n_obj:]
        bundle = Bundle(self._problem, old.x_scale, of_constraints, step.multipliers)
        descent = _Descent(self._problem, self._termination, self._points, bundle, old, step)
        if not (yield from descent.begin()):
            return None
        # Where the values leave it open, the gradients must show the kink.
        hidden = np.where(np.append(True, step.multipliers != 0), old.errors, np.inf)
        if kinked is None and not bundle.straddles_kink(old.point.sample(), hidden):
            return None
        self._descents += 1
        cuts = yield from descent.run(self._history)
        if descent.iterate is None:
            return None
        if cuts is not None:
            self._tried_at = descent.iterate.point.x
            return Change(iterate=descent.iterate, proposal=Proposal(True, cuts))
        if not descent.has_gained:
            self._descents = MOST_DESCENTS  # Another would cost as much, for as little.
        if descent.iterate.point.is_at(old.point.x):
            return None
        self._monitor.note_jump(descent.iterate)
        self._monitor.note_gain()
        diagonal = Diagonal(self._termination.objective.unit(descent.iterate))
        return Change(iterate=descent.iterate, hessian=diagonal, resets_merit=True, resumes=True)


class _Descent:
    """``iterate`` is the centre, with the nearest gradients and the multipliers of the bundle."""

    iterate: Iterate | None = None
    has_gained = False
    _is_verifying = False  # whether cuts are now taken near the centre, however long the step
    _has_overshot = False  # whether a longer step than the next has been tried, and has failed

    def __init__(
        self,
        problem: ScaledProblem,
        termination: TerminationCriteria,
        points: AuxiliaryPoints,
        bundle: Bundle,
        start: Iterate,
        step: Step,
    ) -> None:
        self._problem, self._termination, self._points = problem, termination, points
        self._bundle, self._start, self._step = bundle, start, step
        self._centre, self._penalties = (
            start.point.sample(),
            BUNDLE_PENALTY * np.abs(step.multipliers),
        )
        self._generator = np.random.default_rng(BUNDLE_SEED)
        steps = problem.differences.shortest_steps(start.point.x) / start.x_scale
        self._offset = max(CUT_OFFSET, OFFSET_STEPS * largest(steps))

    def begin(self) -> Asking[bool]:
        """Cut on opposite sides of the start. False if a gradient is undefined."""
        move = 2 * NEAR_OFFSETS * self._random_move()
        for x in self._centre.x + move, self._centre.x - move:
            if not (yield from self._add_cut(x)):
                return False
        return True

    def run(self, history: History) -> Asking[Cuts | None]:
        """The cuts, if they say that little is left to gain."""
        bundle, x_scale = self._bundle, self._start.x_scale
        weight = self._termination.objective.unit(self._start) / FIRST_BUNDLE_STEP
        idle_cuts, last_gain = IDLE_CUTS[0] + IDLE_CUTS[1] * x_scale.size, (0, self._centre)
        for count in range(MOST_BUNDLE_CUTS[0] + MOST_BUNDLE_CUTS[1] * x_scale.size):
            if count > last_gain[0] + idle_cuts:
                return None
            if (step := bundle.solve(self._centre, weight)) is None:
                return None
            self._penalties = np.maximum(self._penalties, BUNDLE_PENALTY * np.abs(step.multipliers))
            promise = self._merit(self._centre) - self._centre.values.item(0) - step.change
            self.iterate = self._as_iterate(step, promise)
            cuts = Cuts(bundle.points.copy(), step.shares)
            tolerated, allowed, vanishes = self._tolerances(self.iterate, step)
            if (
                self._merit(last_gain[1]) - self._merit(self._centre)
                > WORTHWHILE_TOLERANCES * tolerated
            ):
                last_gain, self.has_gained = (count, self._centre), True
            if promise > tolerated or not self._termination.is_acceptably_feasible(self.iterate):
                if (factor := (yield from self._try(step, promise, history))) is None:
                    return None
                weight *= factor
                self._has_overshot = factor > 1.0 or (self._has_overshot and factor == 1.0)
            elif step.stationarity > allowed:
                weight /= WEIGHT_FACTOR**2  # Only a longer step could show a gain.
            elif vanishes or not bundle.drop_beyond(
                self._centre.x, 2 * NEAR_OFFSETS * self._offset
            ):
                return cuts
            else:
                # Distant cuts prove a minimum only if the function is convex, so near ones must.
                self._is_verifying = True
        return None

    def _try(self, step: BundleStep, promise: float, history: History) -> Asking[float | None]:
        """Evaluate the step, and cut there. Returns the factor on the weight, or None to end."""
        bounds, centre = self._problem.definition, self._centre
        x = np.clip(centre.x + step.direction, bounds.lower, bounds.upper)
        [trial] = yield from self._points.samples(x[None], self._start)
        if not all_finite(trial.values):
            return WEIGHT_FACTOR**2
        gain, move = self._merit(centre) - self._merit(trial), trial.x - centre.x
        if is_serious := gain > SERIOUS_STEP_SHARE * promise:
            self._centre = trial
            history.set_pending(trial)
        length = largest(np.abs(move) / self._start.x_scale) / (NEAR_OFFSETS * self._offset)
        share = 1.0 / max(length, 1.0) if self._is_verifying and not is_serious else 1.0
        if not (yield from self._add_cut(centre.x + share * move + self._random_move())):
            return None
        if is_serious:
            return 1.0 / WEIGHT_FACTOR if gain > GOOD_STEP_SHARE * promise else 1.0
        return 1.0 if self._rules_out(trial, centre, promise) else WEIGHT_FACTOR

    def _rules_out(self, trial: Sample, centre: Sample, promise: float) -> bool:
        """Whether the newest cut is close enough to the centre, and shows why the trial failed."""
        cut = self._bundle.points[-1]
        errors = self._bundle.errors(cut, centre)
        foreseen = replace(trial, values=centre.values + cut.jacobian.dot(trial.x - centre.x))
        is_close = errors[0] + self._penalties.dot(errors[1:]) <= promise
        return bool(
            is_close and self._merit(centre) - self._merit(foreseen) < GOOD_STEP_SHARE * promise
        )

    def _random_move(self) -> Vector:
        x_scale = self._start.x_scale
        return self._generator.uniform(-self._offset, self._offset, x_scale.size) * x_scale

    def _add_cut(self, x: Vector) -> Asking[bool]:
        bounds = self._problem.definition
        with self._problem.differences.shortest():
            point = yield from self._points.visit(
                np.clip(x, bounds.lower, bounds.upper), self._start
            )
        if point is not None:
            self._bundle.add(point)
        return point is not None

    def _merit(self, sample: Sample) -> float:
        broken = violations(sample.values[1:], self._problem.rows.n_eq)
        return float(sample.values[0] + self._penalties.dot(broken))

    def _as_iterate(self, step: BundleStep, promise: float) -> Iterate:
        point: Point = self._bundle.nearest(self._centre.x).moved_to(self._centre)
        combined = replace(
            self._step,
            multipliers=step.multipliers,
            bound_multipliers=step.bound_multipliers,
            kkt=max(promise, 0.0),
        )
        iterate = self._problem.measure(point).with_step(combined)
        # Central differences across the kink may have shown no slope at all.
        self._termination.objective.widen(iterate.row_scale.item(0))
        return iterate

    def _tolerances(self, iterate: Iterate, step: BundleStep) -> tuple[float, float, bool]:
        """The promise and the stationarity that prove a minimum, and whether f vanishes."""
        termination = self._termination
        slope = float(np.abs(np.append(1.0, step.multipliers)).dot(iterate.row_scale)) + TINY
        unresolved = KINK_RESOLUTION * self._offset * slope
        vanishes = abs(iterate.objective) <= VANISHED_RESOLUTIONS * unresolved
        excused = (VANISHED_GRADIENT if vanishes else FINEST_GRADIENT) * slope
        tolerated = max(termination.tolerated_at_stall(iterate), unresolved)
        # A smooth part may keep the slope that goes with that gain, once its curvature has shown.
        allowed = termination.allowed_gradient(iterate, tolerated * self._has_overshot)
        return tolerated, allowed + excused, vanishes
