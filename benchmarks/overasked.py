"""Models that ask for too much. Each has one requirement that a parameter sets."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from .problem import Function, Problem, forward_differences
from .solvers import USUAL_STEP


def _problem(values: Function, start: Any, lower: Any, upper: Any, n_eq: int = 0) -> Problem:
    start, lower, upper = (np.array(x, float) for x in np.broadcast_arrays(start, lower, upper))
    jacobian = forward_differences(values, upper, USUAL_STEP)
    return Problem(values, jacobian, start, lower, upper, n_eq)


def disc(edge: float) -> Problem:
    """A point of the unit disc beyond an edge."""
    return _problem(
        lambda x: np.array([x[1] ** 2, 1 - x @ x, x[0] - edge]), [0.5, 0.5], -np.inf, np.inf
    )


def can(height: float) -> Problem:
    """The least sheet for a can of 330 ml with a radius of 3.3 cm at most."""

    def values(x: np.ndarray) -> np.ndarray:
        r, h = x
        return np.array([2 * np.pi * r * (r + h), np.pi * r * r * h - 330])

    return _problem(values, [2, 5], 1, [3.3, height])


def beam(mass: float) -> Problem:
    """The section of a steel cantilever, with limits on stress, sag and mass in SI units."""

    def values(x: np.ndarray) -> np.ndarray:
        b, h = x
        stress, sag = 24e3 / (b * h**2), 64e3 / (210e9 * b * h**3)
        return np.array([b + h, 200e6 - stress, 0.005 - sag, mass - 15700 * b * h])

    return _problem(values, [0.05, 0.1], 0.02, [0.1, 0.2])


def portfolio(share: float) -> Problem:
    """Each of three groups of four assets is to get a share of the budget."""
    risks = np.linspace(1, 3, 12)

    def values(x: np.ndarray) -> np.ndarray:
        return np.r_[risks @ (x * x), x.sum() - 1, x.reshape(3, 4).sum(axis=1) - share]

    return _problem(values, np.full(12, 1 / 12), 0, 1, n_eq=1)


def spheres(distance: float) -> Problem:
    """A point on two unit spheres in 10 dimensions, whose centres are a distance apart."""
    centre = np.full(10, distance / np.sqrt(10))

    def values(x: np.ndarray) -> np.ndarray:
        return np.array([x[0], x @ x - 1, (x - centre) @ (x - centre) - 1])

    return _problem(values, np.linspace(-1, 2, 10), -np.inf, np.inf, n_eq=2)


def column(mass: float) -> Problem:
    """The areas of a column's 20 segments, with limits on its shortening and its mass."""
    loads = np.linspace(1, 2, 20)

    def values(x: np.ndarray) -> np.ndarray:
        return np.array([np.diff(x) @ np.diff(x), 1 - np.mean(loads / x), mass - x.mean()])

    return _problem(values, np.ones(20), 0.1, 10)


class Inventory:
    """Production is 2 at most, so a peak of demand must be met from a stock of limited ``room``.

    The variables are the stock after each period, and then the production in each.
    """

    def __init__(self, n: int, room: float) -> None:
        self.periods = periods = n // 2
        times, identity = np.arange(periods), sparse.eye_array(periods)
        self.demand = 1 + 0.5 * np.sin(times / 50) + 2 * (abs(times - periods // 2) < 20)
        used = sparse.eye_array(periods, k=-1) - identity
        self.supply = sparse.hstack([used, identity], format="csr")
        self.linear, self.squares = np.repeat([[0.01, 0.0], [0.0, 1.0]], periods, axis=1)
        self.start, self.upper = np.ones(2 * periods), np.repeat([room, 2.0], periods)

    def call(self, hessians: bool) -> dict[str, Any]:
        return {
            "fun": lambda x: self.linear @ x + self.squares @ (x * x),
            "x0": self.start,
            "jac": lambda x: self.linear + 2 * self.squares * x,
            "hess": (lambda x: sparse.diags_array(2 * self.squares)) if hessians else None,
            "bounds": Bounds(0, self.upper),
            "constraints": LinearConstraint(self.supply, self.demand, self.demand),
        }

    def in_symbols(self, casadi: Any, x: Any) -> tuple[Any, Any, dict[str, Any]]:
        """The objective, the constraints, and the limits under CasADi's names."""
        cost = casadi.dot(self.linear, x) + casadi.dot(self.squares, x * x)
        supply = casadi.DM(sparse.csc_matrix(self.supply)) @ x
        return cost, supply, {"lbx": 0, "ubx": self.upper, "lbg": self.demand, "ubg": self.demand}


class Chain:
    """It hangs between two points that are 1 apart, and no link may be longer than its share.

    The variables are the horizontal places of the joints, and then their heights.
    """

    def __init__(self, n: int, length: float) -> None:
        joints, self.length = n // 2, length
        self.links = links = joints + 1
        shape = links, joints
        steps = sparse.diags_array([1.0, -1.0], offsets=[0, -1], shape=shape) * links
        # The links' spans in both directions, as multiples of 1 / links.
        self.spans = sparse.block_diag([steps, steps], format="csr")
        self.far_end = links * (np.arange(2 * links) == joints).astype(float)
        self.pairs = sparse.hstack([sparse.eye_array(links)] * 2, format="csr")
        self.weights = np.repeat([0.0, 1 / links], joints)
        places = np.arange(1, links) / links
        self.start = np.append(places, places * (places - 1))

    def squares(self, x: np.ndarray) -> Any:
        return self.pairs @ (self.spans @ x + self.far_end) ** 2

    def jacobian(self, x: np.ndarray) -> Any:
        return self.pairs @ sparse.diags_array(2 * (self.spans @ x + self.far_end)) @ self.spans

    def hessian(self, x: np.ndarray, multipliers: np.ndarray) -> Any:
        return self.spans.T @ sparse.diags_array(2 * np.tile(multipliers, 2)) @ self.spans

    def call(self, hessians: bool) -> dict[str, Any]:
        given = {"jac": self.jacobian} | ({"hess": self.hessian} if hessians else {})
        return {
            "fun": lambda x: self.weights @ x,
            "x0": self.start,
            "jac": lambda x: self.weights,
            "hess": (lambda x: sparse.csr_array((x.size, x.size))) if hessians else None,
            "constraints": NonlinearConstraint(self.squares, -np.inf, self.length**2, **given),
        }

    def in_symbols(self, casadi: Any, x: Any) -> tuple[Any, Any, dict[str, Any]]:
        """The objective, the constraints, and the limits under CasADi's names."""
        spans, pairs = (casadi.DM(sparse.csc_matrix(own)) for own in (self.spans, self.pairs))
        squares = pairs @ (spans @ x + self.far_end) ** 2
        return casadi.dot(self.weights, x), squares, {"ubg": self.length**2}
