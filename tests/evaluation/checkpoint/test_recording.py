"""Whatever a run evaluates is recorded, under any path, or the user is told."""

import errno
import os
import warnings
from contextlib import closing, contextmanager

import numpy as np
import pytest
from checkpoints import beside, plain, posix_only, stored, to_format_1, warns_of_damage
from fixtures import models
from fixtures.models import Counted, path, solve
from scipy import sparse
from scipy.optimize import LinearConstraint, OptimizeWarning

from scipy_nlpqlp import fit, nlpqlp, read_checkpoint
from scipy_nlpqlp._evaluation.checkpoint import encoding, writer
from scipy_nlpqlp._evaluation.checkpoint.description import describe
from scipy_nlpqlp._evaluation.checkpoint.journal import Journal
from scipy_nlpqlp._evaluation.checkpoint.records import Record
from scipy_nlpqlp._evaluation.model.functions import Function
from scipy_nlpqlp._interface.inputs.bounds import read_variables

TIMES = np.arange(6.0)


def journal(file):
    variables = read_variables([0.0, 0.0], None)
    description = describe("minimize", variables, [Function("fun", None)])
    return closing(
        Journal(file, description, True, lambda text: warnings.warn(text, OptimizeWarning, 2))
    )


def decay(x):
    """The residuals and their Jacobian, at a point or for a block."""
    times = TIMES if x.ndim == 1 else TIMES[:, None]
    share = 1 / (1 + x[1] * times)
    jacobian = np.stack([share, -x[0] * times * share * share], axis=1)
    return x[0] * share - 2 / (1 + times), jacobian


@pytest.mark.parametrize(
    "form",
    [
        lambda g: sparse.csr_array(g[None]),
        lambda g: sparse.coo_matrix(g[:, None]),
        lambda g: sparse.lil_array(g[None].astype(np.float32)),
        sparse.coo_array,
    ],
)
def test_a_sparse_gradient_of_jac_true_is_recorded(form, file):
    fun = Counted(lambda x: (models.cost(x), form(models.cost_gradient(x))))
    expected = path(solve(fun=fun, jac=True))
    assert path(solve(fun=fun, jac=True, checkpoint=file)) == expected
    fun.points = 0
    assert path(solve(fun=fun, jac=True, checkpoint=file)) == expected
    assert fun.points == 1


@pytest.mark.parametrize("first", ["dense", "sparse", "vectorized"])
@pytest.mark.parametrize("vectorized", [False, True])
def test_the_jacobian_of_a_fit_with_jac_true_is_recorded(first, vectorized, file):
    def model(x):
        residuals, jacobian = decay(x)
        return residuals, sparse.csr_array(jacobian) if first == "sparse" else jacobian

    call = {"x0": [1.0, 0.5], "jac": True, "batch_size": 3, "checkpoint": file}
    expected, fun = fit(model, **call, vectorized=first == "vectorized"), Counted(decay)
    assert expected.success
    assert path(fit(fun, **call, vectorized=vectorized)) == path(expected)
    assert fun.points <= 1


def tall_problem(change=lambda rows: rows, m=3000, n=40):
    rng = np.random.default_rng(0)
    matrix = sparse.csr_array((rng.normal(size=m), (np.arange(m), np.arange(m) % n)))
    jac = Counted(lambda x: change(sparse.diags_array(-2 * (matrix @ x)) @ matrix))
    slabs = {"type": "ineq", "fun": lambda x: 1 - (matrix @ x) ** 2, "jac": jac}
    call = {"fun": lambda x: np.sum((x - 2) ** 2), "jac": lambda x: 2 * (x - 2)}
    return call | {"x0": np.full(n, 0.1), "constraints": slabs, "maxiter": 3}, jac


def test_a_tall_sparse_jacobian_is_recorded_as_sparse(file):
    call, jac = tall_problem()
    expected, calls = path(nlpqlp(**call)), jac.calls
    assert path(nlpqlp(**call, checkpoint=file)) == expected
    assert file.stat().st_size < calls * 3000 * 40 * 8 / 5
    jac.calls = 0
    assert path(nlpqlp(**call, checkpoint=file)) == expected
    assert jac.calls == 2  # The model is checked at the last iterate, and at the best.


@pytest.mark.parametrize(
    "change",
    [
        lambda rows: 1.001 * rows,
        lambda rows: rows + sparse.csr_array(([0.5], ([0], [7])), rows.shape),
        lambda rows: rows + sparse.csr_array(([np.nan], ([0], [7])), rows.shape),
        lambda rows: 0 * rows,
    ],
    ids=["values", "pattern", "undefined", "zero"],
)
def test_a_changed_sparse_jacobian_is_a_changed_model(change, file):
    nlpqlp(**tall_problem(m=80)[0], checkpoint=file)
    with pytest.raises(ValueError, match="model has changed"):
        nlpqlp(**tall_problem(change, m=80)[0], checkpoint=file)


def test_a_jacobian_may_change_between_dense_and_sparse(tmp_path):
    forms = [lambda rows: rows, lambda rows: rows.toarray()]
    for name, (first, second) in {"a": forms, "b": forms[::-1]}.items():
        nlpqlp(**tall_problem(first, m=80)[0], checkpoint=tmp_path / name)
        call, jac = tall_problem(second, m=80)
        nlpqlp(**call, checkpoint=tmp_path / name)
        assert jac.calls == 2


