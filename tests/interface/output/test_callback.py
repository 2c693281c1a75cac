"""The forms of the callback, and stopping through it."""

import functools
import sys

import numpy as np
import pytest
from entry_points import ENTRY_POINTS
from numpy.testing import assert_array_equal
from recording import VALLEY_START, Recorded, ineq, run, valley
from scipy.optimize import OptimizeResult

from scipy_nlpqlp import EvaluationError, IFail


def descend(callback, fun=valley, **options):
    disc = ineq(lambda x: 1 - x[0] ** 2 - x[1] ** 2)
    return run(fun, VALLEY_START, constraints=disc, callback=callback, options=options)


@pytest.mark.parametrize(
    "options", [{}, {"maxiter": 0}, {"maxiter": 3}, {"maxfev": 20}, {"vectorized": True}]
)
def test_called_once_with_each_iterate(options):
    seen = []
    result = descend(seen.append, **options)
    assert len(seen) == result.nit
    assert_array_equal(seen, [record["x"] for record in result.history])


def result_forms(seen):
    class Monitor:
        def __call__(self, intermediate_result):
            seen.append(intermediate_result)

    return {
        "plain": lambda intermediate_result: seen.append(intermediate_result),
        "keyword-only": lambda *, intermediate_result: seen.append(intermediate_result),
        "object": Monitor(),
        "method": Monitor().__call__,
        "partial": functools.partial(
            lambda to, intermediate_result: to(intermediate_result), seen.append
        ),
    }


@pytest.mark.parametrize("form", result_forms([]))
def test_intermediate_result(form):
    seen = []
    result = descend(result_forms(seen)[form], maxiter=4)
    assert [state.nit for state in seen] == [1, 2, 3, 4]
    for state, record in zip(seen, result.history):
        assert isinstance(state, OptimizeResult)
        assert state.fun == valley(state.x) == record["f"]


def test_other_names_get_the_array():
    seen = []
    descend(lambda result, extra=None: seen.append(result), maxiter=2)
    assert [type(x) for x in seen] == [np.ndarray] * 2


@pytest.mark.parametrize(
    "callback",
    [
        lambda x: True,
        lambda x: x.fill(np.nan),
        lambda intermediate_result: intermediate_result.x.fill(np.nan),
        max,
    ],
    ids=["returns True", "writes to x", "writes to the result", "no signature"],
)
def test_callback_cannot_disturb_the_run(callback):
    result, plain = descend(callback, maxiter=5), descend(None, maxiter=5)
    assert_array_equal([r["x"] for r in result.history], [r["x"] for r in plain.history])
    assert_array_equal(result.x, plain.x)


@pytest.mark.parametrize("last", [1, 4])
@pytest.mark.parametrize("takes_result", [False, True])
def test_stop_iteration_ends_the_run_at_that_point(last, takes_result):
    fun, seen = Recorded(valley), []

    def watch(x):
        seen.append((x, len(fun.points)))
        if len(seen) == last:
            raise StopIteration

    def watch_result(intermediate_result):
        watch(intermediate_result.x)

    result = descend(watch_result if takes_result else watch, fun)
    assert (result.ifail, result.status, result.success) == (IFail.CALLBACK, 99, False)
    assert result.message == "`callback` raised `StopIteration`."
    assert result.nit == len(seen) == last
    assert_array_equal(result.x, seen[-1][0])
    assert (result.fun, result.nfev) == (valley(result.x), seen[-1][1])


@pytest.mark.parametrize("error", [TimeoutError(), KeyboardInterrupt(), EvaluationError()])
def test_other_exceptions_escape(error):
    def fail(x):
        raise error

    with pytest.raises(type(error)) as caught:
        descend(fail)
    assert caught.value is error


def test_callback_must_be_callable():
    fun = Recorded(valley)
    with pytest.raises(TypeError, match="callback"):
        descend("print", fun)
    assert not fun.points


def test_the_form_of_trust_constr_gets_x_and_the_state():
    seen = []
    result = descend(lambda x, state: seen.append((x, state)), maxiter=3)
    assert [state.nit for _, state in seen] == [1, 2, 3]
    for (x, state), record in zip(seen, result.history, strict=True):
        assert isinstance(state, OptimizeResult) and state.fun == record["f"]
        assert x.tolist() == state.x.tolist() == record["x"].tolist()
        assert not np.shares_memory(x, state.x)


@pytest.mark.parametrize("name", sorted(ENTRY_POINTS.keys() - {"Solver", "replace_slsqp"}))
def test_the_form_of_trust_constr_stops_every_entry_point_by_a_true_value(name):
    result = ENTRY_POINTS[name](
        lambda x: np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]]),
        [-1.2, 3.0],
        constraints=[ineq(lambda x: x[0] ** 4 + x[1] ** 2 - 1)],
        callback=lambda x, state: np.bool_(state.nit == 2),
    )
    assert (result.ifail, result.nit) == (IFail.CALLBACK, 2)


def forms_of_x(note):
    def needs_two(x, state):
        note(x, state)

    @functools.wraps(needs_two)
    def supplies_one(*args):
        needs_two(*args, None)

    return {
        "optional": lambda x, state=None: note(x, state),
        "any number": lambda *args: note(*args, None),
        "one or more": lambda x, *args, **keywords: note(x, *args, None, **keywords),
        "partial": functools.partial(needs_two, state=None),
        "decorated": supplies_one,
        "not only the result": lambda intermediate_result, b=None: note(intermediate_result, b),
    }


@pytest.mark.parametrize("form", forms_of_x(None))
def test_a_callback_that_can_take_x_alone_gets_no_more_and_cannot_stop_by_returning(form):
    seen = []
    descend(forms_of_x(lambda *args: seen.append(args) or True)[form], maxiter=2)
    assert [(type(x), other) for x, other in seen] == [(np.ndarray, None)] * 2


@pytest.mark.parametrize(
    "callback",
    [lambda: 0, lambda x, y, z: 0, lambda x, *, state: 0, lambda intermediate_result, /: 0],
    ids=["none", "three", "keyword", "positional result"],
)
def test_another_form_is_refused_before_a_checkpoint_checks_the_model(callback, tmp_path):
    fun = Recorded(valley)
    descend(None, maxiter=2, checkpoint=tmp_path / "run")
    forms = r"^callback .*callback\(x\), callback\(intermediate_result\) or callback\(x, state\)"
    with pytest.raises(TypeError, match=forms):
        descend(callback, fun, checkpoint=tmp_path / "run")
    assert not fun.points


@pytest.mark.skipif(sys.version_info < (3, 14), reason="annotations are evaluated at once")
def test_annotations_may_use_names_that_only_a_type_checker_imports():
    seen = []

    def watch(intermediate_result: Unimported) -> None:  # noqa: F821
        seen.append(intermediate_result.nit)

    descend(watch, maxiter=2)
    assert seen == [1, 2]
