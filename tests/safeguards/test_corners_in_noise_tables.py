"""A table of values that turns one corner shows a kink, or one step of rounding, but no noise."""

import numpy as np
import pytest

from scipy_nlpqlp import nlpqlp
from scipy_nlpqlp._safeguards.noise.table import are_cornered

PLACES = np.arange(8.0)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("corner", [0.5, 3.0, 3.4, 6.2])
def test_a_kink_is_a_corner(corner, sign):
    values = 5 + 0.3 * PLACES + sign * abs(PLACES - corner) + 1e-4 * PLACES**2
    assert are_cornered(values[:, None]).all()


def test_noise_and_smooth_rows_have_no_corner():
    noise = np.random.default_rng(0).uniform(-1, 1, (PLACES.size, 200))
    smooth = np.column_stack([np.ones(PLACES.size), 0.1 * PLACES, PLACES**2, np.exp(PLACES / 4)])
    assert not are_cornered(np.hstack([noise, smooth])).any()


@pytest.mark.parametrize(("digits", "seed"), [(5, 6), (6, 2)])
def test_one_step_of_rounded_values_is_still_seen_as_noise(digits, seed):
    centre = np.random.default_rng(seed).normal(size=2)
    result = nlpqlp(lambda x: round(1 + np.sum((x - centre) ** 2), digits), [3.0, 2.0])
    assert result.success, result.message
    assert result.noise >= 0.1 * 10.0**-digits
    assert np.sum((result.x - centre) ** 2) <= 10 * result.accuracy


def test_the_accuracy_allows_for_five_decimals():
    centre = np.random.default_rng(2).normal(size=2)
    result = nlpqlp(lambda x: round(1 + np.sum((x - centre) ** 2), 5), [3.0, 2.0])
    assert not result.success or np.sum((result.x - centre) ** 2) <= 10 * result.accuracy
