"""A problem as the user of ``minimize`` would pass it, with its cost counted from outside."""

import time
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from .problem import Problem

# A run is cut off at this many times the n + 1 points of a value and a gradient, or of a batch.
BUDGET = 2000
# Other units multiply each variable and each function by a power of ten up to this one.
DECADES = 3


class BudgetSpent(Exception):
    """The run has asked for more points than it may."""


class Meter:
    """One simulation at a point gives the objective and all constraints, and is never repeated.

    With ``noise``, each of its values is multiplied by 1 + noise * u, for u uniform in (-1, 1).
    """

    def __init__(
        self, problem: Problem, noise: float, other_units: bool, seed: int, width: int = 1
    ) -> None:
        self._budget = BUDGET * max(problem.start.size + 1, width)
        self.seconds = 0.0
        self._problem, self._noise = problem, noise
        self._generator = np.random.default_rng(seed)
        self._values: dict[bytes, np.ndarray] = {}
        self._jacobians: dict[bytes, np.ndarray] = {}
        decades = DECADES if other_units else 0
        self.x_units, self._units = (
            10.0 ** self._generator.integers(-decades, decades + 1, size)
            for size in (problem.start.size, problem.values(problem.start).size)
        )

    @property
    def points(self) -> int:
        return len(self._values)

    @property
    def gradients(self) -> int:
        return len(self._jacobians)

    def call(self, derivatives: bool) -> dict[str, Any]:
        """The arguments of ``minimize``."""
        problem, split = self._problem, 1 + self._problem.n_eq

        def functions(rows: int | slice) -> dict[str, Any]:
            slopes = {"jac": lambda x: self._read(x, rows, True)} if derivatives else {}
            return {"fun": lambda x: self._read(x, rows, False), **slopes}

        kinds = {"eq": slice(1, split), "ineq": slice(split, None)}
        return functions(0) | {
            "x0": problem.start * self.x_units,
            "bounds": Bounds(problem.lower * self.x_units, problem.upper * self.x_units),
            "constraints": [
                {"type": kind, **functions(rows)}
                for kind, rows in kinds.items()
                if self._units[rows].size
            ],
        }

    def _read(self, x: np.ndarray, rows: int | slice, derivative: bool) -> np.ndarray:
        started = time.perf_counter()
        store, key = self._jacobians if derivative else self._values, x.tobytes()
        if key not in store:
            store[key] = self._differentiate(x) if derivative else self._simulate(x)
        answer = store[key][rows].copy()
        self.seconds += time.perf_counter() - started
        return answer

    def _simulate(self, x: np.ndarray) -> np.ndarray:
        if self.points >= self._budget:
            raise BudgetSpent
        values = self._units * self._problem.values(x / self.x_units)
        if self._noise:
            values *= 1 + self._noise * self._generator.uniform(-1, 1, values.size)
        return values

    def _differentiate(self, x: np.ndarray) -> np.ndarray:
        return self._units[:, None] * self._problem.jacobian(x / self.x_units) / self.x_units
