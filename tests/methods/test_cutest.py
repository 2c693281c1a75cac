"""A sample of CUTEst, with each answer judged on the exact functions as in the benchmarks.

The sample is every sixth of the benchmarks' public problems, in their order, from the first.
"""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import pytest
from benchmarks_by_path import ALLOW_S2MPJ_WARNING
from scipy.optimize import OptimizeResult, minimize

from benchmarks import judge, meter, runs, s2mpj, solvers
from scipy_nlpqlp import fsqp, nlpqlp

pytestmark = ALLOW_S2MPJ_WARNING

SAMPLE = list(s2mpj.known_values())[::6]
# The method, and whether it is given the derivatives.
SETUPS = {
    "nlpqlp-differences": (nlpqlp, False),
    "nlpqlp-derivatives": (nlpqlp, True),
    "fsqp-differences": (fsqp, False),
    "fsqp-derivatives": (fsqp, True),
}
CUSP = "At this cusp no multipliers exist, and about half of the runs end there without success."
FALSE_ALARMS = {
    ("HS13", "fsqp-differences"): CUSP,
}


class Run(NamedTuple):
    result: OptimizeResult
    verdict: judge.Verdict
    points: int
    calls: np.ndarray


@cache
def run(name, setup, shift):
    """``calls`` has a row for each x at which the model or its derivatives were computed."""
    problem, calls = s2mpj.load(name), []

    def watched(function):
        def call(x):
            calls.append(x.copy())
            with np.errstate(divide="ignore", invalid="ignore"):  # Some have a pole on a bound.
                return function(x)

        return call

    method, derivatives = SETUPS[setup]
    model = replace(problem, values=watched(problem.values), jacobian=watched(problem.jacobian))
    model = replace(model, start=np.minimum(problem.start + shift, problem.upper))
    counter = meter.Meter(model, noise=0.0, other_units=False, seed=0)
    result = minimize(**counter.call(derivatives), method=method)
    return Run(result, judge.judge(problem, result.x), counter.points, np.array(calls))


def cases():
    for name in SAMPLE:
        for setup in SETUPS:
            reason = FALSE_ALARMS.get((name, setup))
            expected = pytest.mark.xfail(reason=reason, raises=AssertionError, strict=True)
            yield pytest.param(name, setup, marks=[expected] if reason else [])


@pytest.mark.parametrize("setup", SETUPS)
@pytest.mark.parametrize("name", SAMPLE)
def test_the_problem_is_solved_without_a_call_outside_the_bounds(name, setup):
    problem, outcome = s2mpj.load(name), run(name, setup, 0.0)
    assert outcome.verdict.solved, outcome.result
    assert ((problem.lower <= outcome.calls) & (outcome.calls <= problem.upper)).all()


@pytest.mark.parametrize(("name", "setup"), list(cases()))
def test_the_solver_reports_success(name, setup):
    # Rounding decides a false alarm, so it counts as mended only if nearby starts succeed too.
    for shift in np.linspace(0, 0.01, 20) if (name, setup) in FALSE_ALARMS else [0.0]:
        result = run(name, setup, shift).result
        assert result.success, result.message


def test_the_sample_takes_fewer_points_than_with_slsqp():
    """Without derivatives, on the problems that SLSQP solves.

    The ratio is about 0.65, and rounding moves it up to 0.70. It is below 1 because of a few long
    runs of SLSQP: on a typical problem the two are level.
    """
    peer = {name: runs.attempt(s2mpj.load(name), solvers.Setup("SLSQP")) for name in SAMPLE}
    solved = [name for name in SAMPLE if peer[name].solved]
    assert len(solved) > 0.8 * len(SAMPLE)
    ours = sum(run(name, "nlpqlp-differences", 0.0).points for name in solved)
    assert ours <= 0.8 * sum(peer[name].points for name in solved)
