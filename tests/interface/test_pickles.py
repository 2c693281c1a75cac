"""What a user has pickled still loads, under a later release and under another SciPy."""

import copy
import io
import pickle
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from entry_points import ENTRY_POINTS
from fixtures import models
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import rosen, rosen_der, rosen_hess
from scipy.sparse import coo_array, csc_matrix, csr_array, dia_array

import scipy_nlpqlp
from scipy_nlpqlp import IFail, check_derivatives, nlpqlp, read_checkpoint
from scipy_nlpqlp._interface.output.lazy_hessian import KEPT_DENSE, LazyHessian

X0, BOUNDS = [0.5] * 5 + [1], [(None, None)] * 5 + [(1, 1)]
run = partial(nlpqlp, rosen, jac=rosen_der, bounds=BOUNDS)


def sparse_hessian(x):
    return csr_array(rosen_hess(x))


FORMS = {
    "dense": {},
    "lbfgs": {"hess_method": "lbfgs"},
    "sparse": {"sparse": True, "hess": sparse_hessian},
    "differenced": {"sparse": True, "hess": "2-point"},
    "lbfgs from hess0": {"hess_method": "lbfgs", "hess0": dia_array(np.eye(6))},
}


def load(name):
    return pickle.loads(Path(models.__file__).with_name(name).read_bytes())


class Inspector(pickle.Unpickler):
    """Notes each class and function of SciPy that a pickle names."""

    def __init__(self, data):
        super().__init__(io.BytesIO(data))
        self.of_scipy = set()

    def find_class(self, module, name):
        if module.partition(".")[0] == "scipy":
            self.of_scipy.add(name)
        return super().find_class(module, name)


def plain_copy(item, protocol=None):
    """By way of a pickle, which must need no more of SciPy than its dict for results."""
    inspector = Inspector(pickle.dumps(item, protocol))
    loaded = inspector.load()
    assert inspector.of_scipy <= {"OptimizeResult"}
    return loaded


@pytest.fixture
def saved():
    return load("saved-by-0.1.0.pickle")


def test_a_saved_result_is_a_warm_start(saved):
    earlier = saved["result"]
    assert earlier.ifail is IFail.ITERATION_LIMIT
    assert nlpqlp(rosen, earlier.x, warm_start=earlier).x == pytest.approx([1, 1], abs=1e-3)


def test_saved_functions_and_classes_are_the_present_ones(saved):
    assert len(saved["names"]) == 11
    assert all(item is getattr(scipy_nlpqlp, name) for name, item in saved["names"].items())


@pytest.mark.parametrize("form", ["lbfgs", "sparse"])
@pytest.mark.parametrize("version", ["1.17", "1.18"])
def test_a_result_that_holds_the_state_of_any_scipy_works(version, form):
    """The second release of 0.1.0 has saved these, after four iterations from X0."""
    saved = load(f"sparse-results-scipy-{version}.pickle")[form]
    entries = np.array(saved["entries"])
    for earlier in saved["result"], plain_copy(saved["result"]):
        assert_allclose(earlier.hess @ X0, entries @ X0)
        assert_allclose(earlier.hess @ entries, entries @ entries, atol=1e-8)
        assert_allclose(earlier.hess.diagonal(), entries.diagonal())
        later = run(earlier.x, warm_start=earlier, **FORMS[form])
        assert later.success and later.x == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("protocol", [0, pickle.HIGHEST_PROTOCOL])
@pytest.mark.parametrize("form", FORMS)
def test_a_result_is_plain_arrays_and_starts_the_same_run(form, protocol):
    result = run(X0, maxiter=4, **FORMS[form])
    loaded = plain_copy(result, protocol)
    assert_array_equal(loaded.hess, result.hess)
    options = FORMS[form] | {"hess0": None, "maxiter": 3}
    assert_array_equal(*(run(own.x, warm_start=own, **options).x for own in (loaded, result)))


def test_the_operator_stores_no_attribute_of_its_base_class():
    data = pickle.dumps(run(X0, maxiter=4, hess_method="lbfgs").hess, 0)
    assert not [name for name in (b"Vshape", b"Vdtype", b"Vndim", b"V_xp") if name in data]


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_the_result_of_each_entry_point_is_plain_arrays(name):
    above = {"type": "ineq", "fun": lambda x: x[0] - 2}
    result = ENTRY_POINTS[name](lambda x: x - 1, [3.0, 3.0], constraints=[above])
    assert_array_equal(plain_copy(result).x, result.x)


@pytest.mark.parametrize("form", FORMS)
def test_the_result_on_an_exception_is_plain_arrays(form):
    with pytest.raises(ZeroDivisionError) as caught:
        run(X0, callback=lambda x: 1 / 0, **FORMS[form])
    assert_array_equal(
        plain_copy(caught.value).partial_result.hess, caught.value.partial_result.hess
    )


def test_the_result_of_a_large_run_without_a_matrix_is_plain_arrays():
    x0 = np.ones(KEPT_DENSE + 1)
    assert_array_equal(plain_copy(nlpqlp(lambda x: np.nan, x0, jac=np.ones_like)).hess @ x0, x0)


def test_reports_are_plain_arrays(tmp_path):
    run(X0, maxiter=2, checkpoint=tmp_path / "run", **FORMS["sparse"])
    assert plain_copy(read_checkpoint(tmp_path / "run")).points.size
    assert plain_copy(
        check_derivatives(rosen, X0, jac=rosen_der, hess=lambda x: 2 * sparse_hessian(x))
    ).wrong


@pytest.mark.parametrize("clone", [plain_copy, copy.copy, copy.deepcopy])
@pytest.mark.parametrize("kind", [csr_array, csc_matrix, coo_array, dia_array])
def test_a_hessian_of_any_sparse_kind_is_restored(kind, clone):
    entries = np.array([[2.0, 1, 0], [1, 0, 0], [0, 0, 0]])
    assert_array_equal(clone(LazyHessian(kind(entries), np.ones(3, bool))), entries)
