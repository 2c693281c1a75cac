"""Every limit and interruption takes effect at any point of a restoration."""

import itertools
import time

import numpy as np
import pytest
from conflicting import assert_conflict, beyond, disc, rows, squares
from recording import Recorded, ineq

from scipy_nlpqlp import IFail, fsqp, nlpqlp

# The objective that is undefined at the start has its restoration before the first iteration.
CASES = {
    "nlpqlp": (nlpqlp, squares),
    "fsqp": (fsqp, squares),
    "undefined start": (nlpqlp, lambda x: squares(x) if x[0] < 2 else np.nan),
}
every_case = pytest.mark.parametrize("case", CASES)


def solve(case, row=disc, **options):
    method, fun = CASES[case]
    return method(fun, [3.0, -1.0], constraints=[ineq(row), ineq(beyond)], **options)


def count_calls(case):
    row = Recorded(disc)
    assert_conflict(solve(case, row), rows(0, 1))
    return len(row.points)


def assert_consistent(result, ifail):
    assert result.ifail is ifail, result.message
    assert result.conflict == []
    np.testing.assert_allclose(np.ravel(result.constr), [disc(result.x), beyond(result.x)])
    assert np.isnan(result.fun) or result.fun == squares(result.x)


def breaking_after(calls):
    counter = itertools.count()

    def row(x):
        if next(counter) >= calls:
            raise KeyboardInterrupt
        return disc(x)

    return row


@every_case
def test_maxiter(case):
    for maxiter in range(1, 50):
        result = solve(case, maxiter=maxiter)
        assert result.nit <= maxiter
        if result.status == 7:
            break
        assert_consistent(result, IFail.ITERATION_LIMIT)
    assert_conflict(result, rows(0, 1))


def test_maxfev():
    """It counts the calls of the objective, which the other cases do without."""
    for maxfev in range(3, count_calls("nlpqlp"), 3):
        row = Recorded(disc)
        result = solve("nlpqlp", row, maxfev=maxfev)
        assert len(row.points) <= maxfev
        assert_consistent(result, IFail.EVALUATION_LIMIT)


@every_case
def test_maxtime(case, monkeypatch):
    """Each call takes one second of a clock that stands still otherwise."""
    calls, row = count_calls(case), Recorded(disc)
    for clock in "monotonic", "perf_counter":
        monkeypatch.setattr(time, clock, lambda: float(len(row.points)))
    for seconds in range(3, calls - 3, 5):
        row.points.clear()
        assert_consistent(solve(case, row, maxtime=seconds - 0.5), IFail.TIME_LIMIT)
        assert len(row.points) <= seconds + 1


def test_callback():
    """The other cases have no iterate to report."""
    case, whole = "nlpqlp", Recorded(lambda x: None)
    solve(case, callback=lambda x: whole(x))
    assert len(whole.points) > 2
    for last, x in enumerate(whole.points):
        counter = itertools.count()

        def stop(x, counter=counter, last=last):
            if next(counter) == last:
                raise StopIteration

        result = solve(case, callback=stop)
        assert_consistent(result, IFail.CALLBACK)
        np.testing.assert_array_equal(result.x, x)


@every_case
def test_exception(case):
    for calls in range(2, count_calls(case), 3):
        with pytest.raises(KeyboardInterrupt) as raised:
            solve(case, breaking_after(calls))
        assert_consistent(raised.value.partial_result, IFail.INTERRUPTED)


@every_case
def test_a_checkpoint_resumes_to_the_same_verdict(case, tmp_path):
    whole, calls = solve(case), count_calls(case)
    for done in 2 * calls // 3, calls - 1:
        path, row = tmp_path / f"run-{done}", Recorded(disc)
        with pytest.raises(KeyboardInterrupt):
            solve(case, breaking_after(done), checkpoint=path)
        result = solve(case, row, checkpoint=path)
        assert (result.conflict, result.message) == (whole.conflict, whole.message)
        np.testing.assert_array_equal(result.x, whole.x)
        # A few recorded points are repeated, to check that the model is the same.
        assert len(row.points) <= calls - done + 3