def test_an_undefined_point_needs_no_gradient(file):
    fun = Counted(lambda x: (np.nan, None) if x[0] > 0.5 else ((x[0] - 0.4) ** 2, 2 * (x - 0.4)))
    result = nlpqlp(fun, [0.0], jac=True, checkpoint=file, batch_size=4)
    saved = read_checkpoint(file)
    assert len(saved.points) == result.nfev
    assert np.isnan(saved.objectives).any()


def test_what_cannot_be_recorded_warns_once(file):
    def model(x):
        return (x[0] - 0.4) ** 2, "none" if x[0] > 0.9 else 2 * (x - 0.4)

    with pytest.warns(OptimizeWarning, match="^checkpoint .* cannot record") as caught:
        options = {"checkpoint": file, "batch_size": 4, "hess_method": "bfgs"}
        assert nlpqlp(model, [0.0], jac=True, **options).success
    assert [warning.filename for warning in caught] == [__file__]


def test_records_of_any_kind_keep_their_order_and_outlast_a_repair(file):
    x, matrix = np.ones(2), np.arange(6.0).reshape(2, 3)
    records = [
        Record("values", (0,), x, [np.array(1.0)]),
        Record("iterate", (), 2 * x, [matrix.T, np.array([True]), np.zeros((0, 3)), np.array(7)]),
        Record("values", (0,), 2 * x),
        Record("values", (0,), x, [np.array(2.0)]),
    ]
    with journal(file) as first:
        first.append(records)
    file.write_bytes(file.read_bytes() + b"torn")
    with warns_of_damage(), journal(file) as second:
        second.accept()
    with journal(file) as third:
        assert plain(third.records) == plain(records)
        assert [record.kind for record in third.earlier.evaluations] == ["values"] * 3
    assert read_checkpoint(file).points.tolist() == [[1, 1], [2, 2], [1, 1]]


def test_an_array_of_an_unknown_type_is_not_called_damage(file, monkeypatch):
    with journal(file) as first, monkeypatch.context() as elsewhere:
        first.append([Record("values", (0,), np.ones(2), [np.array(1.0)])])
        elsewhere.setattr(encoding, "_layout", lambda array: ["|O", array.shape])
        first._writer._write([Record("values", (0,), np.zeros(2), [np.array(0.0)])])
    with pytest.warns(OptimizeWarning, match="type of array .* 1 in all"):
        assert read_checkpoint(file).objectives.tolist() == [1.0]


def test_a_large_record_survives_writes_that_take_only_a_part(file, monkeypatch):
    """No system writes more than 2 GB in one call."""

    class Partial(writer.FileIO):
        def write(self, data):
            return super().write(data[:300_000])

    monkeypatch.setattr(writer, "FileIO", Partial)
    record = Record("derivative", (0,), np.ones(2), [np.arange(float(writer.JOINED_BYTES))])
    with journal(file) as first:
        first.append([record, record])
    assert plain(stored(file)) == plain([record, record])


def test_a_replay_leaves_the_file_as_it_is(file):
    limits = LinearConstraint(sparse.csr_array(np.ones((1, 4))), ub=20)
    call = {"constraints": [*models.constraints(), limits], "checkpoint": file}
    solve(**call)
    before = file.read_bytes()
    solve(**call)
    assert file.read_bytes() == before


@pytest.mark.parametrize(
    "name",
    [
        "file%3A a&b=c;'ü 測",
        pytest.param("file:x?mode=ro\\\n*", marks=posix_only),
        pytest.param("é" * 127, marks=posix_only, id="longest"),
    ],
)
@pytest.mark.parametrize("is_old", [False, True])
def test_any_name_will_do(name, is_old, written):
    if is_old:
        to_format_1(written)
    file, fun = written.rename(written.with_name(name)), Counted()
    # On POSIX, two slashes start the path as they start a UNC path on Windows.
    given = os.fsencode(f"/{file}" if os.name == "posix" else file)
    assert len(read_checkpoint(given).points) == solve(fun=fun, checkpoint=given, maxiter=2).nfev
    assert fun.points == 1


@contextmanager
def files_limited_to(size):
    """A write then stops halfway and fails, as it does on a full disk."""
    import resource

    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@posix_only
@pytest.mark.parametrize("room", [0, 500, 3000, 7777])
def test_a_full_disk_gives_a_clear_error_and_leaves_a_sound_file(room, file):
    message, fun = "^checkpoint .* cannot be written: .* Earlier records are safe", Counted()
    with pytest.raises(OSError, match=message) as caught, files_limited_to(room):
        solve(fun=fun, checkpoint=file)
    assert caught.value.errno == errno.EFBIG
    whole = solve()
    assert path(solve(fun=fun, checkpoint=file)) == path(whole)
    # The point that could not be written is paid twice, and so is the one that checks the model.
    assert fun.points <= whole.nfev + 2


@posix_only
def test_a_full_disk_during_a_repair_leaves_the_original(written):
    written.write_bytes(spoilt := written.read_bytes()[:-1])
    with warns_of_damage(), pytest.raises(OSError, match="written"), files_limited_to(3000):
        solve(checkpoint=written)
    assert written.read_bytes() == spoilt
    assert list(written.parent.iterdir()) == [written]
    with warns_of_damage():
        assert solve(checkpoint=written).success
    assert beside(written, ".damaged").read_bytes() == spoilt


@posix_only
def test_a_full_temporary_folder_is_named_when_format_1_is_read(written):
    to_format_1(written)
    with pytest.raises(OSError, match=r"cannot be read.*TMPDIR"), files_limited_to(3000):
        read_checkpoint(written)


def test_a_mount_without_fsync_will_do(file, monkeypatch):
    def refuse(descriptor):
        raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr(os, "fsync", refuse)
    assert solve(checkpoint=file).nfev == len(stored(file))
