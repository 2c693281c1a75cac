"""Recognises bounds that are written as for ``least_squares``: all lower ones, then all upper ones.

They are never read that way, since with two variables they are also two pairs, as ``minimize``
takes them. But the user is shown the spelling that says what was probably meant.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeWarning

from ..._base.arrays import Vector
from .checks import reals, warn

# A message spells out the limits of up to this many variables.
MOST_SPELT_LIMITS = 6


class Limits(NamedTuple):
    lower: Vector
    upper: Vector

    def holds(self, x: Vector) -> bool:
        return bool(((self.lower <= x) & (x <= self.upper)).all())


def advice_on_sides(bounds: Any, n: int) -> str:
    """The end of an error's message. It is empty unless the bounds make sense as two sides."""
    sides = _as_sides(bounds, n)
    return "" if sides is None else f". {_advice(sides)}"


def warn_of_sides(bounds: Any, pairs: Limits, start: Vector) -> None:
    """``pairs`` is how the bounds have been read."""
    if start.size != 2 or (sides := _as_sides(bounds, 2)) is None:
        return
    if (sides.lower < sides.upper).all() and _are_meant_as_sides(bounds, pairs, sides, start):
        first, second = (_spell(np.array(pair)) for pair in zip(*pairs))
        warn(
            "bounds is read as one (lower, upper) pair for each variable, which keeps x[0] in "
            f"{first} and x[1] in {second}. {_advice(sides)} If pairs are meant, pass "
            f"Bounds({_spell(pairs.lower)}, {_spell(pairs.upper)}) to avoid this warning.",
            OptimizeWarning,
        )


def _are_meant_as_sides(bounds: Any, pairs: Limits, sides: Limits, start: Vector) -> bool:
    """The less the brackets look like those of ``least_squares``, the more evidence it takes."""
    are_tuples = [isinstance(part, tuple) for part in bounds]
    if isinstance(bounds, tuple) and not any(are_tuples):
        return sides.holds(start) or not pairs.holds(start)
    is_fixed = pairs.lower == pairs.upper
    is_list_of_pairs = isinstance(bounds, list) and all(are_tuples)
    is_odd = is_fixed.all() if is_list_of_pairs else is_fixed.any()
    return bool(is_odd) and sides.holds(start) and not pairs.holds(start)


def _as_sides(bounds: Any, n: int) -> Limits | None:
    """None unless they are two sides, each a number or n numbers, with room between them."""
    if not isinstance(bounds, tuple | list | np.ndarray):
        return None
    try:
        lower, upper = bounds
        sides = Limits(reals("bounds", lower), reals("bounds", upper))
    except (TypeError, ValueError):
        return None
    fits = all(side.shape in ((), (n,)) for side in sides)
    return sides if fits and (sides.lower <= sides.upper).all() else None


def _advice(sides: Limits) -> str:
    is_short = max(side.size for side in sides) <= MOST_SPELT_LIMITS
    arguments = ", ".join(map(_spell, sides)) if is_short else "*bounds"
    return (
        "For all lower and then all upper bounds, as least_squares takes them, pass "
        f"scipy.optimize.Bounds({arguments})."
    )


def _spell(limits: Vector) -> str:
    """As the user would type them."""
    numbers = [repr(limit).removesuffix(".0") for limit in limits.ravel().tolist()]
    text = ", ".join(numbers).replace("inf", "np.inf")
    return f"[{text}]" if limits.ndim else text
