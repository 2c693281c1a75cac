"""The option sparse: which path a run takes, and what it says without the extra."""

import sys
import tracemalloc

import numpy as np
import pytest
from recording import Recorded, ineq
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse import eye_array
from scripted import ask

from scipy_nlpqlp import IFail, Solver, fit, fsqp, minimax, nlpqlp, replace_slsqp
from scipy_nlpqlp._base.requests import Request, WeightedRows
from scipy_nlpqlp._base.tall import SparseRows
from scipy_nlpqlp._evaluation import memory, sparse_rule
from scipy_nlpqlp._evaluation.memory_limits import Limit

MEDIUM, LARGE = sparse_rule.LEAST_WITH_HESSIANS, sparse_rule.LEAST_WITHOUT_HESSIANS


@pytest.fixture
def without_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "piqp", None)


@pytest.fixture
def one_gibibyte(monkeypatch):
    monkeypatch.setattr(memory, "tightest_limit", lambda held=0: Limit(2**30, "the machine has"))


def identity(x, *weights):
    return eye_array(x.size)


def full(x, *weights):
    return np.ones((x.size, x.size))


def is_sparse(n, **arguments):
    return ask(np.sum, np.ones(n), jac=np.ones_like, **arguments).first.rows.is_sparse


@pytest.mark.parametrize(
    ("n", "arguments", "expected"),
    [
        (3, {"sparse": True}, True),
        (3, {"hess_method": "lbfgs"}, True),
        (3, {"hess_method": "lbfgs", "sparse": False}, False),
        (MEDIUM - 1, {"hess": identity}, False),
        (MEDIUM, {"hess": identity}, True),
        (MEDIUM, {"hess": lambda x: np.eye(x.size)}, True),
        (MEDIUM, {"hess": full}, False),
        (MEDIUM, {"hess": identity, "constraints": ineq(np.sin, jac=identity, hess=full)}, False),
        (MEDIUM, {"hess": identity, "constraints": [Bounds(0, 2)] * 20}, False),
        (LARGE - 1, {}, False),
        (LARGE, {}, True),
        (LARGE, {"sparse": False}, False),
        (LARGE, {"hess_method": "bfgs"}, False),
        (LARGE, {"hess0": np.eye(LARGE)}, False),
        (LARGE, {"constraints": ineq(np.sum)}, True),
        (LARGE, {"constraints": ineq(np.sin)}, False),
        (LARGE, {"constraints": ineq(np.sin, jac=identity)}, True),
        (LARGE, {"constraints": ineq(np.sin, jac=lambda x: np.diag(x))}, True),
        (LARGE, {"constraints": ineq(np.sin, jac=full)}, False),
        (LARGE, {"constraints": LinearConstraint(np.eye(LARGE), 0)}, True),
    ],
)
def test_the_path_follows_size_and_density(n, arguments, expected):
    assert is_sparse(n, **arguments) is expected


def test_a_differenced_objective_stays_dense_for_longer():
    assert not ask(np.sum, np.ones(LARGE)).first.rows.is_sparse


def test_a_pattern_is_coloured_even_if_the_objective_has_none():
    n = sparse_rule.LEAST_WITHOUT_GRADIENT
    constraint = NonlinearConstraint(np.sin, 0, 1, finite_diff_jac_sparsity=eye_array(n))
    script = ask(np.sum, np.ones(n), constraints=constraint)
    assert script.first.rows.is_sparse
    assert [scheme.sparsity and scheme.sparsity.count for scheme in script.problem.schemes] == [
        None,
        1,
    ]


def test_the_look_at_the_start_costs_no_further_call():
    x, jac, hess = np.ones(MEDIUM), Recorded(np.ones_like), Recorded(identity)
    request = Request(derive_at=x, hessian_of=WeightedRows(x, np.ones(1)))
    script = ask(np.sum, x, request, jac=jac, hess=hess)
    assert len(jac.points) == len(hess.points) == script.result.nhev == 1
    assert isinstance(script.answers[0].jacobian, SparseRows)


