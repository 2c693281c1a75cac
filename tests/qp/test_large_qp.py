"""Programs of a hundred variables and more, which must not be solved one change at a time."""

from dataclasses import replace

import numpy as np
import pytest
from test_qp import around, pose, random_factor

from scipy_nlpqlp._qp import QPError, dual, solve, solve_qp


@pytest.fixture
def changes(monkeypatch):
    """The constraints that the dual method takes in one by one."""
    taken, take_in = [], dual._take_in
    monkeypatch.setattr(dual, "_take_in", lambda *own: taken.append(own[1]) or take_in(*own))
    return taken


def assert_as_one_by_one(program, solution, monkeypatch):
    monkeypatch.setattr(solve, "BLOCKED_VARIABLES", np.inf)
    assert solution.error is QPError.NONE
    assert solution.step == pytest.approx(solve_qp(program).step, abs=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_a_vertex_moves_to_another_in_blocks(seed, changes, monkeypatch):
    rng = np.random.default_rng(seed)
    program = around(rng, rng.normal(size=(120, 80)), 10)
    program = replace(program, gradient=100 * program.gradient)
    guess = solve_qp(program).active
    changes.clear()
    program = replace(program, gradient=program.gradient + 20 * rng.normal(size=80))
    solution = solve_qp(program, guess)
    assert len(changes) < 5
    assert_as_one_by_one(program, solution, monkeypatch)


def test_exact_equalities_stay_in_their_block_however_ill_conditioned_the_matrix(changes):
    rng = np.random.default_rng(0)
    rows, values = rng.normal(size=(60, 80)), rng.normal(size=60)
    solution = solve_qp(pose(random_factor(rng, 80, 1e18), np.zeros(80), rows, values, 60))
    assert (solution.error, changes) == (QPError.NONE, [])
    assert rows @ solution.step == pytest.approx(-values, abs=1e-9)


@pytest.mark.parametrize(("supply", "error"), [(99, QPError.NONE), (101, QPError.INCONSISTENT)])
def test_bounds_that_contradict_a_row_are_found_together(supply, error, changes):
    rng = np.random.default_rng(0)
    factor, gradient = random_factor(rng, 100), rng.normal(size=100)
    solution = solve_qp(pose(factor, gradient, np.ones(100), [-supply], 1, 0, 1))
    assert (solution.error, changes) == (error, [])


def test_a_network_with_sparse_rows_and_a_balance_too_many(changes, monkeypatch):
    rng = np.random.default_rng(0)
    tails = np.append(np.arange(60), rng.integers(0, 60, 140))
    heads = (tails + np.append(np.ones(60, int), rng.integers(1, 60, 140))) % 60
    rows = np.eye(60)[:, heads] - np.eye(60)[:, tails]
    values, costs = -rows @ rng.uniform(0.1, 1, 200), rng.uniform(0, 9, 200)
    program = pose(random_factor(rng, 200), costs, rows, values, 60, 0, 2)
    solution = solve_qp(program)
    assert len(changes) < 5
    assert_as_one_by_one(program, solution, monkeypatch)
