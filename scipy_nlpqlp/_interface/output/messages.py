"""What each stop code tells the user, with what to try."""

from collections import Counter
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..._base.arrays import Vector, largest
from ..._base.codes import Certificate, IFail
from ..._evaluation.model.layout import Layout

if TYPE_CHECKING:
    from ..._safeguards.wrong_derivatives import WrongSlope

_CHECK_MODEL = "Check any derivatives that you give, and that the model is smooth near x."
_GO_ON = "go on with x0=result.x and warm_start=result."
_CHECK_QP = "Look for nearly dependent constraints or huge values in the model, or raise qp_tol."

MESSAGES = {
    IFail.SUCCESS: "Optimization terminated successfully",
    IFail.ITERATION_LIMIT: f"Iteration limit reached. Raise maxiter, or {_GO_ON}",
    IFail.UPHILL: f"The search direction is uphill. {_CHECK_MODEL}",
    IFail.HESSIAN_UNDERFLOW: (
        "Underflow in the update of the quasi-Newton matrix. Allow restarts with restart_scale, "
        "or loosen tol."
    ),
    IFail.LINE_SEARCH: f"The line search found no better point. {_CHECK_MODEL}",
    IFail.INFEASIBLE: "The constraints cannot be met near x: the problem is infeasible there.",
    IFail.QP_ITERATION_LIMIT: f"The quadratic subproblem reached its iteration limit. {_CHECK_QP}",
    IFail.QP_INACCURATE: f"The quadratic subproblem overflowed. {_CHECK_QP}",
    IFail.QP_INCONSISTENT: (
        f"The quadratic subproblem has no solution, even with its constraints relaxed. {_CHECK_QP}"
    ),
    IFail.TARGET_REACHED: "The objective has reached ftarget at a feasible point.",
    IFail.INTERRUPTED: f"An exception ended the run. You can {_GO_ON}",
    IFail.EVALUATION_LIMIT: f"Evaluation limit reached. Raise maxfev, or {_GO_ON}",
    IFail.TIME_LIMIT: f"Time limit reached. Raise maxtime, or {_GO_ON}",
    IFail.UNDEFINED: (
        "The model is undefined (NaN, inf or EvaluationError) just beyond x, where the solver "
        "would go on. Describe its domain by bounds or constraints."
    ),
    IFail.UNBOUNDED: (
        "The problem is unbounded: the objective falls without limit, or for ever as x runs away. "
        "Look for a missing bound or constraint, or a wrong sign."
    ),
    IFail.CALLBACK: "`callback` raised `StopIteration`.",
}
NO_POINT_YET = "An exception ended the run before it had a first point, so x is only the start."
PARTIAL_RESULT_NOTE = "scipy_nlpqlp: the best point so far is in this exception's partial_result."
UNKNOWN_WIDTH = (
    "The number of workers cannot be found, so the solver plans for one point at a time. Set "
    "batch_size to the number of points that can run at once."
)
SPARSE_EXTRA = (
    " If the problem is sparse, the extra scipy_nlpqlp[sparse] makes a run of this size far "
    'faster: `pip install ".[sparse]"` in a clone.'
)
NO_VALUE_IN_TIME = "Time limit reached before the objective gave a value. Raise maxtime."
WORKERS_BLOCKED = (
    "Evaluations that have timed out still occupy the workers, so no other point can start. "
    "Restart the pool and go on from x, or pass a number as workers: those processes are replaced."
)
UNDEFINED_BEYOND = (
    "The model is undefined just beyond x, where the solver would go on. Describe its domain by "
    "bounds or constraints."
)
_COMPLEX = "a complex number, as a fractional power of a negative number does"
_NOISY = " The model has noise of about {:.0e}, which hides any further gain: reduce it if you can."
NOISE_NOTES = {IFail.UPHILL: _NOISY, IFail.LINE_SEARCH: _NOISY}
_LIMITS = {
    "kink": "a kink at x allows",
    "noise": "the model's noise of about {noise:.0e} allows",
    "rounding": "rounding allows",
    "derivatives": "inexact derivatives allow",
    "corrected derivatives": "inexact derivatives allow",
}
_CORRECTED = " Their error was measured and corrected; check_derivatives shows it."
# More violated constraints than this are only counted.
MOST_NAMED = 5
# A variable has run away if it has moved by this many times its start, and by this share of the
# largest such growth.
RUNAWAY_FACTOR, RUNAWAY_SHARE = 1e3, 1e-3
# What other solvers call our options.
OTHER_NAMES = {
    "verbose": "disp",
    "n_jobs": "workers",
    "max_nfev": "maxfev",
    "x_scale": "scale",
    "diff_step": "finite_diff_rel_step",
}
ARGUMENTS = "args", "jac", "bounds", "constraints", "callback"


