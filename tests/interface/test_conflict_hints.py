"""What the message of code 7 advises."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

from scipy_nlpqlp import nlpqlp


def never_positive(x):
    return -1 - x @ x


@pytest.mark.parametrize(
    ("constraint", "has_hint"),
    [
        ({"type": "ineq", "fun": never_positive}, True),
        ({"type": "eq", "fun": never_positive}, False),
        (NonlinearConstraint(never_positive, 0.0, np.inf), False),
        (LinearConstraint([[1, 1], [-1, -1]], [0, 1]), False),
    ],
)
def test_only_an_ineq_dict_is_suspected_of_a_wrong_sign(constraint, has_hint):
    result = nlpqlp(sum, [1.0, 1.0], constraints=constraint)
    assert result.ifail == 7
    assert ("'ineq' means" in result.message) == has_hint
