"""The one form of all problems whose evaluations are counted."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

Function = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Problem:
    """``values(x)`` holds the objective, ``n_eq`` equalities g = 0, then inequalities g >= 0.

    ``jacobian(x)`` has a row for each of them. ``known`` has the objective's values at the known
    solutions, the best one first.
    """

    values: Function
    jacobian: Function
    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    n_eq: int = 0
    known: tuple[float, ...] = ()
