"""A narrow smooth valley is no kink, and neither is noise. Finding that out has a bounded cost."""

import numpy as np
import pytest

from scipy_nlpqlp import nlpqlp


def rounded_valley(width, end):
    return lambda x: 1 + np.hypot(width, x[1] - x[0] ** 2) - width + (end - x[0]) ** 2


def noisy_bowl(noise, seed):
    rng = np.random.default_rng(seed)
    return lambda x: 1 + np.sum((x - [1, 2, 3]) ** 2 * [1, 3, 9]) + noise * rng.uniform(-1, 1)


@pytest.mark.parametrize("width", [1e-4, 3e-5])
def test_a_narrow_smooth_valley_is_seldom_called_a_kink(width):
    results = [nlpqlp(rounded_valley(width, end), [-1.0, 2.0]) for end in np.linspace(1, 2, 8)]
    assert all(result.success for result in results)
    assert sum("kink" in result.message for result in results) <= 1


def test_noise_that_the_user_has_denied_is_not_called_a_kink():
    results = [nlpqlp(noisy_bowl(1e-7, seed), np.zeros(3), noise=0) for seed in range(6)]
    assert not any(result.success and "kink" in result.message for result in results)


def test_a_search_along_a_kink_that_gains_nothing_is_given_up():
    """The gradient is off, so that its cuts keep promising what no trial has."""
    result = nlpqlp(
        lambda x: 1 + abs(x - 1).sum(),
        [2.0, 3.0],
        jac=lambda x: np.sign(x - 1) + 0.5 * np.cos([0, 1]),
    )
    assert result.x == pytest.approx([1, 1], abs=1e-3)
    assert result.nfev <= 340
