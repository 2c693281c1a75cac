"""On the floor of a steep kink that curves, every straight probe rises. That is no minimum."""

import numpy as np

from scipy_nlpqlp import nlpqlp


def test_a_steep_curved_kink_is_followed_or_given_up():
    for end in np.linspace(0.5, 1.5, 11):
        result = nlpqlp(
            lambda x, end: 1 + 1e3 * abs(x[1] - x[0] ** 2) + (x[0] - end) ** 2, [-1.0, 1.0], (end,)
        )
        assert not result.success or result.fun - 1 <= 10 * result.accuracy
