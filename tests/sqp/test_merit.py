"""The augmented Lagrangian is written twice: on arrays, and on floats for a few constraints."""

from types import SimpleNamespace

import numpy as np
import pytest

from scipy_nlpqlp._sqp.merit import AugmentedLagrangian, ShortLagrangian

M = 5


def random_line(rng, n_eq, is_relaxed):
    """An iterate and a step, in which some inequalities have no multiplier."""
    values, multipliers = rng.normal(size=1 + M), rng.normal(size=M)
    multipliers[n_eq:] = np.maximum(multipliers[n_eq:], 0.0)
    iterate = SimpleNamespace(
        objective=values[0],
        point=SimpleNamespace(values=values),
        row_scale=rng.uniform(0.1, 10, 1 + M),
    )
    step = SimpleNamespace(
        multipliers=multipliers,
        rates=rng.normal(size=1 + M),
        curvature=rng.uniform(),
        kkt=rng.uniform(),
        penalties=rng.uniform(1, 100, M) if is_relaxed else None,
    )
    return iterate, step


@pytest.mark.parametrize("n_eq", [0, 2, M])
def test_both_forms_agree_over_a_run(n_eq):
    rng = np.random.default_rng(n_eq)
    long, short = AugmentedLagrangian(np.ones(M), n_eq), ShortLagrangian(np.ones(M), n_eq)
    for iteration in range(40):
        line = random_line(rng, n_eq, is_relaxed=iteration % 7 == 6)
        assert short.start_line(*line) == pytest.approx(long.start_line(*line), rel=1e-10)
        alpha, values = rng.choice([0.1, 1.0, 2.0]), rng.normal(size=1 + M)
        assert short.value(values, alpha) == pytest.approx(long.value(values, alpha), rel=1e-10)
        short.accept(alpha)
        long.accept(alpha)
