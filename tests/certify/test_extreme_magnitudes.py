"""Python's floats raise where NumPy's give inf or NaN. No magnitude may bring that about."""

import numpy as np
import pytest

from scipy_nlpqlp import fsqp, nlpqlp


def random_call(rng):
    """A valley, in units that are each far off, and often with a gradient in yet another."""
    n = rng.integers(1, 5)
    f_unit, g_unit, slope_error = 10.0 ** (rng.uniform(-290, 290, 3) * (rng.random(3) < 0.6))
    units = 10.0 ** (rng.uniform(-140, 140, n) * (rng.random() < 0.5))
    weights, centre = 10.0 ** rng.uniform(-3, 3, n), rng.normal(size=n)

    @np.errstate(all="ignore")
    def fun(x):
        return f_unit * (weights @ (x / units - centre) ** 2)

    @np.errstate(all="ignore")
    def jac(x):
        return slope_error * f_unit * 2 * weights * (x / units - centre) / units

    @np.errstate(all="ignore")
    def disc(x):
        return g_unit * (1 - np.sum((x / units) ** 2))

    return {
        "fun": fun,
        "x0": units * rng.normal(size=n) * rng.choice([0.0, 0.3, 30.0]),
        "jac": jac if rng.random() < 0.7 else None,
        "constraints": [{"type": "ineq", "fun": disc}] * rng.integers(2),
    }


@pytest.mark.parametrize("method", [nlpqlp, fsqp])
@pytest.mark.parametrize("seed", range(60))
def test_a_run_ends_with_a_result(method, seed):
    result = method(**random_call(np.random.default_rng(seed)), maxiter=40)
    assert result.success == np.isfinite(result.accuracy)