def limited(certificate: Certificate, noise: float) -> str:
    """The rest of the message of a run that has succeeded."""
    if certificate.cause is None:
        return ""
    cause, accuracy = _LIMITS[certificate.cause].format(noise=noise), certificate.accuracy
    ending = _CORRECTED * (certificate.cause == "corrected derivatives")
    return f", as closely as {cause}: fun is within about {accuracy:.0e} of its minimum.{ending}"


def undefined_start(culprit: str, complex_sources: Collection[str]) -> str:
    is_complex = culprit.startswith(tuple(complex_sources))
    value = _COMPLEX if is_complex else "NaN, inf or EvaluationError"
    return (
        f"The model is undefined at the start: {culprit} gave {value}. "
        "Choose another x0, or set bounds that keep x inside the model's domain."
    ) + ("" if is_complex else complex_values(complex_sources))


def complex_values(sources: Collection[str]) -> str:
    named = " and ".join(sorted(sources)[:MOST_NAMED])
    return f" Complex numbers count as undefined, and {named} gave some." * bool(sources)


def failed_start(reason: str) -> str:
    return (
        f"The model gave no result at the start: {reason}. Call it at x0 yourself, without "
        "workers, to see why and how long it takes."
    )


def failures(reasons: Collection[str]) -> str:
    """The crashes and timeouts of a run, from the reason for each point."""
    counts = Counter(reasons).most_common(MOST_NAMED)
    named = "; ".join(f"at {n} point{'s' * (n > 1)} {reason}" for reason, n in counts)
    return f" Counted as undefined: {named}." * bool(reasons)


def with_wrong_slope(message: str, wrong: "WrongSlope | None", layout: Layout, noise: float) -> str:
    """The message with a wrong derivative named right after its first sentence."""
    if wrong is None:
        return message
    owner = int(layout.owner[wrong.row])
    name = f"constraints[{owner - 1}]" if owner else layout.objective_name
    # A wrong derivative is the better explanation of what looked like noise.
    advice = message.replace(f" {_CHECK_MODEL}", "").replace(_NOISY.format(noise), "")
    first, _, rest = advice.partition(". ")
    return (
        f"{first.rstrip('.')}. The derivative given for {name} is wrong: along a line from x it "
        f"says the slope is {wrong.given:.3g}, but the values show {wrong.measured:.3g}. "
        f"Run check_derivatives near x to find the entries, or leave jac out. {rest}"
    ).rstrip()


def runaways(x: Vector, start: Vector, has_inequalities: bool) -> str:
    """Where an unbounded run has gone, which is where a bound is missing."""
    growth = np.abs(x - start) / np.maximum(np.abs(start), 1.0)
    fled = np.flatnonzero(growth > max(RUNAWAY_FACTOR, RUNAWAY_SHARE * largest(growth)))
    named = ", ".join(f"x[{i}] to {x[i]:.3g}" for i in fled[:MOST_NAMED])
    more = f" and {fled.size - MOST_NAMED} more" * (fled.size > MOST_NAMED)
    convention = " Mind that 'ineq' means fun(x) >= 0." * has_inequalities
    return convention + f" Ran away: {named}{more}." * bool(fled.size)


def unknown_option(name: str, known: Collection[str]) -> str:
    from difflib import get_close_matches

    opening = f"Unknown solver options: {name}."
    if name == "search":
        return f"{opening} It is an option of fsqp; the nearest known name is 'line_search'."
    others = [other for other, own in OTHER_NAMES.items() if own in known]
    [nearest] = get_close_matches(name.lower(), [*known, *others, *ARGUMENTS], n=1, cutoff=0.0)
    if nearest in ARGUMENTS:
        return f"{opening} It is ignored; the nearest name is the argument {nearest!r}."
    return f"{opening} The nearest known name is {OTHER_NAMES.get(nearest, nearest)!r}."


def violated(entries: Sequence[tuple[str, float]], total: int) -> str:
    named = ", ".join(f"{name} by {amount:.3g}" for name, amount in entries)
    return f" Violated: {named}{f' and {total - len(entries)} more' * (total > len(entries))}."
