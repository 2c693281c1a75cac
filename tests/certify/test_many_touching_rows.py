"""Where a constraint stands for a continuum, very many of its rows touch the solution."""

import tracemalloc

import numpy as np

from scipy_nlpqlp import nlpqlp


def test_the_memory_does_not_grow_with_their_square():
    angles = np.linspace(-1e-3, 1e-3, 8001)
    normals = np.column_stack((np.cos(angles), np.sin(angles)))
    rim = {"type": "ineq", "fun": lambda x: 1 - normals @ x, "jac": lambda x: -normals}
    tracemalloc.start()
    try:
        result = nlpqlp(lambda x: x[1] ** 2 - x[0], [0.0, 0.5], constraints=rim)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.success, result.message
    assert abs(result.fun + 1) < 1e-6
    assert peak < 30e6  # A matrix with a row and a column for each would take 500 MB.
