"""Situations that only one safeguard or rule is there for."""

from dataclasses import replace

import numpy as np
import pytest
from problems import PUBLISHED, Problem, assert_solved, rosenbrock
from scipy.optimize import minimize

from scipy_nlpqlp import IFail, nlpqlp, replace_slsqp
from scipy_nlpqlp._sqp.hessian.bfgs import FactoredBFGS


def noisy(problem, level, seed):
    rng = np.random.default_rng(seed)

    def disturbed(function):
        def wrapped(x):
            values = np.array(function(x))
            return values * (1 + level * rng.uniform(-1, 1, values.shape))

        return function and wrapped

    parts = {name: disturbed(getattr(problem, name)) for name in ("fun", "eq", "ineq")}
    return replace(problem, **parts)


def test_a_stall_at_a_feasible_point_is_not_called_infeasible():
    cusp = Problem(lambda x: -x[0], [0.25, 0.25], ineq=lambda x: (1 - x[0]) ** 3 - x[1], lower=0)
    result = cusp.solve(exact=True)
    assert result.ifail is not IFail.INFEASIBLE
    assert result.fun == pytest.approx(-1, abs=1e-4)


def test_no_remedy_passes_the_iteration_limit():
    problem = Problem(np.sum, [1, 1], ineq=lambda x: -1 - x @ x)
    for most in range(problem.solve().nit):
        assert problem.solve(maxiter=most).nit <= most


def test_rounded_values_are_noticed_at_the_start():
    result = nlpqlp(lambda x: round(rosenbrock(x), 5), [-1.2, 1], maxiter=0)
    assert result.noise > 0


def test_a_noisy_run_at_its_limit_does_not_return_its_luckiest_draw():
    exact = Problem(lambda x: 1 + np.sum((x - 2) ** 2), [3, 1])
    results = [noisy(exact, 1e-2, seed).solve(noise=1e-2, maxiter=12) for seed in range(10)]
    results = [result for result in results if result.ifail is IFail.ITERATION_LIMIT]
    luckiest = [r.fun == min(entry["f"] for entry in r.history) for r in results]
    assert len(results) > 4
    assert np.mean(luckiest) < 0.6


def test_a_noisy_success_is_moved_onto_the_constraints():
    exact = PUBLISHED["hs71"]
    results = [noisy(exact, 1e-4, seed).solve(noise=1e-4) for seed in range(10)]
    assert max(result.maxcv for result in results if result.success) <= 1e-7


def test_a_valley_that_is_too_narrow_for_the_noise_is_no_success():
    exact = Problem(lambda x: 1e6 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, [-1.2, 1])
    results = [noisy(exact, 1e-2, seed).solve(noise=1e-2) for seed in range(3)]
    assert not any(result.success and exact.fun(result.x) > 0.1 for result in results)


def test_a_faint_promise_is_followed_once_the_penalty_dominates():
    problem = Problem(
        rosenbrock,
        [0, 0],
        ineq=lambda x: [x[0] + x[1] ** 2, x[0] ** 2 + x[1], x @ x - 1],
        lower=[-0.5, -np.inf],
        upper=[0.5, np.inf],
    )
    assert problem.solve().success


@pytest.mark.parametrize("level", [0, 1e-6, 1e-3])
@pytest.mark.parametrize("name", ["hs5", "hs38", "hs65"])
@pytest.mark.parametrize("unit", [1, 1e-3])
def test_narrow_bounds_reveal_a_far_origin(name, level, unit):
    """Under noise nothing else does, since no curvature is measured."""
    plain, origin = PUBLISHED[name].in_units(x=unit), 1e6 * unit
    far = Problem(
        lambda x: plain.fun(x - origin),
        np.add(plain.start, origin),
        ineq=plain.ineq and (lambda x: plain.ineq(x - origin)),
        lower=plain.box[0] + origin,
        upper=plain.box[1] + origin,
    )
    result = noisy(far, level, 0).solve(noise=level or None)
    assert result.success, result.message
    assert far.fun(result.x) == pytest.approx(plain.best, abs=1e-3)


