"""``result.accuracy`` covers the gap, and the message quotes it with the true cause."""

import re

import numpy as np
import pytest
from entry_points import ENTRY_POINTS
from recording import VALLEY_START, ineq, valley

from scipy_nlpqlp import IFail, nlpqlp, solve_system

START = [3.0, 1.0]


def bowl(x):
    """Like the other objectives here, it has the least value 1."""
    return np.cosh(x[0] - 1) + 3 * (x[1] + x[0]) ** 2


def noisy(level):
    rng = np.random.default_rng(1)
    return lambda x: bowl(x) * (1 + level * rng.uniform(-1, 1))


def kinked(x):
    return 1 + abs(x[0] - 1) + 2 * abs(x[1] + x[0] ** 2)


LIMITED = {
    "a kink": ("kink", kinked, lambda: nlpqlp(kinked, START)),
    "declared noise": ("noise", bowl, lambda: nlpqlp(noisy(1e-4), START, noise=1e-4)),
    "undeclared noise": ("noise", bowl, lambda: nlpqlp(noisy(1e-5), START)),
}


@pytest.mark.parametrize("name", LIMITED)
def test_the_message_quotes_it_and_names_the_cause(name):
    cause, truth, run = LIMITED[name]
    result = run()
    assert (result.success, result.verdict) == (True, "acceptable"), result.message
    assert cause in result.message
    [quoted] = re.findall(r"within about (\S+) of", result.message)
    assert quoted == f"{result.accuracy:.0e}"
    assert truth(result.x) - 1 <= 10 * result.accuracy < 0.1


@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-10])
@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_on_a_smooth_problem_it_follows_tol_in_the_users_units(unit, tol):
    result = nlpqlp(lambda x: unit * bowl(x), START, tol=tol)
    assert result.verdict == "optimal"
    assert result.fun - unit <= result.accuracy <= 100 * tol * unit


@pytest.mark.parametrize("steepness", [1e4, 1e6])
def test_a_narrow_smooth_valley_has_neither_a_kink_nor_noise(steepness):
    result = nlpqlp(lambda x: 1 + steepness * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, [0.5, 0])
    assert result.success, result.message
    assert not re.search("kink|noise", result.message)
    assert result.noise == 0
    assert result.fun - 1 <= 10 * result.accuracy


@pytest.mark.parametrize("entry", ENTRY_POINTS)
def test_it_is_finite_with_success_and_only_then(entry):
    def run(**options):
        outside = ineq(lambda x: x[0] * x[1] - 2)
        return ENTRY_POINTS[entry](np.sinh, START, constraints=[outside], **options)

    solved, cut = run(), run(maxiter=1)
    assert solved.success
    assert 0 <= solved.accuracy < 1e-3
    assert (cut.success, cut.accuracy) == (False, np.inf)


def test_for_a_system_it_bounds_fun_itself():
    result = solve_system(lambda x: x**3 - [1, 8], START)
    assert result.success
    assert 0 <= result.fun <= result.accuracy < 1e-6


def stop(x):
    raise StopIteration


FAILURES = {
    IFail.EVALUATION_LIMIT: lambda: nlpqlp(valley, VALLEY_START, maxfev=20),
    IFail.TIME_LIMIT: lambda: nlpqlp(valley, VALLEY_START, maxtime=0),
    IFail.CALLBACK: lambda: nlpqlp(valley, VALLEY_START, callback=stop),
    IFail.UNDEFINED: lambda: nlpqlp(lambda x: np.nan, START),
    IFail.UNBOUNDED: lambda: nlpqlp(np.sum, START),
    IFail.INFEASIBLE: lambda: nlpqlp(bowl, START, constraints=ineq(lambda x: -1 - x @ x)),
}


@pytest.mark.parametrize("ifail", FAILURES, ids=lambda ifail: ifail.name)
def test_it_is_infinite_after_any_failure(ifail):
    result = FAILURES[ifail]()
    assert (result.ifail, result.accuracy) == (ifail, np.inf)
    assert "within about" not in result.message


def test_it_is_infinite_in_a_partial_result():
    with pytest.raises(ZeroDivisionError) as caught:
        nlpqlp(valley, VALLEY_START, callback=lambda x: 1 / 0)
    assert caught.value.partial_result.accuracy == np.inf
