"""A search direction, with all that the subproblem tells about it."""

from dataclasses import dataclass

from .._base.arrays import Vector


@dataclass(slots=True)
class Step:
    direction: Vector  # d
    target: Vector  # x + d, placed exactly on the active bounds
    whitened: Vector  # s with d = factor s, where inverse(B) = factor factor'; else empty
    multipliers: Vector  # u
    bound_multipliers: Vector  # of the lower bounds, then of the upper
    rates: Vector  # the derivative of every row along d
    length: float  # the scaled length of d
    curvature: float  # d'B d
    kkt: float  # the KKT measure
    is_constrained: bool  # whether any constraint or bound is active
    weights: Vector | None = None  # of the terms, if the objective has kinks
    is_held_back: bool = False  # whether a trust region in the subproblem is active
    is_concave: bool = False  # whether the Hessian curves downwards along a free direction
    keeps_violations: bool = False  # whether it takes the constraints that are broken for met
    is_blocked: bool = False  # whether not even the highest penalty lowers the violation
    delta: float = 0.0  # the share of the violation that the linearised constraints still have
    penalties: Vector | None = None  # on the violations, if the constraints were relaxed

    @property
    def is_second_order(self) -> bool:
        """Whether it rests on the Lagrangian's own Hessian."""
        return not self.whitened.size

    @property
    def is_relaxed(self) -> bool:
        return self.penalties is not None