@pytest.mark.parametrize("kind", ["eq", "ineq"])
def test_a_constraint_does_not_bind_by_the_error_of_its_differences(kind):
    """At the start this one has no gradient, but forward differences give it one."""
    cone = {kind: lambda x: x[0] * x[1] - x[0] ** 2}
    problem = Problem(lambda x: 1 - 3 * x[0] + x[1], [0, 0], -1.0, lower=0, upper=1, **cone)
    assert_solved(problem, problem.solve())


def over_a_bump(start):
    """Beyond the bump, the constraint is level and shows no way back."""
    best = -np.sqrt(np.log(2) / 10)
    return Problem(lambda x: -x[0], [start], best, ineq=lambda x: np.exp(-10 * x @ x) - 0.5)


@pytest.mark.parametrize("start", [0.001, 0.01])
def test_a_run_that_has_strayed_goes_back_to_its_best_point(start):
    assert_solved(over_a_bump(start), over_a_bump(start).solve(exact=True))


def test_a_run_that_has_seen_a_feasible_point_is_not_called_infeasible():
    result = over_a_bump(0.01).solve(exact=True, restart_scale=0)
    assert_solved(over_a_bump(0.01), result)


def test_noise_far_below_the_tolerance_counts_as_rounding():
    """Across so stiff a valley, the gradient never gets as small as a noisy run must have it."""
    valley = Problem(lambda x: 1 + 1e12 * (x[0] - x[1]) ** 2 + (x.sum() - 2) ** 2, [3, 0], 1.0)
    for level in 1e-11, 1e-10:
        assert_solved(valley, noisy(valley, level, 0).solve(noise=level))


def test_two_moves_in_one_remedy_do_not_pass_the_iteration_limit():
    """A stalled run goes to the mean of its iterates, and from there to the least violation."""
    exact = Problem(lambda x: x @ x, [1, 1], eq=lambda x: [x[0] - 1, x[0] - 2])
    for seed in range(4):
        history = noisy(exact, 1e-2, seed).solve(noise=1e-2, maxiter=60).history
        for most in (nit for nit, entry in enumerate(history) if not entry["alpha"]):
            assert noisy(exact, 1e-2, seed).solve(noise=1e-2, maxiter=most).nit <= most


@pytest.mark.parametrize("exact", [False, True])
def test_the_foot_of_a_steep_wall_is_not_taken_for_a_minimum_of_zero(exact):
    problem = Problem(lambda x: 1e3 * (x[1] - x[0]) ** 2 + 1e-7 * (1 - x[0]) ** 2, [-1.2, 1])
    assert problem.solve(exact).x == pytest.approx([1, 1], abs=1e-2)


def test_rounding_is_no_excuse_for_a_fair_share_of_the_objective():
    """So far out, a hundred roundings of x would cover all that this wrong gradient promises."""
    least = 1e15 + np.array([50, 20])
    result = nlpqlp(
        lambda x: np.sum((x - least) ** 2), [1e15, 1e15], jac=lambda x: [2, -6] * (x - least)
    )
    assert not result.success or np.array_equal(result.x, least)


@pytest.mark.parametrize("name", ["hs7", "hs43", "hs71"])
def test_a_noisy_run_at_its_limit_is_moved_onto_the_constraints(name):
    exact = PUBLISHED[name]
    result = noisy(exact, 1e-3, 0).solve(noise=1e-3, maxiter=5)
    assert result.ifail is IFail.ITERATION_LIMIT
    assert result.maxcv <= 1e-6
    assert result.fun == pytest.approx(exact.best, rel=0.05)


def test_a_violation_that_the_noise_would_excuse_is_still_removed():
    single = {"type": "eq", "fun": lambda x: np.float32(x[0] - 200.00001)}
    result = nlpqlp(lambda x: x @ x, [200.0, 0], constraints=single)
    assert result.success
    assert result.maxcv <= 1e-7


