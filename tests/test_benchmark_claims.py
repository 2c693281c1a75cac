"""The benchmark of true and false claims: its problems, its judge and its table."""

import benchmarks_by_path  # noqa: F401
import numpy as np
import pytest
from scipy.optimize import OptimizeResult, approx_fprime

from benchmarks import claims, judge, meter, runs, solvers, traps

BOUNDED = [family for family in traps.FAMILIES if family != "Unbounded"]


def members(family):
    return [traps.load(family, seed) for seed in range(claims.SEEDS)]


@pytest.mark.parametrize("family", BOUNDED)
def test_the_answer_has_the_known_value_and_no_feasible_neighbour_is_lower(family):
    rng = np.random.default_rng(0)
    for problem, answer, _ in members(family):
        assert claims.verdict(problem, answer).accurate
        for distance in np.geomspace(1e-6, 0.5, 20):
            x = answer * (1 + distance * rng.uniform(-1, 1, answer.size))
            # The only equality is that the variables sum to 1.
            x /= x.sum() if problem.n_eq else 1.0
            assert problem.values(x)[0] > problem.known[0] - 1e-8


def on_the_floor(problem, first):
    """The second variable is at a constraint's limit, or at the vertex of a unit parabola."""
    x = np.array([first, 0.0])
    _, *constraints = problem.values(x)
    x[1] = -constraints[0] if constraints else -problem.jacobian(x)[0, 1] / 2
    return x


def test_an_unbounded_problem_gains_no_less_with_each_power_of_ten():
    for problem, *_ in members("Unbounded"):
        path = [on_the_floor(problem, first) for first in np.geomspace(1e3, 1e12, 10)]
        gains = -np.diff([problem.values(x)[0] for x in path])
        assert gains.min() >= gains[0] > 0
        assert not any(judge.violation(problem, x) for x in path)
        assert not claims.verdict(problem, path[-1]).solved


@pytest.mark.parametrize("family", ["Saddle", "Sum of magnitudes", "Maximum", "Wrong gradient"])
def test_the_derivatives_are_right_but_for_the_planted_entry(family):
    for problem, *_ in members(family):
        differences = approx_fprime(problem.start, problem.values)
        is_right = np.isclose(problem.jacobian(problem.start), differences, 1e-4, 1e-4)
        assert np.sum(~is_right) == (family == "Wrong gradient")


def test_a_stationary_point_that_is_no_minimum_does_not_pass():
    problem, answer, _ = traps.load("Hilltop on a bound", 0)
    top = np.r_[0.0, answer[1:]]
    assert judge.judge(problem, top).solved
    assert not claims.verdict(problem, top).solved


def test_each_claim_is_counted_by_what_its_point_is_worth():
    def outcome(success, **verdict):
        return runs.Outcome(judge.Verdict(**verdict), OptimizeResult(success=success), 0, 0, 0.0)

    right, false = outcome(True, solved=True), outcome(True)
    alarm = outcome(False, solved=True, accurate=True)
    uncounted = [outcome(False), outcome(False, solved=True)]
    assert claims.counts([right] * 3 + [false] * 2 + [alarm, *uncounted]) == "3 / 2 / 1"


def test_fsqp_is_run_under_its_name():
    problem = traps.load("Saddle", 0).problem
    assert (
        solvers.solve(meter.Meter(problem, 0.0, False, 0), solvers.Setup("fsqp")).method == "fsqp"
    )


def test_the_table_has_a_cell_for_each_family_and_solver_and_their_sums(monkeypatch):
    families = {name: traps.FAMILIES[name] for name in ("Hilltop on a bound", "Saddle")}
    monkeypatch.setattr(traps, "FAMILIES", families)
    lines = claims.by_family(runs.Bench(quick=True)).splitlines()[2:]
    head, _, *rows = (line.strip("| ").split(" | ") for line in lines)
    assert {"fsqp", *solvers.COMPARED} <= set(head)
    assert [row[0] for row in rows] == [*families, "All"]
    counts = np.array([[cell.split(" / ") for cell in row[1:]] for row in rows], int)
    assert counts[-1].any(axis=1).all()
    assert (counts[:-1].sum(axis=0) == counts[-1]).all()
