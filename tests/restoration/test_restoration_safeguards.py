"""Each safeguard is shown on a problem that goes worse once it is switched off."""

import math

import numpy as np
import pytest
from conflicting import START, assert_conflict, beyond, disc, rows, squares
from recording import Recorded, eq, ineq

from scipy_nlpqlp import fsqp, nlpqlp
from scipy_nlpqlp._certify import descent
from scipy_nlpqlp._certify.by_values import ValueModel
from scipy_nlpqlp._certify.slopes import SlopeCheck
from scipy_nlpqlp._methods.restoration import stage
from scipy_nlpqlp._methods.restoration.curvature import DiagonalCurvature
from scipy_nlpqlp._methods.restoration.descent import Descent
from scipy_nlpqlp._methods.restoration.scatter import Scatter
from scipy_nlpqlp._safeguards.handover import Handover

both_methods = pytest.mark.parametrize("method", [nlpqlp, fsqp])


def never(*arguments):
    return False


def far_quartics(seed):
    """Quartic equalities in mixed variables, from a distance of thousands. The minimum is 0."""
    generator = np.random.default_rng(seed)
    n, m = generator.integers(2, 6), generator.integers(2, 5)
    mix = np.linalg.qr(generator.normal(size=(n + m, n + m)))[0]
    slopes, bends = generator.normal(size=(m, n)), generator.random((m, n))

    def cost(x):
        u, v = np.split(mix @ x, [n])
        return u @ u / 2 + np.sum(v - slopes @ u)

    def quartics(x):
        u, v = np.split(mix @ x, [n])
        return slopes @ u + bends @ u**4 - v

    x0 = 1000 * generator.normal(size=n + m)
    return nlpqlp(cost, x0, constraints=eq(quartics), maxiter=250)


def polynomials(seed, kind):
    """The result for two rows of three monomials, and the largest coordinate that was tried."""
    generator = np.random.default_rng(seed)
    n = generator.integers(2, 5)
    wish, powers = generator.normal(size=n), generator.integers(0, 4, size=(2, 3, n))
    factors = generator.normal(size=(2, 3))
    constants = generator.normal(size=2) * generator.integers(2)
    x0 = generator.normal(size=n) * generator.integers(2)
    row = Recorded(lambda x: (factors * np.prod(x**powers, axis=2)).sum(axis=1) + constants)
    result = nlpqlp(lambda x: np.sum((x - wish) ** 2), x0, constraints=kind(row))
    return result, np.abs(row.points).max()


def test_the_measured_curvature_saves_iterations(monkeypatch):
    weights = np.geomspace(1, 1e3, 20)
    constraints = [ineq(lambda x: 1 - weights @ x**2), ineq(lambda x: x.sum() - 20)]
    result = nlpqlp(squares, np.ones(20), constraints=constraints)
    assert_conflict(result, rows(0, 1))
    monkeypatch.setattr(DiagonalCurvature, "is_triggered", never)
    assert nlpqlp(squares, np.ones(20), constraints=constraints).nfev > 2 * result.nfev


def test_the_box_keeps_probes_from_overflowing_the_objective(monkeypatch):
    def solve():
        constraints = [ineq(disc), ineq(beyond), ineq(lambda x: 50 - x[2])]
        return nlpqlp(lambda x: squares(x) + math.cosh(x[2]), START, constraints=constraints)

    assert_conflict(solve(), rows(0, 1))
    monkeypatch.setattr(stage, "_around", lambda problem, *others: problem)
    with pytest.raises(OverflowError):
        solve()


@both_methods
def test_other_starts_lead_out_of_a_well(method, monkeypatch):
    well = ineq(lambda x: 10 * x[0] ** 4 - x[0] ** 2 - 0.5)
    assert method(lambda x: x @ x, [0.0], constraints=well).success
    monkeypatch.setattr(Scatter, "_points", lambda *arguments: [])
    assert_conflict(method(lambda x: x @ x, [0.0], constraints=well), rows(0))


@both_methods
def test_other_starts_lead_out_of_a_wide_well(method):
    well = ineq(lambda x: x[0] ** 4 - x[0] ** 2 - 0.5)
    assert method(lambda x: x @ x, [-0.2], constraints=well).success


def test_a_run_that_runs_away_is_brought_back(monkeypatch):
    result = far_quartics(2)
    assert result.success, result.message
    assert result.fun == pytest.approx(0, abs=1e-4)
    monkeypatch.setattr(Handover, "_is_running_away", never)
    assert far_quartics(2).nfev > 1.5 * result.nfev


def test_the_funnel_keeps_it_from_running_away_again(monkeypatch):
    result = far_quartics(25)
    assert result.success, result.message
    assert result.fun == pytest.approx(0, abs=1e-4)
    monkeypatch.setattr(Handover, "is_too_violated", never)
    assert far_quartics(25).nfev > 1.2 * result.nfev


def test_a_detour_that_only_raises_the_violation_is_given_up(monkeypatch):
    result, _ = polynomials(187, eq)
    assert result.success, result.message
    monkeypatch.setattr(Descent, "_is_in_vain", never)
    assert polynomials(187, eq)[0].nit > result.nit + 5


@both_methods
def test_a_plateau_of_the_violation_is_a_minimum(method, monkeypatch):
    def is_plateau(self):
        yield from ()
        return False

    plateau = ineq(lambda x: -1 - np.sum(np.maximum(x, 0) ** 2))
    assert_conflict(method(squares, [0.3, 0.2], constraints=plateau), rows(0))
    monkeypatch.setattr(ValueModel, "_is_plateau", is_plateau)
    assert method(squares, [0.3, 0.2], constraints=plateau).status == 4


def test_a_wrong_sign_that_blocks_fsqp_is_no_success(monkeypatch):
    """The minimum is -5."""

    def solve():
        flipped = ineq(lambda x: 1 - x.sum(), jac=lambda x: np.ones(2))
        box = [(-3, 3)] * 2
        return fsqp(lambda x: -x[0] - 2 * x[1], [0, 1], bounds=box, constraints=flipped, maxiter=15)

    assert not solve().success
    monkeypatch.setattr(SlopeCheck, "include_weak_rows", never)
    wrong = solve()
    assert wrong.success
    assert wrong.fun > -4.5


def test_a_probe_is_not_pulled_far_along_a_vanishing_gradient(monkeypatch):
    result, farthest = polynomials(6, ineq)
    assert result.success, result.message
    assert farthest < 100
    monkeypatch.setattr(descent, "LONGEST_PULL", math.inf)
    assert polynomials(6, ineq)[1] > 1e4
