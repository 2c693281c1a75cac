"""Checks of single options. Each gives the value to use, or an error that names the option."""

import math
from collections.abc import Collection
from numbers import Real
from typing import Any

import numpy as np

from .._arrays import EPSILON, Vector
from .._evaluation.variables import Variables


def number(name: str, value: Any, least: float = 0.0, most: float = math.inf) -> float:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if not isinstance(value, float | int | Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not least <= float(value) <= most:
        span = f"at least {least:g}" if most == math.inf else f"between {least:g} and {most:g}"
        raise ValueError(f"{name} must be {span}, not {value!r}")
    return float(value)


def count(name: str, value: Any, least: int = 0) -> int:
    """A whole number; ``1e3`` will do."""
    checked = number(name, value, least)
    if not checked.is_integer():
        raise ValueError(f"{name} must be a whole number, not {value!r}")
    return int(checked)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, int | np.integer | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def choice(name: str, value: Any, choices: Collection[str]) -> str:
    if not (isinstance(value, str) and value in choices):
        raise ValueError(f"{name} must be one of {[*choices]}, not {value!r}")
    return value


def array(name: str, value: Any) -> Vector:
    try:
        entries = np.array(value, float)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must hold real numbers, not {value!r}") from None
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
    if value is None or not (entries := np.abs(array(name, value))).any():
        return None
    return per_variable(name, np.where(entries > 0, entries, math.sqrt(EPSILON)), variables)
