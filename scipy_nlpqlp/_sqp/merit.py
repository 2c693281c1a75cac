"""Merit functions, which weigh the objective against the violation along a search direction.

From Schittkowski, "Implementation of a sequential quadratic programming code for parallel
computing". The augmented Lagrangian (10) is, with c_j = g_j for an equality and
c_j = min(g_j, v_j / r_j) for an inequality,

    psi(x, v) = f - sum (v_j - r_j c_j / 2) c_j,

and is searched along (d, u - v) in x and the multiplier estimates v together. The penalties

    r_j >= 2 m (u_j - v_j)^2 / d'B d                                                       (11)

make that a descent direction. The L1 function (9) is  f + sum r_j violation_j  with Powell's
r_j = max(|u_j|, (r_j + |u_j|) / 2).
"""

from operator import sub
from typing import Protocol

import numpy as np

from .._base.arrays import FEW_ENTRIES, TINY, TINY_OPERAND, Indices, Vector, inner
from .._base.feasibility import violations
from .iterate import MANY_ROWS, Iterate
from .step import Step

# The bound (11) vanishes as v settles, so the penalty is at least this multiple of |u_j| over the
# row's scale. The quadratic term then outweighs the linear one once the violation exceeds a fifth
# of that scale.
LEAST_PENALTY = 10.0
# The bound (11) provides for the worst case. On a nearly linear problem d'B d is tiny, and the
# penalties would forbid all but the shortest steps. So lower ones are tried first, with this
# multiple of the KKT measure added to d'B d.
PENALTY_LENIENCE = 10.0
# They are kept if the slope of the merit function is steeper than this share of d'B d.
LEAST_DESCENT = 0.25


class MeritFunction(Protocol):
    def start_line(self, iterate: Iterate, step: Step) -> tuple[float, float]:
        """Set the penalties for a new direction. Returns the value and the slope at length 0."""

    def value(self, values: Vector, alpha: float) -> float:
        """The value at the step length ``alpha``, where the rows have these ``values``."""

    def accept(self, alpha: float) -> None:
        """Take note that this step length was accepted."""

    def reset(self) -> None:
        """Drop the penalties that earlier iterations have built up."""

    def forget(self) -> None:
        """Drop the estimates of the multipliers too, which mean nothing at another point."""


class ObjectiveAlone:
    """The merit function of a problem that has nothing but bounds."""

    def start_line(self, iterate: Iterate, step: Step) -> tuple[float, float]:
        return iterate.objective, float(step.rates[0])

    def value(self, values: Vector, alpha: float) -> float:
        return float(values[0])

    def accept(self, alpha: float) -> None:
        """There are no estimates to move."""

    def reset(self) -> None:
        """There are no penalties."""

    forget = reset


class AugmentedLagrangian:
    """The penalties are set afresh for each direction, while in the paper they never fall.

    Otherwise one poor early estimate would hold every later step close to the constraints. With
    very many constraints, the arrays here cover only the ``_rows`` that add anything.
    """

    _shift: Vector  # u - v

    def __init__(self, estimates: Vector, n_eq: int) -> None:
        self._estimates = estimates
        self._rows: Indices | slice = slice(1, None)
        self._n_eq, self._m = n_eq, estimates.size

    def start_line(self, iterate: Iterate, step: Step) -> tuple[float, float]:
        if step.penalties is not None:
            # A relaxed step minimises a model of this very function with v = 0.
            self._estimates = self._shift = np.zeros(self._m)
            self._rows, self._penalties = slice(1, None), step.penalties
            return self._value_and_slope(iterate, step)
        multipliers = self._choose_rows(step) if self._m > MANY_ROWS else step.multipliers
        self._shift = multipliers - self._estimates
        least = LEAST_PENALTY * np.abs(multipliers) / iterate.row_scale[self._rows]
        self._penalties = self._for_descent(least, step.curvature + PENALTY_LENIENCE * step.kkt)
        value, slope = self._value_and_slope(iterate, step)
        if slope < -LEAST_DESCENT * step.curvature:
            return value, slope
        self._penalties = self._for_descent(least, step.curvature)
        return self._value_and_slope(iterate, step)

    def _choose_rows(self, step: Step) -> Vector:
        """Leave out the inequalities with u_j = v_j = 0. Returns u of the other rows."""
        estimates = np.zeros(1 + self._m)
        estimates[self._rows] = self._estimates
        counts = (estimates[1:] != 0) | (step.multipliers != 0)
        counts[: self._n_eq] = True
        self._rows = np.flatnonzero(counts) + 1
        self._estimates = estimates[self._rows]
        return step.multipliers.compress(counts)

    def _value_and_slope(self, iterate: Iterate, step: Step) -> tuple[float, float]:
        capped = self._capped(iterate.point.values, self._estimates)
        by_constraints = self._penalties * capped - self._estimates
        value = iterate.objective + 0.5 * inner(by_constraints - self._estimates, capped)
        slope = step.rates.item(0) + inner(by_constraints, step.rates[self._rows])
        return value, slope - inner(capped, self._shift)

    def _for_descent(self, least: Vector, descent: float) -> Vector:
        """The penalties (11), with ``descent`` in place of d'B d."""
        # For the proof of (11), m only needs to count the estimates that move.
        moving = np.count_nonzero(self._shift)
        needed = self._shift * self._shift * (2.0 * moving / (descent + TINY))
        penalties: Vector = np.maximum(needed, least) + TINY_OPERAND
        return penalties

    def _capped(self, values: Vector, estimates: Vector) -> Vector:
        """The c_j."""
        constraints: Vector = values[self._rows]
        if self._n_eq == estimates.size:
            return constraints
        capped: Vector = np.minimum(constraints, estimates / self._penalties)
        if self._n_eq:
            capped[: self._n_eq] = constraints[: self._n_eq]
        return capped

    def _estimates_at(self, alpha: float) -> Vector:
        # They stop at u, because beyond it those of the inequalities could turn negative.
        return self._estimates + (self._shift if alpha >= 1.0 else alpha * self._shift)

    def value(self, values: Vector, alpha: float) -> float:
        estimates = self._estimates_at(alpha)
        capped = self._capped(values, estimates)
        return float(values[0]) + inner(0.5 * self._penalties * capped - estimates, capped)

    def accept(self, alpha: float) -> None:
        self._estimates = self._estimates_at(alpha)

    def reset(self) -> None:
        """No penalty outlives its direction."""

    def forget(self) -> None:
        self._estimates = np.zeros(self._estimates.size)


