"""Reads ``x0`` and ``bounds``."""

import math
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from ..._base.arrays import Vector, all_finite, has_any, largest
from ..._evaluation.model.variables import Variables
from .bound_sides import Limits, advice_on_sides, warn_of_sides
from .checks import reals, warn


def read_variables(x0: Any, bounds: Any) -> Variables:
    start = _read_start(x0)
    lower, upper = _read_bounds(bounds, start.size)
    if not all_finite(start):
        # An infinite entry will do if a bound brings it back.
        for index in np.flatnonzero(~np.isfinite(start.clip(lower, upper))):
            raise ValueError(f"x0 must be finite, but x0[{index}] is {start[index]}")
    warn_of_sides(bounds, Limits(lower, upper), start)
    return Variables(start, lower, upper)


def _read_start(x0: Any) -> Vector:
    try:
        given = np.atleast_1d(x0)
    except ValueError as error:
        raise ValueError(f"x0 must have one dimension: {error}") from None
    if given.dtype.kind == "c":
        warn("x0 is complex; its real part is used", np.exceptions.ComplexWarning)
        given = given.real
    start = reals("x0", given)
    if start.ndim != 1 or not start.size:
        raise ValueError(f"x0 must have one dimension and some entries, not shape {start.shape}")
    return start


def _read_bounds(bounds: Any, n: int) -> tuple[Vector, Vector]:
    if bounds is None:
        return np.full(n, -np.inf), np.full(n, np.inf)
    sides = (bounds.lb, bounds.ub) if isinstance(bounds, Bounds) else _unzip(bounds, n)
    lower, upper = _read_side(sides[0], n, -np.inf), _read_side(sides[1], n, np.inf)
    empty = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
    if has_any(empty):
        index = np.flatnonzero(empty)[0]
        raise ValueError(
            f"bounds leave no value for x[{index}]: "
            f"the lower bound is {lower[index]} and the upper bound is {upper[index]}"
            f"{advice_on_sides(bounds, n)}"
        )
    return lower, upper


def _unzip(bounds: Any, n: int) -> tuple[list[Any], list[Any]]:
    try:
        pairs = [(_scalar(low), _scalar(high)) for low, high in bounds]
    except (TypeError, ValueError) as error:
        raise (TypeError if isinstance(error, TypeError) else ValueError)(
            "bounds must be one (lower, upper) pair for each variable, such as "
            f"[(0, 1), (None, 5)], or Bounds(all_lower, all_upper){advice_on_sides(bounds, n)}"
        ) from error
    return [pair[0] for pair in pairs], [pair[1] for pair in pairs]


def _scalar(limit: Any) -> Any:
    return limit if limit is None or isinstance(limit, (float, int)) else np.asarray(limit).item()


def _read_side(side: Any, n: int, absent: float) -> Vector:
    """None and NaN stand for no limit."""
    limits = reals("bounds", side).ravel()
    if limits.size not in (1, n):
        raise ValueError(f"bounds has {limits.size} entries, but x0 has {n}")
    if math.isnan(largest(limits)):
        limits[np.isnan(limits)] = absent
    return limits if limits.size == n else limits.repeat(n)
