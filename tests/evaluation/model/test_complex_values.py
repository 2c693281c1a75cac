"""A complex value counts as undefined, and a run that ends on one says so."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from entry_points import MINIMISERS
from recording import Recorded, ineq

from scipy_nlpqlp import IFail, nlpqlp


def drag(x):
    """Python's power of a negative float is complex."""
    return float(x[0]) ** 1.5 - 3 * x[0]


def assert_blames(result, name):
    assert result.ifail is IFail.UNDEFINED
    assert f"{name} gave a complex number" in result.message


@pytest.mark.parametrize("entry", MINIMISERS)
def test_at_the_start_of_every_entry_point(entry):
    result = MINIMISERS[entry](lambda x: np.emath.sqrt(x) - [1, 2], [-2.0, 1.0])
    assert_blames(result, "")
    assert not result.success


@pytest.mark.parametrize("options", [{}, {"batch_size": 4}, {"maxtime": 1e6}], ids=str)
def test_the_objective_is_named(options):
    assert_blames(nlpqlp(drag, [-2.0], **options), "fun")


def test_on_workers_and_in_blocks():
    with ThreadPoolExecutor(2) as pool:
        assert_blames(nlpqlp(drag, [-2.0], workers=pool), "fun")
    assert_blames(nlpqlp(lambda x: np.emath.log(x[0]), [-2.0], vectorized=True), "fun")


def test_from_a_checkpoint(tmp_path):
    for _ in range(2):
        assert_blames(nlpqlp(drag, [-2.0], checkpoint=tmp_path / "run"), "fun")


def test_a_constraint_is_named():
    result = nlpqlp(lambda x: x @ x, [-2.0], constraints=[ineq(lambda x: 5 - x[0]), ineq(drag)])
    assert_blames(result, "constraints[1]")


def test_a_gradient_is_named():
    result = nlpqlp(lambda x: x @ x, [-2.0], jac=lambda x: np.emath.sqrt(x))
    assert result.ifail is IFail.UNDEFINED
    assert "Complex numbers count as undefined, and jac gave some" in result.message


def test_in_mid_run_the_step_is_shortened():
    fun = Recorded(lambda x: x[0] - 0.2 * float(x[0]) ** 0.5)
    result = nlpqlp(fun, [9.0])
    assert min(x[0] for x in fun.points) < 0
    assert result.success
    assert result.x == pytest.approx([0.01], rel=1e-3)
    assert "complex" not in result.message.lower()


def test_a_run_that_ends_at_the_edge_of_the_real_values_says_so():
    result = nlpqlp(lambda x: x[0] + float(x[0] - 1) ** 1.5, [3.0])
    assert result.ifail is IFail.UNDEFINED
    assert result.x == pytest.approx([1], abs=1e-3)
    assert "Complex numbers count as undefined, and fun gave some" in result.message


@pytest.mark.parametrize("value", [np.nan, complex(np.nan, 0), complex(np.nan, np.nan)])
@pytest.mark.parametrize("diff_method", ["auto", "cs"])
def test_nan_is_not_called_complex(value, diff_method):
    result = nlpqlp(lambda x: value * x[0], [1.0], diff_method=diff_method)
    assert result.ifail is IFail.UNDEFINED
    assert "complex" not in result.message.lower()