class ShortLagrangian:
    """`AugmentedLagrangian` for a few constraints, on Python's floats: NumPy's calls take longer.

    ``_terms`` has j, u_j - v_j and r_j of each constraint that adds anything.
    """

    def __init__(self, estimates: Vector, n_eq: int) -> None:
        self._estimates: list[float] = estimates.tolist()
        self._terms: list[tuple[int, float, float]] = []
        self._n_eq = n_eq

    def start_line(self, iterate: Iterate, step: Step) -> tuple[float, float]:
        if step.penalties is not None:
            self._estimates = [0.0] * len(self._estimates)
            self._terms = [(j, 0.0, r) for j, r in enumerate(step.penalties.tolist())]
            return self._value_and_slope(iterate, step)
        self._set_penalties(iterate, step, step.curvature + PENALTY_LENIENCE * step.kkt)
        value, slope = self._value_and_slope(iterate, step)
        if slope < -LEAST_DESCENT * step.curvature:
            return value, slope
        self._set_penalties(iterate, step, step.curvature)
        return self._value_and_slope(iterate, step)

    def _set_penalties(self, iterate: Iterate, step: Step, descent: float) -> None:
        multipliers, self._terms = step.multipliers.tolist(), []
        shifts = list(map(sub, multipliers, self._estimates))
        factor = 2.0 * (len(shifts) - shifts.count(0.0)) / (descent + TINY)
        for j, shift in enumerate(shifts):
            if shift or multipliers[j]:
                least = LEAST_PENALTY * abs(multipliers[j]) / iterate.row_scale.item(j + 1)
                self._terms.append((j, shift, max(shift * shift * factor, least) + TINY))

    def _value_and_slope(self, iterate: Iterate, step: Step) -> tuple[float, float]:
        values, rates = iterate.point.values, step.rates.tolist()
        added, slope = 0.0, rates[0]
        for j, shift, penalty in self._terms:
            capped, estimate = values.item(j + 1), self._estimates[j]
            if j >= self._n_eq and penalty * capped > estimate:
                capped = estimate / penalty
            by_constraint = penalty * capped - estimate
            added += 0.5 * (by_constraint - estimate) * capped
            slope += by_constraint * rates[j + 1]
            slope -= capped * shift
        return iterate.objective + added, slope

    def value(self, values: Vector, alpha: float) -> float:
        added, share = 0.0, alpha if alpha < 1.0 else 1.0
        for j, shift, penalty in self._terms:
            capped, estimate = values.item(j + 1), self._estimates[j] + share * shift
            if j >= self._n_eq and penalty * capped > estimate:
                capped = estimate / penalty
            added += (0.5 * penalty * capped - estimate) * capped
        return float(values.item(0) + added)

    def accept(self, alpha: float) -> None:
        share = alpha if alpha < 1.0 else 1.0
        for j, shift, _ in self._terms:
            self._estimates[j] += share * shift

    def reset(self) -> None:
        """No penalty outlives its direction."""

    def forget(self) -> None:
        self._estimates = [0.0] * len(self._estimates)


class L1Penalty:
    """The exact penalty function."""

    def __init__(self, m: int, n_eq: int) -> None:
        self._penalties: Vector = np.zeros(m)
        self._n_eq = n_eq

    def start_line(self, iterate: Iterate, step: Step) -> tuple[float, float]:
        penalties = np.abs(step.multipliers)
        if not step.is_relaxed:
            penalties = np.maximum(penalties, 0.5 * (self._penalties + penalties))
        self._penalties = penalties
        value = self.value(iterate.point.values, 0.0)
        # The linearised function is convex, so its secant is an upper bound on the slope.
        return value, self.value(iterate.point.values + step.rates, 1.0) - value

    def value(self, values: Vector, alpha: float) -> float:
        return float(values[0] + self._penalties.dot(violations(values[1:], self._n_eq)))

    def accept(self, alpha: float) -> None:
        """There are no estimates to move."""

    def reset(self) -> None:
        self._penalties = np.zeros(self._penalties.size)

    forget = reset


def choose_merit(name: str, estimates: Vector, n_eq: int) -> MeritFunction:
    """The function that the option ``merit`` names."""
    if not estimates.size:
        return ObjectiveAlone()
    if name == "l1":
        return L1Penalty(estimates.size, n_eq)
    return (ShortLagrangian if estimates.size < FEW_ENTRIES else AugmentedLagrangian)(
        estimates, n_eq
    )
