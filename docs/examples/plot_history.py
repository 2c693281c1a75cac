"""Draws history.png: Hock and Schittkowski's problem 71, with and without noise."""

import numpy as np

from scipy_nlpqlp import nlpqlp, plot_history


def solve(noise):
    rng = np.random.default_rng(0)

    def blurred(function):
        return lambda x: function(x) * (1 + noise * rng.uniform(-1, 1))

    cost = blurred(lambda x: x[0] * x[3] * x[:3].sum() + x[2])
    constraints = [
        {"type": "eq", "fun": blurred(lambda x: x @ x - 40)},
        {"type": "ineq", "fun": blurred(lambda x: x.prod() - 25)},
    ]
    return nlpqlp(cost, [3, 3, 2, 2], bounds=[(1, 5)] * 4, constraints=constraints, noise=noise)


exact, noisy = solve(0), solve(1e-4)
figure = plot_history({"exact": exact, "noise 1e-4": noisy})
figure.savefig("history.png", dpi=80)
