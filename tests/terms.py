"""Residuals and minimax problems with published optima, and the ways to solve them."""

import pickle
from functools import partial

import numpy as np
from scipy.optimize import linprog

from scipy_nlpqlp import fit, fsqp, minimax

NORMS = 2, 1, np.inf
TIMES = np.linspace(0, 2, 21)
DATA = 2 * np.exp(-1.5 * TIMES) + 0.5 + 0.02 * np.random.default_rng(0).normal(size=TIMES.size)
START = np.array([1.0, 1.0, 0.0])

SOLVERS = {
    "squares": fit,
    "magnitudes": partial(fit, norm=1),
    "largest": partial(fit, norm=np.inf),
    "minimax": partial(minimax, absolute=True),
    "minimax by fsqp": partial(minimax, absolute=True, method=fsqp),
}


def decay(x, data=DATA):
    """Takes one point or a block of columns."""
    times, data = (v.reshape(-1, *[1] * (x.ndim - 1)) for v in (TIMES, data))
    return x[0] * np.exp(-x[1] * times) + x[2] - data


def decay_jacobian(x, data=DATA):
    fall = np.exp(-x[1] * TIMES)
    return np.c_[fall, -x[0] * TIMES * fall, np.ones(TIMES.size)]


def room(x):
    """A constraint that is active at each norm's fit of the decay."""
    return 2.5 - x[0] * x[1]


def measure(residuals, norm):
    return np.linalg.norm(residuals, norm) ** (2 if norm == 2 else 1)


def linear_optimum(matrix, data, norm, rows, limits, bounds):
    """The least 1-norm or max norm of  matrix x - data  with  rows x <= limits,  by HiGHS."""
    extra = np.eye(len(data)) if norm == 1 else np.ones((len(data), 1))
    n, k = matrix.shape[1], extra.shape[1]
    table = np.block([[matrix, -extra], [-matrix, -extra], [rows, np.zeros((len(rows), k))]])
    cost, box = np.r_[np.zeros(n), np.ones(k)], [*bounds, *[(0, None)] * k]
    return linprog(cost, table, np.r_[data, -data, limits], bounds=box).fun


def path(result):
    return pickle.dumps([entry["x"].tolist() for entry in result.history])


def bard(x):
    u = np.arange(1.0, 16.0)
    data = np.array([14, 18, 22, 25, 29, 32, 35, 39, 37, 58, 73, 96, 134, 210, 439]) / 100
    return data - x[0] - u / ((16 - u) * x[1] + np.minimum(u, 16 - u) * x[2])


def brown_dennis(x):
    t = np.arange(1, 21) / 5
    return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2


def jennrich_sampson(x):
    i = np.arange(1, 11)
    return 2 + 2 * i - np.exp(i * x[0]) - np.exp(i * x[1])


def freudenstein_roth(x):
    return x[0] + np.array(
        [((5 - x[1]) * x[1] - 2) * x[1] - 13, ((x[1] + 1) * x[1] - 14) * x[1] - 29]
    )


def meyer(x):
    data = [34780, 28610, 23650, 19630, 16370, 13720, 11540, 9744]
    data += [8261, 7030, 6005, 5147, 4427, 3820, 3307, 2872]
    with np.errstate(all="ignore"):
        return x[0] * np.exp(x[1] / (45 + 5 * np.arange(1, 17) + x[2])) - data


def watson(x):
    powers = (np.arange(1, 30) / 29)[:, None] ** np.arange(x.size)
    slopes = powers[:, :-1] @ (np.arange(1, x.size) * x[1:])
    return np.r_[slopes - (powers @ x) ** 2 - 1, x[0], x[1] - x[0] ** 2 - 1]


def powell_singular(x):
    linear = [x[0] + 10 * x[1], 5**0.5 * (x[2] - x[3])]
    return np.array([*linear, (x[1] - 2 * x[2]) ** 2, 10**0.5 * (x[0] - x[3]) ** 2])


def powell_badly_scaled(x):
    return np.array([1e4 * x[0] * x[1] - 1, np.exp(-x[0]) + np.exp(-x[1]) - 1.0001])


def broyden(x):
    return (3 - 2 * x) * x - np.r_[0, x[:-1]] - 2 * np.r_[x[1:], 0] + 1


# From Moré, Garbow and Hillstrom, "Testing unconstrained optimization software": the residuals,
# the start and the least sum of squares. Last come the iterations that are allowed here.
SQUARES = {
    "bard": (bard, [1, 1, 1], 8.21487e-3, 10),
    "brown-dennis": (brown_dennis, [25, 5, -5, -1], 85822.2, 25),
    "jennrich-sampson": (jennrich_sampson, [0.3, 0.4], 124.362, 25),
    "freudenstein-roth": (freudenstein_roth, [0.5, -2], 48.9842, 20),
    "meyer": (meyer, [0.02, 4000, 250], 87.9458, 15),
    "meyer from afar": (meyer, [2, 4e5, 25000], 87.9458, 150),
    "watson": (watson, np.zeros(9), 1.39976e-6, 30),
    "powell singular": (powell_singular, [3, -1, 0, 1], 0, 40),
    "powell badly scaled": (powell_badly_scaled, [0, 1], 0, 25),
}
