"""Looking for noise in a sparse Jacobian takes memory in proportion to its entries."""

import tracemalloc

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint
from scipy.sparse import diags_array

from scipy_nlpqlp import nlpqlp

pytest.importorskip("piqp")
pytest.importorskip("qdldl")


def test_the_jacobian_stays_sparse():
    n, rng = 2000, np.random.default_rng(0)
    wish = 1 + 0.5 * np.sin(np.arange(n))
    caps = NonlinearConstraint(lambda x: x**2, -np.inf, 1, jac=lambda x: diags_array(2 * x))
    tracemalloc.start()
    try:
        result = nlpqlp(
            lambda x: np.sum((x - wish) ** 2) * (1 + 1e-4 * rng.uniform(-1, 1)),
            np.full(n, 0.5),
            jac=lambda x: 2 * (x - wish) + 1e-3 * rng.uniform(-1, 1, n),
            constraints=caps,
            sparse=True,
        )
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.noise > 0
    assert peak < 0.5 * 8 * n**2
