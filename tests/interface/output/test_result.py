"""The fields of the result, and how it prints and travels."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_equal
from recording import (
    VALLEY_START,
    Recorded,
    budget,
    distance,
    distance_gradient,
    eq,
    ineq,
    run,
    valley,
    valley_gradient,
)
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeResult

from scipy_nlpqlp import EvaluationError, IFail
from scipy_nlpqlp._interface.output.messages import MESSAGES

SCREEN_LINES, SCREEN_COLUMNS = 40, 100


def stop(x):
    raise StopIteration


def undefined(x):
    raise EvaluationError


ENDINGS = {
    "success": (IFail.SUCCESS, {}),
    "all fixed": (IFail.SUCCESS, {"bounds": [(1, 1)]}),
    "maxiter": (IFail.ITERATION_LIMIT, {"options": {"maxiter": 0}}),
    "maxfev": (IFail.EVALUATION_LIMIT, {"options": {"maxfev": 1}}),
    "maxtime": (IFail.TIME_LIMIT, {"options": {"maxtime": 0}}),
    "infeasible": (IFail.INFEASIBLE, {"bounds": [(2, 5)]}),
    "nan": (IFail.UNDEFINED, {"fun": lambda x: np.nan}),
    "raised": (IFail.UNDEFINED, {"fun": undefined}),
    "no gradient": (IFail.UNDEFINED, {"jac": undefined}),
    "unbounded": (IFail.UNBOUNDED, {"fun": np.sum}),
    "callback": (IFail.CALLBACK, {"callback": stop}),
}


@pytest.fixture(scope="module", params=ENDINGS)
def ending(request):
    ifail, arguments = ENDINGS[request.param]
    return ifail, run(constraints=ineq(budget), **arguments)


def test_every_ending_has_every_field(ending):
    ifail, result = ending
    assert isinstance(result, OptimizeResult)
    assert result.ifail is ifail
    assert result.status == ifail
    assert result.success is (ifail is IFail.SUCCESS)
    assert type(result.fun) is np.float64
    for kind, names in [(int, "status nit nfev njev nqp nrounds"), (float, "kkt maxcv")]:
        assert {type(result[name]) for name in names.split()} == {kind}
    for name in ("x", "jac", "lower_multipliers", "upper_multipliers"):
        assert (result[name].shape, result[name].dtype) == ((3,), np.float64)
    for array in (result.multipliers, *result.constr, *result.constr_multipliers):
        assert (array.shape, array.dtype) == ((1,), np.float64)
    assert np.linalg.eigvalsh(result.hess).min() > -1e-12 * result.hess.max()
    assert len(result.history) == result.nit


@pytest.mark.parametrize("clone", [lambda r: pickle.loads(pickle.dumps(r)), copy.deepcopy])
def test_every_ending_can_be_copied(ending, clone):
    ifail, result = ending
    twin = clone(result)
    assert_equal(dict(twin), dict(result))
    assert twin.ifail is ifail
    assert repr(twin) == repr(result)


def test_every_ending_can_start_another_run(ending):
    assert run(constraints=ineq(budget), options={"warm_start": ending[1]}).success


def test_every_code_has_its_own_message():
    assert len({MESSAGES[ifail] for ifail in IFail}) == len(IFail)
    assert run().message == "Optimization terminated successfully"


@pytest.mark.parametrize("options", [{}, {"maxiter": 4}, {"maxfev": 9}, {"batch_size": 4}])
def test_fields_belong_to_x(options):
    constraints = [NonlinearConstraint(lambda x: x**2, 0.1, 0.5), LinearConstraint([1, 2], ub=1)]
    result = run(
        valley, VALLEY_START, jac=valley_gradient, constraints=constraints, options=options
    )
    x = result.x
    assert result.fun == valley(x)
    assert_allclose(result.jac, valley_gradient(x))
    assert_array_equal(result.constr[0], x**2)
    assert_allclose(result.constr[1], [x[0] + 2 * x[1]])
    violations = [0, *(0.1 - x**2), *(x**2 - 0.5), x[0] + 2 * x[1] - 1]
    assert_allclose(result.maxcv, max(violations), atol=1e-15)


def test_counts_with_a_given_gradient():
    fun, jac = Recorded(valley), Recorded(valley_gradient)
    result = run(fun, VALLEY_START, jac=jac)
    assert (result.nfev, result.njev) == (len(fun.points), len(jac.points))
    assert min(result.njev, result.nqp) >= result.nit


def test_counts_include_differences():
    fun = Recorded(valley)
    result = run(fun, VALLEY_START)
    assert result.nfev == len(fun.points) == result.nrounds
    assert result.nfev > 2 * result.njev > 2 * result.nit


def test_history_as_a_table():
    result = run(valley, VALLEY_START, constraints=ineq(lambda x: 1 - x @ x))
    table = pd.DataFrame(result.history)
    assert [*table] == ["it", "x", "f", "scv", "na", "i", "alpha", "delta", "kkt"]
    assert [*table.it] == [*range(1, result.nit + 1)]
    assert_array_equal(table.f, [valley(x) for x in table.x])
    assert_allclose(table.scv, [max(x @ x - 1, 0) for x in table.x], atol=1e-12)
    last = result.history[-1]
    assert_array_equal(last["x"], result.x)
    assert not np.shares_memory(last["x"], result.x)
    assert (last["kkt"], last["na"]) == (result.kkt, 1)


@pytest.mark.parametrize(("n", "m"), [(1, 0), (10, 10), (3, 100), (500, 2)])
@pytest.mark.parametrize("level", [1.0, -1.0], ids=["feasible", "infeasible"])
def test_prints_on_one_screen(n, m, level):
    rows = np.random.default_rng(0).uniform(1, 2, (m, 4, n))
    result = run(
        lambda x: x @ x,
        np.full(n, 0.7),
        jac=lambda x: 2 * x,
        bounds=[(0, 1)],
        constraints=[LinearConstraint(matrix, ub=level) for matrix in rows],
        options={"maxiter": 0},
    )
    lines = str(result).splitlines()
    assert sum(1 + len(line) // SCREEN_COLUMNS for line in lines) <= SCREEN_LINES
    assert all(f"{name}: " in str(result) for name in result)


def test_printing_changes_nothing_and_survives_edits():
    result = run(valley, VALLEY_START)
    assert f"<{result.nit} records>" in repr(result)
    assert len(result.history) == result.nit
    del result["history"], result["hess"], result["constr"]
    result.note = "edited"
    assert "note: edited" in repr(result)


def test_message_names_the_violated_constraints():
    constraints = [ineq(np.sum), ineq(lambda x: [x[0], x[1] - 3]), eq(lambda x: x[2] + 1)]
    result = run(bounds=[(0, 1)], constraints=constraints)
    assert result.ifail is IFail.INFEASIBLE
    assert "Violated: constraints[1][1] by 2, constraints[2] by 1." in result.message


def test_message_counts_the_violations_that_it_does_not_name():
    result = run(bounds=[(0, 1)], constraints=ineq(lambda x: x[0] - np.arange(2, 42)))
    assert result.message.partition("Violated")[2].count("constraints[0][") == 5
    assert "and 35 more" in result.message


@pytest.mark.parametrize(
    ("arguments", "culprit"),
    [
        ({"fun": lambda x: np.inf}, "fun"),
        ({"constraints": [ineq(budget), ineq(lambda x: [1, np.nan])]}, "constraints[1][1]"),
        ({"jac": lambda x: distance_gradient(x) * np.nan}, "a derivative"),
    ],
)
def test_message_names_what_is_undefined_at_the_start(arguments, culprit):
    assert f"at the start: {culprit}" in run(**arguments).message


def test_message_does_not_blame_the_objective_for_a_constraint_that_raises():
    assert "start: fun gave" not in run(distance, constraints=ineq(undefined)).message
