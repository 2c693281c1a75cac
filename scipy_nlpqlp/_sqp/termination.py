"""When a point looks optimal enough to be proposed, and when the objective is unbounded.

The papers stop when the KKT measure is below an absolute ACC. Here it is compared with the
objective's scale F. The measure relies on B, and a B that is too large makes any point look
optimal. So the Lagrangian's gradient must be small too.
"""

import math
from collections import deque

import numpy as np

from .._base.arrays import TINY, inner, largest
from .iterate import Iterate
from .objective_scale import ObjectiveScale
from .problem import ScaledProblem
from .step import Step

# The next three tolerances are multiples of tol. The first is for a violation over its row's scale.
RELATIVE_VIOLATION = 0.1
# Users judge a violation, and an objective near 0, in their own units. So those must be small in
# absolute terms too, as far as rounding allows.
ABSOLUTE_TOLERANCES = 10.0
# An objective counts as 0 below this tolerance, relative to its spread.
RELATIVE_ZERO = 1e-2
# The stationarity may be this multiple of sqrt(tol) F. That suits a scaled curvature of 100 F.
STATIONARITY_FACTOR = 10.0
# However loose the tolerance, a point whose stationarity exceeds this share of F is no minimum.
LOOSEST_GRADIENT = 0.03
# Halfway down a steep wall, f is also tiny beside its spread. So f counts as 0 only if the
# subproblem expects to remove at least the first share of it, by a step of this scaled length.
VANISHING_SHARE = 0.1
VANISHING_STEP = 1e-3
# A gain below this many errors of the Lagrangian cannot be told from none.
HIDDEN_GAIN_ERRORS = 4.0
# In SLSQP's place, a run goes on beyond the tolerance while each step cuts the KKT measure to this
# share.
FAST_KKT_FALL = 0.01
# With given derivatives a step is cheap, so this many may share that cut. The measure of a
# quasi-Newton method falls by fits and starts.
CHEAP_STEPS = 3
# A run that can go no further is allowed at least these violations, relative and absolute.
STALL_RELATIVE_VIOLATION = 1e-7
STALL_ABSOLUTE_VIOLATION = 1e-6
# A problem is unbounded if x has grown, or f has fallen, by this factor since the start.
UNBOUNDED_X = 1e15
UNBOUNDED_F = 1e20
# Once x has grown by this factor, a valley as wide as the start is too narrow for differences to
# follow. So an unbounded run may stall here, long before x is infinitely far.
DRIFTED_X = 1e7
# Beyond this magnitude of f, the squares that the method forms would soon overflow.
OVERFLOWING_F = 1e140


