"""The option ftarget: a stop at the first feasible iterate that is low enough."""

import numpy as np
import pytest
from entry_points import ENTRY_POINTS, MINIMISERS, TAKE_FIXED_POINTS
from recording import VALLEY_START, eq, ineq, valley
from scipy.optimize import fmin_slsqp, minimize

from scipy_nlpqlp import IFail, nlpqlp, replace_slsqp

START = [3.0, 4.0]
ABOVE = ineq(lambda x: x[0] * x[1] - 0.1)


def bends(x):
    return np.array([np.exp(x[0]) - 2, x[1] ** 3 - 1, x[0] - x[1]])


def assert_reached(result, target):
    assert result.ifail is IFail.TARGET_REACHED, result.message
    assert result.fun <= target
    assert (result.success, result.accuracy, result.verdict) == (False, np.inf, "feasible")
    assert "ftarget" in result.message


@pytest.mark.parametrize("entry", ENTRY_POINTS)
def test_every_entry_point_stops_at_the_first_such_iterate(entry):
    whole = ENTRY_POINTS[entry](bends, START, constraints=[ABOVE])
    target = whole.fun + 0.5
    first = next(own for own in whole.history if own["f"] <= target and not own["scv"])
    result = ENTRY_POINTS[entry](bends, START, constraints=[ABOVE], ftarget=target)
    assert_reached(result, target)
    assert result.nit == first["it"]
    np.testing.assert_array_equal(result.x, first["x"])
    assert result.nfev < whole.nfev


@pytest.mark.parametrize("entry", ENTRY_POINTS)
def test_the_start_counts(entry):
    result = ENTRY_POINTS[entry](bends, START, constraints=[ABOVE], ftarget=1e6)
    assert_reached(result, 1e6)
    assert (result.nit, *result.x) == (0, *START)


def test_the_target_itself_is_low_enough():
    target = valley(VALLEY_START)
    assert nlpqlp(valley, VALLEY_START, ftarget=target).nit == 0
    assert nlpqlp(valley, VALLEY_START, ftarget=np.nextafter(target, 0)).nit == 1


def test_the_code_is_93():
    assert nlpqlp(valley, VALLEY_START, ftarget=1).status == 93


@pytest.mark.parametrize("target", [-1, -np.inf, None])
def test_one_that_is_out_of_reach_changes_nothing(target):
    result, plain = nlpqlp(valley, VALLEY_START, ftarget=target), nlpqlp(valley, VALLEY_START)
    assert result.success
    assert (result.nfev, *result.x) == (plain.nfev, *plain.x)


@pytest.mark.parametrize("entry", MINIMISERS)
def test_an_infeasible_iterate_does_not_count(entry):
    circle = eq(lambda x: x @ x - 9)
    result = MINIMISERS[entry](bends, [0.7, 1.0], constraints=[circle], ftarget=1e6)
    assert_reached(result, 1e6)
    assert result.maxcv <= 1e-5


def test_an_infinite_one_asks_for_any_feasible_point():
    result = nlpqlp(valley, VALLEY_START, constraints=ineq(lambda x: x[0] - 3), ftarget=np.inf)
    assert_reached(result, np.inf)
    assert result.x[0] >= 3 - 1e-6


def test_constr_tol_says_what_is_feasible():
    line = eq(lambda x: x[0] - VALLEY_START[0] - 1e-3)
    result = nlpqlp(valley, VALLEY_START, constraints=line, ftarget=30, constr_tol=1e-2)
    assert_reached(result, 30)
    assert result.nit == 0


def test_no_minimum_is_claimed_even_at_one():
    assert_reached(nlpqlp(valley, [1.0, 1.0], ftarget=0), 0)


def test_it_ends_an_unbounded_run():
    assert_reached(nlpqlp(lambda x: -x[0], [1.0], ftarget=-1e3), -1e3)


def test_it_is_reached_on_the_last_iteration_that_is_allowed():
    nit = nlpqlp(valley, VALLEY_START, ftarget=1).nit
    assert_reached(nlpqlp(valley, VALLEY_START, ftarget=1, maxiter=nit), 1)


@pytest.mark.parametrize("target", [1e-2, 1e-4])
def test_at_a_kink(target):
    result = nlpqlp(lambda x: 8 * abs(x[1] - x[0] ** 2) + (1 - x[0]) ** 2, [-1, 2], ftarget=target)
    assert_reached(result, target)
    assert all(own["f"] > target for own in result.history[:-1])


def test_a_checkpoint_lets_the_run_go_on_beyond_it(tmp_path):
    first = nlpqlp(valley, VALLEY_START, ftarget=1, checkpoint=tmp_path / "run")
    second = nlpqlp(valley, VALLEY_START, checkpoint=tmp_path / "run")
    assert_reached(first, 1)
    assert second.success
    assert second.nreused == first.nfev


@pytest.mark.parametrize("entry", TAKE_FIXED_POINTS)
def test_with_all_variables_fixed(entry):
    call = {"bounds": [(3, 3), (4, 4)], "constraints": [ABOVE]}
    assert_reached(ENTRY_POINTS[entry](bends, START, ftarget=1e6, **call), 1e6)


@pytest.mark.parametrize("entry", TAKE_FIXED_POINTS)
def test_a_fixed_point_that_is_too_high_or_infeasible_is_judged_as_ever(entry):
    def run(x, target):
        bounds = np.transpose([x, x])
        return ENTRY_POINTS[entry](bends, x, bounds=bounds, constraints=[ABOVE], ftarget=target)

    assert run(START, 0).success
    assert run([-1.0, 1.0], 1e6).ifail is IFail.INFEASIBLE


def test_in_the_place_of_slsqp_it_has_the_exit_mode_of_a_stop_on_request():
    with replace_slsqp(ftarget=1):
        result = minimize(valley, VALLEY_START, method="SLSQP")
        *_, mode, message = fmin_slsqp(valley, VALLEY_START, iprint=0, full_output=True)
    assert_reached(result, 1)
    assert result.status == mode == 99
    assert "ftarget" in message


@pytest.mark.parametrize("target", [1, np.float32(1), np.int64(1), np.array(1.0)], ids=repr)
def test_any_kind_of_real_number_will_do(target):
    assert_reached(nlpqlp(valley, VALLEY_START, ftarget=target), 1)


@pytest.mark.parametrize(
    ("value", "error"),
    [
        (np.nan, ValueError),
        (np.array(np.nan), ValueError),
        ("0", TypeError),
        (True, TypeError),
        (1j, TypeError),
        ([0, 1], TypeError),
        (np.zeros(2), TypeError),
    ],
    ids=repr,
)
def test_a_wrong_value_is_named(value, error):
    for entry in ENTRY_POINTS.values():
        with pytest.raises(error, match=r"^ftarget must be a number"):
            entry(bends, START, constraints=[ABOVE], ftarget=value)
