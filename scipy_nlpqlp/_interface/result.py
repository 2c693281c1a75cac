"""Builds the result of a run, in the user's variables and constraints."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from .._arrays import Matrix, Vector, largest
from .._codes import IFail
from .._evaluation.budget import Budget
from .._evaluation.layout import Layout
from .._evaluation.memory import square_fits
from .._evaluation.variables import Variables
from .._sqp.history import TOLERABLE, Record
from .._sqp.loop import Run
from .._sqp.requests import Point
from .._sqp.sampler import Sample
from .._sqp.subproblem import Step, violations
from . import messages

# Runs that end with these return the point where they stand; all others their best.
_STAND = IFail.SUCCESS, IFail.UNBOUNDED, IFail.CALLBACK
_SHOWN_CONSTRAINTS = 3


class Result(OptimizeResult):  # type: ignore[misc]
    """Prints on one screen, however long the history."""

    def __repr__(self) -> str:
        shown = OptimizeResult(self)
        if "history" in self:
            shown["history"] = f"<{len(self['history'])} records>"
        if self.get("hess") is not None:
            shown["hess"] = f"<array of shape {np.shape(self['hess'])}>"
        for name in {"constr", "constr_multipliers"} & self.keys():
            shown[name] = _abridge(self[name])
        if "ifail" in self:
            shown["ifail"] = repr(self["ifail"])
        return repr(shown)


def _abridge(arrays: list[Vector]) -> str:
    shown = [
        np.array2string(a, precision=3, threshold=4, edgeitems=2)
        for a in arrays[:_SHOWN_CONSTRAINTS]
    ]
    return f"[{', '.join(shown)}{', ...' * (len(arrays) > _SHOWN_CONSTRAINTS)}]"


class _Answer(NamedTuple):
    point: Point | Sample
    step: Step | None


def history_entry(record: Record, variables: Variables) -> dict[str, Any]:
    """A record under the names of the papers' columns."""
    return {
        "it": record.iteration,
        "x": variables.expand(record.x).copy(),
        "f": record.fun,
        "scv": record.scv,
        "na": record.active,
        "i": record.trials,
        "alpha": record.alpha,
        "delta": record.delta,
        "kkt": record.kkt,
    }


def build_result(
    run: Run, ifail: IFail, variables: Variables, layout: Layout, budget: Budget
) -> Result:
    point, step = _choose(run, ifail, layout.n_eq)
    broken = violations(point.values[1:], layout.n_eq)
    multipliers = np.zeros(broken.size) if step is None else step.multipliers.copy()
    jac, lower, upper = _by_variable(run, point, step, multipliers, variables)
    return Result(
        x=variables.expand(point.x).copy(),
        fun=float(point.values[0]),
        jac=jac,
        success=ifail == IFail.SUCCESS,
        status=int(ifail),
        ifail=ifail,
        message=_message(run, ifail, point, broken, layout),
        nit=run.history.nit,
        nfev=budget.nfev,
        njev=run.sampler.njev,
        nqp=run.state.director.subproblem.count if run.state else 0,
        nrounds=budget.nrounds,
        kkt=step.kkt if step else 0.0 if ifail == IFail.SUCCESS else math.nan,
        maxcv=largest(broken) + 0.0,
        multipliers=multipliers,
        constr=layout.split(point.outputs),
        constr_multipliers=layout.user_multipliers(multipliers),
        lower_multipliers=lower,
        upper_multipliers=upper,
        noise=run.state.noise_level() if run.state else 0.0,
        hess=_hessian(run, variables),
        history=[history_entry(record, variables) for record in run.history.records[1:]],
    )


def _choose(run: Run, ifail: IFail, n_eq: int) -> _Answer:
    history = run.history
    iterate = run.state.iterate if run.state and ifail in _STAND else history.best
    if iterate is None or (ifail not in _STAND and history.pending_is_best(n_eq)):
        assert history.pending is not None
        return _Answer(history.pending, None)
    return _Answer(iterate.point, iterate.step)


def _by_variable(
    run: Run, point: Point | Sample, step: Step | None, multipliers: Vector, variables: Variables
) -> tuple[Vector, Vector, Vector]:
    """The gradient and the multipliers of the bounds. NaN is what was never computed."""
    free, jac = variables.free, np.full(variables.n, np.nan)
    of_bounds = np.zeros((2, variables.n))
    if step is not None:
        of_bounds[:, free] = step.bound_multipliers.reshape(2, -1)
    if isinstance(point, Point):
        jac[free] = point.jacobian[0]
    if not variables.all_free:
        held = np.full((point.values.size, variables.n - point.x.size), np.nan)
        if isinstance(point, Point) and point.held is not None:
            held[...] = point.held
            for members in run.sampler.rows.groups:
                held[members] = np.nan
        binding = multipliers != 0
        balance = held[0] - multipliers[binding].dot(held[1:][binding])
        jac[~free], of_bounds[:, ~free] = held[0], np.maximum([balance, -balance], 0.0)
    return jac, of_bounds[0], of_bounds[1]


def _hessian(run: Run, variables: Variables) -> Matrix | None:
    """B, with the identity for fixed variables so that it stays positive definite.

    None if it is only the fixed variables that make it too large: the run must not be lost to that.
    """
    if run.state is not None and variables.all_free:
        return run.state.hessian.matrix()
    if not square_fits(variables.n):
        return None
    matrix = np.eye(variables.n)
    if run.state is not None:
        matrix[np.ix_(variables.free, variables.free)] = run.state.hessian.matrix()
    return matrix


def _message(run: Run, ifail: IFail, point: Point | Sample, broken: Vector, layout: Layout) -> str:
    if ifail == IFail.UNDEFINED and run.state is None:
        undefined = np.flatnonzero(~np.isfinite(point.values))
        if not undefined.size:
            return messages.undefined_start("a derivative, or every difference point,")
        if undefined.size > 1 and np.isnan(point.values[0]):
            # An EvaluationError makes NaN of every value, whichever function raised it.
            return messages.undefined_start("fun or a constraint")
        row = int(undefined[0])
        return messages.undefined_start(_name(row - 1, layout) if row else "fun")
    message = messages.MESSAGES[ifail]
    level = run.state.noise_level() if run.state else 0.0
    if level and ifail in messages.NOISE_NOTES:
        message += messages.NOISE_NOTES[ifail].format(level)
    if ifail in _STAND:
        return message
    if ifail == IFail.INFEASIBLE and not point.x.size:
        message = messages.ALL_FIXED
    least = min(TOLERABLE, 0.5 * largest(broken)) if ifail == IFail.INFEASIBLE else TOLERABLE
    rows = np.flatnonzero(broken > least)
    worst = rows[np.argsort(-broken[rows], kind="stable")[: messages.MOST_NAMED]]
    named = [(_name(int(row), layout), float(broken[row])) for row in worst]
    return message + messages.violated(named, rows.size) if named else message


def _name(row: int, layout: Layout) -> str:
    constraint, component = layout.locate(row)
    span = layout.spans[constraint + 1]
    return f"constraints[{constraint}]" + f"[{component}]" * (span.stop - span.start > 1)