class TerminationCriteria:
    """``objective`` is the scale that the tests are relative to.

    A run ``is_polishing`` if its iterate has met the tolerance, but is worth another step.
    """

    def __init__(self, problem: ScaledProblem, objective: ObjectiveScale, start: Iterate) -> None:
        self._problem, self.objective = problem, objective
        self._tol, self._is_relative = problem.settings.tol, problem.settings.scale
        tol = problem.settings.violation_tol or self._tol
        self._relative = RELATIVE_VIOLATION * tol
        self._absolute = tol * (1.0 if problem.settings.as_slsqp else ABSOLUTE_TOLERANCES)
        self._allowed = problem.settings.allowed_violations(problem.rows)
        self._target = problem.settings.ftarget
        self._furthest_x = UNBOUNDED_X * max(largest(start.x_scale), 1.0)
        self._begin(start)

    def restart(self, start: Iterate) -> None:
        """Forget the run so far, and go by this iterate alone."""
        self.objective.restart(start)
        self._begin(start)

    def _begin(self, start: Iterate) -> None:
        self.is_polishing, self._is_differenced = False, bool(self._problem.sampler.groups)
        self._latest_kkts = deque([0.0], maxlen=1 if self._is_differenced else CHEAP_STEPS)
        magnitude = max(self.objective.first_slope, abs(start.objective), 1.0)
        self._lowest_f = start.objective - UNBOUNDED_F * magnitude

    def is_optimal(self, iterate: Iterate, step: Step) -> bool:
        is_least = self._is_stationary(iterate, step) or self.objective_vanishes(iterate, step)
        is_met = (is_least or self.is_polishing) and self.meets_constraints(iterate)
        self.is_polishing = is_met and self._is_worth_polishing(iterate, step)
        self._latest_kkts.append(step.kkt)
        return is_met and not self.is_polishing

    def is_beyond_tolerance(self, step: Step) -> bool:
        """Whether the run goes on only for as long as the KKT measure falls, however idle f is."""
        return self.is_polishing and step.kkt <= self._tol

    def needs_no_remedy(self, iterate: Iterate) -> bool:
        """Whether a step that has failed was only a bonus: beyond the tolerance, or at f = 0."""
        assert iterate.step is not None
        return self.is_polishing or abs(iterate.objective) <= self.zero(iterate, iterate.step)

    def _is_worth_polishing(self, iterate: Iterate, step: Step) -> bool:
        """SLSQP's tolerance is absolute, and its callers count on the digits that come cheaply."""
        if not self._problem.settings.as_slsqp or iterate.row_scale[0] <= TINY:
            return False
        aim = (self._tol / STATIONARITY_FACTOR) ** 2 * max(
            self.objective.at(iterate), self.objective.spread * self._tol
        )
        # Given derivatives still lead the way where rounding hides the gain in the values.
        hidden = self._hidden_gain(iterate, step)
        if step.kkt <= min(aim, self._tol) + hidden * (self._is_differenced or iterate.is_noisy):
            return False
        return step.kkt > self._tol + hidden or step.kkt < FAST_KKT_FALL * max(self._latest_kkts)

    def _is_stationary(self, iterate: Iterate, step: Step) -> bool:
        tolerated = self.tolerated_gain(iterate)
        if iterate.row_scale.item(0) <= TINY:
            return True
        if not step.kkt <= tolerated + self._hidden_gain(iterate, step):
            return False
        if not self._is_relative:
            return True
        if self._problem.rows.is_sparse:
            # Among very many variables, each has a small share in f wherever x is. So all count.
            slopes = np.abs(iterate.lagrangian_gradient(step))
            return inner(slopes, iterate.x_scale) <= self.allowed_gradient(iterate)
        return iterate.stationarity(step) <= self.allowed_gradient(iterate)

    def tolerated_gain(self, iterate: Iterate) -> float:
        """How much of the objective may be left to gain at a solution."""
        return self._tol * self.objective.at(iterate)

    def tolerated_at_stall(self, iterate: Iterate) -> float:
        """The same for a run that can go no further. A caller of SLSQP accepts an absolute one."""
        return max(self.tolerated_gain(iterate), self._tol * self._problem.settings.as_slsqp)

    def _hidden_gain(self, iterate: Iterate, step: Step) -> float:
        """A gain that errors would hide. Without the test of the gradient, noise is no excuse."""
        if self._is_relative or not iterate.is_noisy:
            return HIDDEN_GAIN_ERRORS * iterate.lagrangian_error(step)
        return 0.0

    def allowed_gradient(self, iterate: Iterate, error: float = 0.0) -> float:
        """The stationarity that goes with the tolerance, and with such an ``error`` in f."""
        scale = self.objective.at(iterate)
        allowed = STATIONARITY_FACTOR * math.sqrt((self._tol * scale + error) * scale)
        return min(allowed, LOOSEST_GRADIENT * scale)

    def objective_vanishes(self, iterate: Iterate, step: Step) -> bool:
        """Whether f has converged to 0, where no relative accuracy is ever reached."""
        left = abs(iterate.objective)
        if left > ABSOLUTE_TOLERANCES * self._tol:
            return False
        zero = self.zero(iterate, step)
        return (
            left <= zero
            and VANISHING_SHARE * left <= step.kkt <= HIDDEN_GAIN_ERRORS * zero
            and step.length <= VANISHING_STEP
        )

    def size_at_zero(self) -> float:
        """What the tolerance is relative to where the objective is 0."""
        return min(
            RELATIVE_ZERO * (self.objective.spread or self.objective.first_unit),
            ABSOLUTE_TOLERANCES,
        )

    def zero(self, iterate: Iterate, step: Step) -> float:
        """The magnitude up to which the objective counts as 0."""
        zero = self._tol * self.size_at_zero()
        if iterate.is_noisy:
            return zero
        # Huge multipliers magnify the rounding of the constraints beyond that.
        return min(
            max(zero, HIDDEN_GAIN_ERRORS * iterate.lagrangian_error(step)),
            ABSOLUTE_TOLERANCES * self._tol,
        )

    def meets_constraints(self, iterate: Iterate) -> bool:
        if self._allowed is not None:
            return largest(iterate.violations - self._allowed) <= 0
        if self._is_relative:
            return iterate.is_feasible(self._relative, self._absolute)
        return iterate.is_feasible(math.inf, self._tol)

    def is_within_constr_tol(self, iterate: Iterate) -> bool:
        """Whether the user has said which violations are allowed, and these are."""
        return self._allowed is not None and self.meets_constraints(iterate)

    def is_strictly_feasible(self, iterate: Iterate) -> bool:
        """Whether the constraints are met with no allowance for their errors."""
        is_met = self.meets_constraints(iterate)
        return is_met and (
            self._allowed is not None or largest(iterate.violations) <= self._absolute
        )

    def is_acceptably_feasible(self, iterate: Iterate) -> bool:
        """Whether the point is feasible enough to be the answer of a run that can go no further."""
        if self._allowed is not None:
            return self.meets_constraints(iterate)
        relative = max(self._relative, STALL_RELATIVE_VIOLATION)
        absolute = max(self._absolute, STALL_ABSOLUTE_VIOLATION)
        return iterate.is_feasible(relative if self._is_relative else math.inf, absolute)

    def is_at_target(self, iterate: Iterate) -> bool:
        return iterate.objective <= self._target and self.is_acceptably_feasible(iterate)

    def is_far_out(self, iterate: Iterate) -> bool:
        """Whether x has grown so much that it may have too few digits left to follow a valley."""
        return largest(iterate.x_scale) > self._furthest_x * (DRIFTED_X / UNBOUNDED_X)

    def has_drifted(self, iterate: Iterate) -> bool:
        """Whether the run has gone so far that a stall may only mean a loss of digits."""
        is_far = self.is_far_out(iterate) or iterate.objective < self._lowest_f
        return is_far and self.has_run_away(iterate, DRIFTED_X)

    def is_unbounded(self, iterate: Iterate) -> bool:
        """Whether f is about to overflow, or has fallen while x grew without limit."""
        if iterate.objective > -OVERFLOWING_F and largest(iterate.x_scale) <= self._furthest_x:
            return False
        return self.has_run_away(iterate, UNBOUNDED_X, -OVERFLOWING_F)

    def has_run_away(self, iterate: Iterate, growth: float, lowest: float | None = None) -> bool:
        """Whether f has fallen while a free x grew by this factor, or has fallen out of all scale.

        The latter proves nothing while the run goes on: a product can be huge within its bounds.
        """
        if iterate.objective >= (self._lowest_f if lowest is None else lowest):
            furthest = self._furthest_x * (growth / UNBOUNDED_X)
            x, bounds = iterate.point.x, self._problem.definition
            is_free = np.isinf(np.where(x > 0, bounds.upper, bounds.lower))
            has_fallen = iterate.objective < self.objective.first_value
            distance = self._problem.scales.distance(x)
            if not (has_fallen and np.any((distance > furthest) & is_free)):
                return False
        return iterate.infeasibility <= STALL_RELATIVE_VIOLATION
