"""At the tip of a second-order cone, the given Jacobian is only a subgradient. It is not wrong."""

import numpy as np
import pytest
from recording import ineq
from scipy.optimize import Bounds

from scipy_nlpqlp import fsqp, nlpqlp


def cone(matrix, axis, tip):
    """The constraint  |matrix (x - tip)| <= axis'(x - tip)."""

    def jac(x):
        across = matrix @ (x - tip)
        return axis - across @ matrix / (np.linalg.norm(across) or 1.0)

    return ineq(lambda x: axis @ (x - tip) - np.linalg.norm(matrix @ (x - tip)), jac=jac)


def meeting_cones(seed, n, rows, count):
    """Cones with one tip, and prices within their duals, so that the cost is least there."""
    rng = np.random.default_rng(seed)
    tip, prices, cones = rng.normal(size=n), np.zeros(n), []
    for _ in range(count):
        matrix, axis, dual = rng.normal(size=(rows, n)), rng.normal(size=n), rng.normal(size=rows)
        prices += axis - 0.5 * dual @ matrix / np.linalg.norm(dual)
        cones.append(cone(matrix, axis, tip))
    return {"fun": lambda x: 1 + prices @ (x - tip), "jac": lambda x: prices, "constraints": cones}


@pytest.mark.parametrize("seed", [0, 3, 5])
def test_a_tip_is_certified(seed):
    result = nlpqlp(x0=np.zeros(2), bounds=Bounds(-5, 5), **meeting_cones(seed, 2, 3, 4))
    assert result.success, result.message
    assert result.fun == pytest.approx(1, abs=1e-6)


@pytest.mark.xfail(strict=True, reason="the run reaches the tip, and ends with code 4")
def test_fsqp_certifies_a_tip():
    for seed, n in (0, 5), (0, 3), (1, 5), (3, 3), (4, 3):
        result = fsqp(x0=np.zeros(n), **meeting_cones(seed, n, n - 1, 1))
        assert result.fun == pytest.approx(1, abs=1e-6)
        assert result.success, result.message
