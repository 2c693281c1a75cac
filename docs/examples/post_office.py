"""Rosenbrock's post office problem: the largest parcel whose length and girth add up to 72."""

import numpy as np
from scipy.optimize import LinearConstraint, minimize

from scipy_nlpqlp import nlpqlp


def negative_volume(sides: np.ndarray) -> float:
    return -sides.prod()


result = minimize(
    negative_volume,
    [10, 10, 10],
    method=nlpqlp,
    bounds=[(0, 100)] * 3,
    constraints=LinearConstraint([1, 2, 2], 0, 72),
    options={"disp": True, "iprint": 2},
)
print("\nThe parcel measures {:.2f} by {:.2f} by {:.2f}.".format(*result.x))
