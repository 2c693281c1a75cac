"""The certifier's probes keep to the bounds, to keep_feasible, to maxfev and to maxtime."""

from types import SimpleNamespace

import numpy as np
import pytest
from certifying import watched
from problems import derivative
from recording import Recorded
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from scipy_nlpqlp import IFail, fit, nlpqlp
from scipy_nlpqlp._evaluation import budget

both_ways = pytest.mark.parametrize("exact", [False, True], ids=["differences", "derivatives"])


def ridge(x):
    """The minimum is at 1 in every variable."""
    return 1 + np.sum(np.cosh(x - 1)) + (x[0] - x[-1]) ** 2


def probed(entry, fun, x0, exact=False, **arguments):
    """The result, and the points at which the certifier had the function or its derivative run."""
    log = []
    jac = Recorded(derivative(fun), log=log) if exact else None
    with watched(lambda: len(log)) as spans:
        result = entry(Recorded(fun, log=log), x0, jac=jac, **arguments)
    return result, np.array([x for first, last in spans for _, x in log[first:last]])


BOXES = {
    "bounds without multipliers": (ridge, [2, 3, 0], [1, 1, -5], [5, 5, 1]),
    "bounds just beyond the minimum": (ridge, [2, 3, 0], [1 - 1e-7, 0, -5], [5, 5, 1 + 1e-9]),
    "a box narrower than a probe": (ridge, [2, 1, 0], [-5, 1 - 1e-9, -5], [5, 1 + 1e-9, 5]),
    "a variable without effect": (lambda x: ridge(x[:2]), [2, 3, 1e-9], [0, 0, 0], [5, 5, 7]),
    "a hilltop in a corner": (lambda x: np.cos(x).sum(), [0, 0, 0], [0, -2, 0], [2, 0, 4]),
    "many variables": (ridge, np.linspace(1, 3, 24), [1, 0] * 12, [3] * 24),
}


@both_ways
@pytest.mark.parametrize("batch_size", [1, 16])
@pytest.mark.parametrize("name", BOXES)
def test_bounds(name, batch_size, exact):
    fun, start, lower, upper = BOXES[name]
    bounds = Bounds(lower, upper)
    result, probes = probed(nlpqlp, fun, start, exact, bounds=bounds, batch_size=batch_size)
    assert result.success, result.message
    assert len(probes)
    assert ((lower <= probes) & (probes <= upper)).all()


ROOMS = {
    "a ball that binds": lambda x: 2 - x @ x,
    "a ball that only touches": lambda x: 3 - x @ x,
    "a ball just beyond the minimum": lambda x: 3 + 1e-6 - x @ x,
    "a lens": lambda x: np.array([2 - x @ x, 2 - (x - [1, -1, 0]) @ (x - [1, -1, 0])]),
    "the outside of a ball": lambda x: (x - [1, 1.2, 1]) @ (x - [1, 1.2, 1]) - 0.25,
}


@both_ways
@pytest.mark.parametrize("entry", [nlpqlp, fit])
@pytest.mark.parametrize("name", ROOMS)
def test_keep_feasible(name, entry, exact):
    room, fun = ROOMS[name], ridge if entry is nlpqlp else lambda x: np.append(np.sinh(x - 1), 1)
    jac = derivative(room) if exact else "2-point"
    kept = NonlinearConstraint(room, 0, np.inf, jac=jac, keep_feasible=True)
    result, probes = probed(entry, fun, [0.3, -0.2, 0.1], exact, constraints=kept)
    assert result.success, result.message
    assert len(probes)
    assert min(np.min(room(x)) for x in probes) >= 0


@both_ways
def test_keep_feasible_on_the_way_down_from_a_saddle(exact):
    kept = LinearConstraint([[1, 1], [1, -1]], -1, 1, keep_feasible=True)
    result, probes = probed(
        nlpqlp, lambda x: x[0] ** 2 - x[1] ** 2, [0, 0], exact, constraints=kept
    )
    assert result.success
    assert result.fun == pytest.approx(-1)
    assert abs(probes).sum(axis=1).max() <= 1 + 1e-15


def saddle(x):
    """From a start with x[1] = 0 the first proposal is refuted, and the second certified."""
    return (x[0] - 1) ** 2 + (x[1] ** 2 - 1) ** 2


def counts_inside_examinations(**options):
    """The numbers of points at which a run is in the middle of an examination."""
    fun = Recorded(saddle)
    with watched(lambda: len(fun.points)) as spans:
        assert nlpqlp(fun, [3.0, 0.0], **options).success
    counts = [count for first, last in spans for count in range(first, last)]
    assert counts
    return counts


@pytest.mark.parametrize("options", [{}, {"batch_size": 4}, {"jac": derivative(saddle)}], ids=len)
def test_maxfev(options):
    for maxfev in counts_inside_examinations(**options):
        fun = Recorded(saddle)
        result = nlpqlp(fun, [3.0, 0.0], maxfev=maxfev, **options)
        assert len(fun.points) == result.nfev <= maxfev
        assert (result.ifail, result.accuracy) == (IFail.EVALUATION_LIMIT, np.inf)
        assert result.fun == saddle(result.x) <= 1 + 1e-6


def test_a_maxfev_that_just_covers_the_certificate_is_enough():
    nfev = nlpqlp(saddle, [3.0, 0.0]).nfev
    assert nlpqlp(saddle, [3.0, 0.0], maxfev=nfev).success


@pytest.mark.parametrize("options", [{}, {"jac": derivative(saddle)}], ids=len)
def test_maxtime(options, monkeypatch):
    """The clock counts the calls of the objective."""
    for maxtime in counts_inside_examinations(**options):
        fun = Recorded(saddle)
        monkeypatch.setattr(budget, "time", SimpleNamespace(monotonic=fun.points.__len__))
        result = nlpqlp(fun, [3.0, 0.0], maxtime=maxtime, **options)
        assert len(fun.points) <= maxtime
        assert (result.ifail, result.accuracy) == (IFail.TIME_LIMIT, np.inf)