def test_small_promises_do_not_make_a_steep_noisy_valley_a_success():
    exact = Problem(lambda x: 1e4 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, [-1.2, 1])
    results = [noisy(exact, 1e-2, seed).solve(noise=1e-2, maxiter=100) for seed in range(6)]
    assert not any(result.success and exact.fun(result.x) > 1e-2 for result in results)


def test_strong_noise_is_given_many_steps_to_average_out():
    exact = PUBLISHED["hs43"]
    results = [noisy(exact, 1e-2, seed).solve(noise=1e-2) for seed in range(5)]
    assert np.median([exact.fun(result.x) - exact.best for result in results]) < 0.025


def test_wide_differences_are_given_up_at_a_kink():
    def distance(x, end):
        return np.hypot(100 * (x[1] - np.sin(x[0])), x[0] - end)

    ends = np.linspace(0.5, 2, 5)
    results = [
        nlpqlp(distance, [-1.0, 1], (end,), batch_size=16, workers=map, hess_method="bfgs")
        for end in ends
    ]
    assert np.median([result.fun for result in results]) < 5e-6


def test_a_gradient_error_that_is_too_dear_to_measure_ends_the_run():
    weights, centres = np.linspace(1, 2, 500), np.cos(np.arange(500))
    result = nlpqlp(
        lambda x: weights @ (x - centres) ** 2,
        np.zeros(500),
        jac=lambda x: 2 * weights * (x - centres) + 1e-4 * np.roll(x, 1),
    )
    assert result.verdict == "acceptable"
    assert result.x == pytest.approx(centres, abs=1e-3)
    assert result.nfev < 200


def test_the_rounding_of_x_beside_a_steep_wall_is_not_noise():
    def likelihood(x):
        """Of the mean and the variance of data that are all 1."""
        return 50 * (np.log(x[1]) + (x[0] - 1) ** 2 / x[1])

    result = nlpqlp(likelihood, [1 + 4e-16, 2e-32], bounds=[(None, None), (2e-40, 2e-31)])
    assert (result.success, *result.x) == (True, 1, 2e-40)


@pytest.mark.parametrize("offset", [0, 50])
def test_in_the_place_of_slsqp_a_run_stays_in_its_basin(offset):
    def waves(x):
        return offset + np.cos(x[0]) + 0.02 * x[0]

    for least in np.pi * np.arange(5, 30, 4):
        with replace_slsqp():
            result = minimize(waves, [least + 0.3], method="SLSQP", bounds=[(0, 100)])
        assert result.x[0] == pytest.approx(least, abs=0.1)


def test_in_the_place_of_slsqp_a_given_gradient_leads_beyond_the_rounding_of_f():
    """Callers that tell a zero coefficient by its slope need the digits of the slope."""
    slopes = []
    for seed in range(5):
        terms = np.random.default_rng(seed).normal(size=(30, 4))

        def slope(x, terms=terms):
            return np.exp(terms @ x) @ terms / 30

        with replace_slsqp():
            result = minimize(
                lambda x, terms=terms: np.exp(terms @ x).mean(),
                np.ones(4),
                method="SLSQP",
                jac=slope,
                tol=1e-10,
            )
        slopes.append(np.abs(slope(result.x)).max())
    assert np.median(slopes) < 1e-10


def test_sizing_does_not_pile_up_in_directions_that_no_step_takes():
    hessian = FactoredBFGS(sizing=True)
    hessian.reset(np.ones(40))
    for step in np.eye(40)[:-1]:
        hessian.update(step, np.zeros(40), slope=1.0)
    assert hessian.matrix()[-1, -1] > 1e-8


def test_sizing_follows_many_variables_down_a_wall():
    weights = np.linspace(1, 5, 100)
    result = nlpqlp(
        lambda x: (weights @ x**2) ** 2 + np.sum((x - 1) ** 2),
        np.linspace(1e6, 2e6, 100),
        jac=lambda x: 4 * (weights @ x**2) * weights * x + 2 * (x - 1),
    )
    assert result.success
    assert result.nit < 100
