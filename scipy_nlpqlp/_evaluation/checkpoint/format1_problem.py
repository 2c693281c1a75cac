"""Finds out what can be known of the problem of a file in format 1, which stores only digests.

Constraints in dicts and those of a Solver are either = 0 or >= 0, so their limits can be tried
against the digest. Nothing is stored of a fit's norm and weights, or of minimax's ``absolute``.
"""

from collections.abc import Iterator, Mapping
from itertools import islice, product

import numpy as np

from ..model.functions import Function
from .contents import Contents
from .format1 import is_same_digest
from .identity import PAIRED, constraints_digest
from .records import VALUES

# So many lists of limits are tried at most, which covers 10 dicts and takes well under a second.
MOST_LIMIT_LISTS = 2**10
# What is assumed of the objective, by the entry point. The others have a scalar objective.
ASSUMPTIONS: Mapping[str | None, str] = {
    "fit": "the norm or the weights, so the objective is taken to be the plain sum of squares",
    "minimax": "whether absolute was set, so the objective is taken to be the largest value",
    None: "the entry point, so the objective is taken to be the largest value of fun",
}


def assumed_objective(contents: Contents) -> tuple[Function, str | None]:
    """The objective's form, and words for what had to be assumed."""
    caller = contents.identity.get("interface", "").removesuffix(PAIRED) or None
    is_scalar = _sizes(contents).get(0, 1) == 1
    assumption = None if caller is None and is_scalar else ASSUMPTIONS.get(caller)
    return Function("fun", None, norm=2 if caller == "fit" else None), assumption


def recovered_constraints(contents: Contents) -> list[Function] | None:
    """None if their limits were not found."""
    digest = contents.identity.get("constraints")
    if digest is None:
        return None
    sizes = _sizes(contents)
    is_solver = contents.identity.get("interface") == "Solver"
    candidates = _of_solver(sizes.get(1, 0)) if is_solver else _of_dicts(max(sizes, default=0))
    for constraints in islice(candidates, MOST_LIMIT_LISTS):
        if is_same_digest(digest, constraints_digest(constraints)):
            return constraints
    return None


def _sizes(contents: Contents) -> dict[int, int]:
    """The number of values of each function that was evaluated."""
    sizes: dict[int, int] = {}
    for record in (record for record in contents.records if record.kind == VALUES):
        for index, array in zip(record.functions, record.arrays or ()):
            sizes[index] = max(sizes.get(index, 0), array.size)
    return sizes


def _of_solver(m: int) -> Iterator[list[Function]]:
    if not m:
        yield []
    for n_eq in range(m + 1):
        upper = np.repeat([0.0, np.inf], [n_eq, m - n_eq])
        yield [Function("g", None, lower=np.zeros(m), upper=upper)]


def _of_dicts(count: int) -> Iterator[list[Function]]:
    kinds = Function("ineq", None, upper=np.inf), Function("eq", None)
    return map(list, product(kinds, repeat=count))