@pytest.mark.parametrize(("value", "options"), [(np.nan, {}), (1.0, {"maxtime": 0})])
def test_a_run_that_cannot_look_at_the_start_still_has_a_result(value, options):
    jac = Recorded(np.ones_like)
    result = nlpqlp(lambda x: value, np.ones(LARGE), jac=jac, **options)
    assert result.ifail is (IFail.TIME_LIMIT if options else IFail.UNDEFINED) and not jac.points


def test_nothing_is_dense_on_the_sparse_path():
    n = 50_000
    upper = np.append(np.ones(5), np.full(n - 5, 9))
    constraints = [
        Bounds(0, 5),
        LinearConstraint(eye_array(n), 0, 0),
        ineq(np.sin, jac=identity, hess=identity),
        ineq(np.sin, jac=lambda x: np.nan),
    ]
    x, weights = np.ones(n - 5), np.ones(5 * n + 1)
    request = Request(derive_at=x, hessian_of=WeightedRows(x, weights), jacobians_at=x[None] + 1)
    call = {"jac": np.ones_like, "bounds": Bounds(1, upper), "constraints": constraints}
    tracemalloc.start()
    try:
        script = ask(np.sum, np.ones(n), request, hessp=lambda x, p: p, **call)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 3000 * n
    shapes = script.answers[0].jacobian.shape, script.answers[0].hessian.shape
    assert shapes == ((5 * n + 1, n - 5), (n - 5, n - 5))


@pytest.mark.usefixtures("one_gibibyte")
@pytest.mark.parametrize(
    ("n", "arguments", "text"),
    [
        (20_000, {}, "the differences need.*Give jac"),
        (20_000, {"jac": np.ones_like, "constraints": ineq(np.sum)}, "finite_diff_jac_sparsity"),
        (20_000, {"jac": np.ones_like, "sparse": False}, "dense matrices.*sparse=True"),
        (2_000_000, {"jac": np.ones_like}, "sparse matrices need"),
    ],
)
def test_what_cannot_fit_is_refused_before_any_call(n, arguments, text):
    fun = Recorded(np.sum)
    with pytest.raises(MemoryError, match=text):
        nlpqlp(fun, np.ones(n), **arguments)
    assert not fun.points


@pytest.mark.parametrize(
    "call",
    [
        lambda **options: fsqp(np.sum, [1], **options),
        lambda **options: fit(np.sin, [1], **options),
        lambda **options: minimax(np.sin, [1], **options),
        lambda **options: Solver([1], **options),
        lambda **options: nlpqlp(np.sum, [1], constraints=Bounds(0, 2, True), **options),
    ],
)
def test_the_other_methods_are_dense(call):
    with pytest.raises(ValueError, match=r"sparse=True is for nlpqlp.*has only dense"):
        call(sparse=True)


@pytest.mark.usefixtures("without_extra")
@pytest.mark.parametrize("options", [{"sparse": True}, {"hess_method": "lbfgs"}])
def test_asking_for_it_without_the_extra_gives_the_command(options):
    with pytest.raises(ImportError, match=r'needs piqp.*pip install "\.\[sparse\]"'):
        nlpqlp(np.sum, [1], **options)
    with pytest.raises(ImportError, match="needs piqp"), replace_slsqp(**options):
        pass


@pytest.mark.usefixtures("without_extra", "one_gibibyte")
def test_without_the_extra_auto_is_dense_and_says_where_it_would_help():
    def message(n, **options):
        script = ask(np.sum, np.ones(n), jac=np.ones_like, **options)
        assert not script.first.rows.is_sparse
        return script.result.message

    assert "scipy_nlpqlp[sparse]" in message(LARGE)
    assert "sparse" not in message(LARGE - 1) + message(LARGE, sparse=False)
    with pytest.raises(MemoryError, match=r"scipy_nlpqlp\[sparse\]"):
        message(20_000)
