"""A run that is cut off while it is being certified resumes without paying for a point twice."""

import numpy as np
import pytest
from certifying import watched
from problems import derivative
from recording import Recorded, ineq

from scipy_nlpqlp import fit, fsqp, nlpqlp


def residuals(x):
    """From the start the gradients lead to a saddle, so a refutation comes first."""
    return np.array([x[0] - 1, x[1] ** 2 - 1, *(x[2:] - x[0]), 1 + 0 * x[0]])


def cost(x):
    return residuals(x) @ residuals(x)


START = [3.0, 0.0, 1.0, -1.0, 2.0]
ROOM = ineq(lambda x: 1.5 - x[0] - x[2])
# A resumed run calls the model at so many recorded points, to see that it is the same.
MODEL_CHECKS = 2
RUNS = {
    "values": (nlpqlp, cost, False, {}),
    "gradients": (nlpqlp, cost, True, {}),
    "batches": (nlpqlp, cost, False, {"batch_size": 8, "constraints": ROOM}),
    "batches of gradients": (nlpqlp, cost, True, {"batch_size": 8}),
    "fit": (fit, residuals, False, {}),
    "fsqp": (fsqp, cost, False, {"constraints": ROOM}),
}


class PowerCut(Exception):
    pass


def run(name, log, most_calls=np.inf, **more):
    """Each call of the model that finishes is added to ``log``."""
    entry, fun, exact, options = RUNS[name]

    def logged(function, label):
        def call(x):
            if len(log) >= most_calls:
                raise PowerCut
            return Recorded(function, label, log)(x)

        return call

    jac = logged(derivative(fun), "jac") if exact else None
    return entry(logged(fun, "fun"), START, jac=jac, **options, **more)


def points(log):
    return {x.tobytes() for _, x in log}


@pytest.mark.parametrize("examination", [0, -1], ids=["first", "last"])
@pytest.mark.parametrize("name", RUNS)
def test_a_cut_before_the_last_probe_of_an_examination(name, examination, tmp_path):
    whole, before, after = [], [], []
    with watched(lambda: len(whole)) as spans:
        expected = run(name, whole)
    _, last = spans[examination]
    with pytest.raises(PowerCut):
        run(name, before, last - 1, checkpoint=tmp_path / "run")
    result = run(name, after, checkpoint=tmp_path / "run")
    assert result.success
    assert (result.accuracy, *result.x) == (expected.accuracy, *expected.x)
    assert points(before + after) == points(whole)
    repeated = points(after) - points(whole[last - 1 :])
    assert len(repeated) <= MODEL_CHECKS
