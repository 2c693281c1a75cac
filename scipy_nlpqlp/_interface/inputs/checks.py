"""Checks of single options. Each gives the value to use, or an error that names the option."""

import inspect
import math
import sys
import warnings
from collections.abc import Collection
from numbers import Real
from typing import Any

import numpy as np

from ..._base.arrays import EPSILON, Vector
from ..._evaluation.model.variables import Variables

# Frames of these packages lie between the user's line and a warning.
_GO_BETWEENS = (f"{__name__.partition('.')[0]}.", "scipy.optimize.")


def warn(message: str, category: type[Warning]) -> None:
    """Point at the user's line, whether it calls the solver directly or through SciPy."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(_GO_BETWEENS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_of_hessians(method: str, hess: Any, hessp: Any) -> None:
    for name, value in (("hess", hess), ("hessp", hessp)):
        if value is not None:
            warn(f"Method {method} does not use Hessian information ({name}).", RuntimeWarning)


def number(name: str, value: Any, least: float = 0.0, most: float = math.inf) -> float:
    if not isinstance(value, (float, int)):
        if isinstance(value, np.ndarray) and value.size == 1:
            value = value.item()
        if not isinstance(value, Real):
            raise TypeError(f"{name} must be a number, not {value!r}")
    try:
        checked = float(value)
    except OverflowError:
        checked = -math.inf if value < 0 else math.inf
    if not least <= checked <= most:
        raise ValueError(f"{name} must be {_span(least, most)}, not {value!r}")
    return checked


def _span(least: float, most: float) -> str:
    if most < sys.float_info.max:
        return f"between {least:g} and {most:g}"
    return f"{'finite and ' * (most < math.inf)}at least {least:g}"


def count(name: str, value: Any, least: int = 0) -> int:
    """A whole number; ``1e3`` will do."""
    checked = number(name, value, least)
    if not checked.is_integer():
        raise ValueError(f"{name} must be a whole number, not {value!r}")
    return int(checked)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, (int, np.integer, np.bool_)):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def choice(name: str, value: Any, choices: Collection[str]) -> str:
    if not (isinstance(value, str) and value in choices):
        raise ValueError(f"{name} must be one of {[*choices]}, not {value!r}")
    return value


def reals(name: str, value: Any) -> Vector:
    """A copy in float64, with NaN for None."""
    try:
        entries = np.asarray(value)
        if entries.dtype.kind != "c":
            return entries.astype(float)
        reason = "it is complex"
    except (TypeError, ValueError, OverflowError) as error:
        reason = str(error)
    raise TypeError(f"{name} must hold real numbers: {reason}")


def array(name: str, value: Any) -> Vector:
    entries = reals(name, value)
    if not np.isfinite(entries).all():
        raise ValueError(f"{name} must be finite")
    return entries


def per_variable(name: str, value: Any, variables: Variables) -> Vector:
    """One positive number for each free variable, from one for all or one for each variable."""
    entries = array(name, value).ravel()
    if entries.size not in (1, variables.n):
        raise ValueError(f"{name} must have 1 or {variables.n} entries, not {entries.size}")
    chosen: Vector = np.broadcast_to(entries, variables.n)[variables.free]
    if (chosen <= 0).any():
        raise ValueError(f"{name} must be positive")
    return chosen


def steps(name: str, value: Any, variables: Variables) -> Vector | None:
    """Difference steps. As with SLSQP, None and 0 leave them to the solver, and signs are moot."""
    if value is None:
        return None
    entries = np.abs(array(name, value))
    chosen = per_variable(name, np.where(entries > 0, entries, math.sqrt(EPSILON)), variables)
    return chosen if entries.any() else None
