"""From Python 3.14 on, a model's annotations may name what does not exist at run time."""

import sys

import numpy as np
import pytest

from scipy_nlpqlp import nlpqlp

SOURCE = "def cost(x: Array, shift: Array = 2.0) -> Real:\n    return (x[0] - shift) ** 2"


@pytest.mark.skipif(sys.version_info < (3, 14), reason="annotations are evaluated at once")
def test_such_a_model_goes_to_worker_processes():
    names = {"__name__": "__main__"}
    exec(SOURCE, names)
    np.testing.assert_allclose(nlpqlp(names["cost"], [0.5], workers=2).x, 2, atol=1e-4)
