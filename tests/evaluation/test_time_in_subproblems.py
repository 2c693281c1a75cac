"""maxtime ends the solver's own work on a large problem, and not only its requests."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

from scipy_nlpqlp import IFail, fit, minimax, nlpqlp
from scipy_nlpqlp._evaluation import budget
from scipy_nlpqlp._methods.composite.gauss_newton import GaussNewton


@pytest.fixture
def clock(monkeypatch):
    """It stands still until a test moves it."""

    class Clock:
        now = 0.0

        def monotonic(self):
            return self.now

    monkeypatch.setattr(budget, "time", own := Clock())
    return own


def linear_model(n):
    slopes = np.random.default_rng(1).normal(size=(n + 10, n))
    return lambda x: slopes @ (x - 7), lambda x: slopes


def test_the_search_for_a_damping_ends_after_one_factorisation(clock, monkeypatch):
    factor, (residuals, jac) = GaussNewton.factor, linear_model(120)

    def slow_factor(*arguments):
        clock.now += 10
        return factor(*arguments)

    monkeypatch.setattr(GaussNewton, "factor", slow_factor)
    result = fit(residuals, np.ones(120), jac=jac, maxtime=5)
    assert result.ifail is IFail.TIME_LIMIT
    assert clock.now == 10
    np.testing.assert_array_equal(result.x, 1)


ENTRIES = {
    "1-norm": lambda r, x0, jac, **k: fit(r, x0, jac=jac, norm=1, **k),
    "minimax": lambda r, x0, jac, **k: minimax(r, x0, jac=jac, absolute=True, **k),
    "dense": lambda r, x0, jac, **k: nlpqlp(lambda x: r(x)[0], x0, jac=lambda x: jac(x)[0], **k),
    "sparse": lambda *arguments, **k: ENTRIES["dense"](*arguments, sparse=True, **k),
}


@pytest.mark.parametrize("entry", ENTRIES)
def test_no_subproblem_is_solved_after_the_limit(entry, clock):
    residuals, slopes = linear_model(120)

    def jac(x):
        clock.now += 10
        return slopes(x)

    rows = LinearConstraint(np.ones(120), 0, 0)
    result = ENTRIES[entry](residuals, np.ones(120), jac, constraints=rows, maxtime=5)
    assert result.ifail is IFail.TIME_LIMIT
    assert np.isnan(result.kkt)
