"""Makes the result of `read_checkpoint`."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning

from .._evaluation.checkpoint.best_point import Candidate, best_point, evaluations
from .._evaluation.checkpoint.contents import Contents
from .._evaluation.checkpoint.errors import named
from .._evaluation.checkpoint.format1_problem import assumed_objective, recovered_constraints
from .._evaluation.checkpoint.loading import load
from .._evaluation.checkpoint.lock import may_be_locked
from .._evaluation.checkpoint.paths import read_path
from .._evaluation.checkpoint.records import VALUES, as_weighted
from .._evaluation.model.functions import Function
from .._sqp.history import TOLERABLE_VIOLATION
from .inputs import checks

UNKNOWN_LIMITS = "the limits of the constraints, so x is the latest point and may not be the best"


def summarise(given: Any) -> OptimizeResult:
    path = read_path("path", given)
    if not os.path.exists(path):
        raise FileNotFoundError(f"path must be that of a checkpoint, but {str(path)!r} is missing")
    contents = load(path, kinds=[VALUES])
    if contents.is_damaged or (contents.is_cut_short and not _is_being_written(path, contents)):
        checks.warn(contents.damage_message(path), OptimizeWarning)
    if contents.unreadable:
        checks.warn(contents.unreadable_message(path), OptimizeWarning)
    form, constraints = _problem(path, contents)
    records = [as_weighted(record, form.weights) for record in contents.records]
    n = records[0].point.size if records else int(contents.identity.get("number of variables", 0))
    pairs = list(evaluations(records, form))
    best = best_point(records, form, constraints, TOLERABLE_VIOLATION)
    best = best or Candidate(np.full(n, math.nan), math.nan, math.nan)
    return OptimizeResult(
        x=best.x,
        fun=np.float64(best.objective),
        maxcv=best.violation,
        points=np.array([x for x, _ in pairs], float).reshape(len(pairs), n),
        objectives=np.array([objective for _, objective in pairs], float),
    )


def _is_being_written(path: Path, contents: Contents) -> bool:
    """A run that was in the middle of a record still has the lock, or has finished the record."""
    return may_be_locked(path) or path.stat().st_size != contents.size


def _problem(path: Path, contents: Contents) -> tuple[Function, list[Function] | None]:
    """The objective's form and the constraints. Warns of whatever the file does not tell."""
    if contents.description is not None:
        objective, *constraints = contents.description.functions
        return objective, constraints
    (form, assumption), recovered = assumed_objective(contents), recovered_constraints(contents)
    gaps = [gap for gap in (assumption, UNKNOWN_LIMITS if recovered is None else None) if gap]
    if gaps and contents.records:
        checks.warn(
            f"{named(path)} does not tell {'; nor '.join(gaps)}. Resuming the run adds that to "
            "the file.",
            OptimizeWarning,
        )
    return form, recovered
