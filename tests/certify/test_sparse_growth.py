"""On the sparse path, a certificate costs few evaluations, and memory in proportion to n."""

import tracemalloc

import numpy as np
import pytest
from certifying import watched
from scipy.optimize import Bounds, NonlinearConstraint
from scipy.sparse import diags_array, eye_array

from scipy_nlpqlp import nlpqlp

pytest.importorskip("piqp")
pytest.importorskip("qdldl")

SMALL, LARGE = 300, 1200


def pairs(n, has_hessians):
    """Each pair of variables lies on a circle. Bounds bind on every fourth, or only touch."""
    wish = 1.5 + np.sin(np.arange(n))
    sums = (eye_array(n, format="csr") + eye_array(n, k=1, format="csr"))[::2]
    circles = NonlinearConstraint(
        lambda x: sums @ x**2,
        2,
        2,
        jac=lambda x: sums @ diags_array(2 * x),
        hess=(lambda x, v: diags_array(2 * v @ sums)) if has_hessians else None,
    )
    return {
        "fun": lambda x: np.sum((x - wish) ** 2),
        "x0": 1 + 0.1 * np.cos(np.arange(n)),
        "jac": lambda x: 2 * (x - wish),
        "hess": (lambda x: 2 * eye_array(n)) if has_hessians else None,
        "bounds": Bounds(0, np.resize([1.1, 9, 9, 9], n)),
        "constraints": circles,
    }


def touching(n, has_hessians):
    """Half of the variables end on a bound whose multiplier is 0."""
    return {
        "fun": lambda x: np.sum(np.cosh(x - 1)),
        "x0": np.where(np.arange(n) % 2, 2 + np.sin(np.arange(n)), 1.0),
        "jac": lambda x: np.sinh(x - 1),
        "hess": (lambda x: diags_array(np.cosh(x - 1))) if has_hessians else None,
        "bounds": Bounds(np.resize([1, -9], n), 9),
    }


def idle(n, has_hessians):
    """Half of the variables have no effect."""
    weights = np.resize([1.0, 0.0], n)
    return {
        "fun": lambda x: weights @ np.cosh(x - 1),
        "x0": 2 + np.sin(np.arange(n)),
        "jac": lambda x: weights * np.sinh(x - 1),
        "hess": (lambda x: diags_array(weights * np.cosh(x - 1))) if has_hessians else None,
        "bounds": Bounds(-9, 9),
    }


def certificate_cost(call):
    """The calls of the objective in the last examination, and the most memory that it took."""
    fun, count = call["fun"], [0]

    def counted(x):
        count[0] += 1
        return fun(x)

    def read():
        """Starts the tracing before an examination, and ends it afterwards."""
        if not tracemalloc.is_tracing():
            tracemalloc.start()
            return count[0], 0
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return count[0], peak

    try:
        with watched(read) as spans:
            result = nlpqlp(**call | {"fun": counted}, sparse=True)
    finally:
        tracemalloc.stop()
    assert result.success, result.message
    before, after = spans[-1]
    return np.subtract(after, before)


@pytest.mark.parametrize("has_hessians", [False, True], ids=["gradients", "Hessians"])
@pytest.mark.parametrize("model", [pairs, touching, idle])
def test_four_times_the_variables(model, has_hessians):
    (few, little), (calls, memory) = (
        certificate_cost(model(n, has_hessians)) for n in (SMALL, LARGE)
    )
    assert calls <= 2 * few + 10
    assert memory <= 6 * little
    assert memory < 8 * LARGE**2 / 4
