"""A damaged checkpoint gives up every sound record. Any other file is left alone."""

import io
import os
import re
import tarfile
from itertools import pairwise

import numpy as np
import pytest
from checkpoints import (
    assert_refused,
    beside,
    flipped,
    plain,
    posix_only,
    query,
    stored,
    to_format_1,
    warns_of_damage,
    zeroed,
)
from fixtures.models import Counted, converse, cost, new_solver, path, solve

from scipy_nlpqlp import read_checkpoint
from scipy_nlpqlp._evaluation.checkpoint import format2
from scipy_nlpqlp._evaluation.checkpoint.loading import load

SPOILS = {
    "first byte": lambda data: flipped(data, 0),
    "format number": lambda data: flipped(data, 8, 1),
    "a record": lambda data: flipped(data, data.rindex(b"values") + 150),
    "half missing": lambda data: data[: len(data) // 2],
    "almost all missing": lambda data: data[:5],
    "start missing": lambda data: data[100:],
    "middle missing": lambda data: data[:3000] + data[3100:],
    "zeros appended": lambda data: data + bytes(4096),
}


def record_spans(data):
    starts = [match.start() for match in re.finditer(format2.MARKER, data)]
    spans = pairwise([*starts, len(data)])
    return [(a, b) for a, b in spans if not re.search(b'"problem"|"iteration"', data[a:b])]


def untouched(data, spoilt, records):
    pairs = zip(records, record_spans(data), strict=True)
    return [record for record, (a, b) in pairs if spoilt[a:b] == data[a:b]]


def random_damage(data, rng):
    start = rng.integers(len(data))
    if (kind := rng.integers(4)) == 0:
        return data[: start + 1]
    if kind == 1:
        return zeroed(data, start + 8, start + rng.choice([512, 4096]))
    if kind == 2:
        return data[: start + 8] + rng.bytes(300) + data[start + 308 :]
    return flipped(data, start, rng.integers(1, 256))


@pytest.mark.parametrize("seed", range(3))
def test_exactly_the_records_that_were_hit_are_lost(seed, written):
    rng, data, records = np.random.default_rng(seed), written.read_bytes(), plain(stored(written))
    for _ in range(60):
        spoilt = data
        for _ in range(rng.integers(1, 4)):
            spoilt = random_damage(spoilt, rng)
        written.write_bytes(spoilt)
        assert plain(stored(written)) == untouched(data, spoilt, records)


def test_any_flipped_byte_is_noticed_and_spares_the_description(file):
    solve(checkpoint=file, maxfev=1)
    data, records = file.read_bytes(), plain(stored(file))
    for place in [*range(60), *range(60, len(data), 7)]:
        file.write_bytes(spoilt := flipped(data, place, 1 << place % 8))
        contents = load(file)
        assert contents.is_damaged
        assert contents.description is not None
        assert plain(contents.records) == untouched(data, spoilt, records)


def test_a_marker_across_two_search_windows_is_found(written, monkeypatch):
    records = plain(stored(written))
    written.write_bytes(flipped(written.read_bytes(), 0))
    for window in range(1, 12):
        monkeypatch.setattr(format2, "MARKER_SEARCH_BYTES", window)
        assert plain(stored(written)) == records


@pytest.mark.parametrize("spoil", SPOILS.values(), ids=SPOILS)
def test_a_run_repairs_the_file_and_pays_only_for_what_is_lost(spoil, file):
    whole, fun = solve(checkpoint=file), Counted()
    file.write_bytes(spoilt := spoil(file.read_bytes()))
    left = len(stored(file))
    with warns_of_damage() as caught:
        assert path(solve(fun=fun, checkpoint=file)) == path(whole)
    [warning] = caught
    assert f"used, {left} in all" in str(warning.message)
    assert repr(str(beside(file, ".damaged"))) in str(warning.message)
    assert fun.points == whole.nfev - left + bool(left)
    assert beside(file, ".damaged").read_bytes() == spoilt
    assert len(list(file.parent.iterdir())) == 2
    assert len(read_checkpoint(file).points) == whole.nfev  # It would warn of any damage.


@pytest.mark.parametrize("spoil", [lambda data: zeroed(data, 0, 4096), lambda data: data[:-1]])
def test_a_run_goes_on_from_a_damaged_path(spoil, file):
    whole, fun = solve(checkpoint=file), Counted()
    file.write_bytes(spoil(file.read_bytes()))
    with warns_of_damage():
        result = solve(fun=fun, checkpoint=file)
    assert result.success
    assert result.fun == pytest.approx(whole.fun)
    assert len(result.history) == result.nit >= whole.nit
    assert fun.points < 0.4 * whole.nfev


def test_a_solver_repairs_the_file_too_and_warns_at_the_callers_line(file):
    requests = converse(new_solver(checkpoint=file))
    file.write_bytes(spoilt := flipped(file.read_bytes(), 20))
    with warns_of_damage() as caught:
        solver = new_solver(checkpoint=file)
    assert caught[0].filename.endswith("models.py")
    assert len(converse(solver)) == 1
    assert beside(file, ".damaged").read_bytes() == spoilt
    assert len(read_checkpoint(file).points) == len(requests)


def test_an_earlier_original_is_not_overwritten(written):
    originals = []
    for _ in range(2):
        originals.append(written.read_bytes()[:-1])
        written.write_bytes(originals[-1])
        with warns_of_damage() as caught:
            solve(checkpoint=written)
        assert caught[0].filename.endswith("models.py")
    assert [beside(written, end).read_bytes() for end in (".damaged", ".damaged-2")] == originals


@posix_only
def test_a_repair_keeps_links_and_permissions_and_needs_no_hard_link(written, monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(os, "link", refuse)
    written.write_bytes(spoilt := written.read_bytes()[:-1])
    written.chmod(0o600)
    (link := written.with_name("link")).symlink_to(written)
    with warns_of_damage():
        solve(checkpoint=link)
    assert link.is_symlink()
    assert beside(written, ".damaged").read_bytes() == spoilt
    assert {own.stat().st_mode & 0o777 for own in written.parent.iterdir()} == {0o600}


@pytest.mark.parametrize("copies_left", [True, False])
def test_a_damaged_file_of_another_problem_or_model_is_refused(copies_left, written):
    data = flipped(written.read_bytes(), 0)
    written.write_bytes(data if copies_left else data.replace(b'"problem"', b'"PROBLEM"'))
    assert (load(written).description is not None) == copies_left
    assert_refused(written, "another problem.*x0", x0=[2, 5, 5, 1])
    with warns_of_damage():
        assert_refused(written, "model has changed", fun=lambda x: cost(x) + 1)


def test_records_of_another_problem_in_the_file_are_not_used(written, tmp_path):
    records = plain(stored(written))
    solve(x0=[2, 5, 5, 1], checkpoint=tmp_path / "other")
    written.write_bytes(written.read_bytes() + (tmp_path / "other").read_bytes())
    assert load(written).is_damaged
    assert plain(stored(written)) == records


@pytest.mark.parametrize(
    "data",
    [b"\n", b"x,y\n1,2\n" * 100, bytes(5000), b"\x89PNG\r\n", b'values[0][["<f8", [4]]]' * 9],
    ids=["line", "table", "zeros", "image", "lookalike"],
)
def test_a_foreign_file_is_refused(data, file):
    file.write_bytes(data)
    assert_refused(file, "not a checkpoint")


def test_a_foreign_database_is_refused(file):
    query(file, "CREATE TABLE evaluations (id INTEGER PRIMARY KEY, kind TEXT)")
    assert_refused(file, "not a checkpoint")


@pytest.mark.parametrize("is_old", [False, True])
def test_an_archive_that_holds_a_checkpoint_is_refused(is_old, written):
    if is_old:
        to_format_1(written)
    with tarfile.open(fileobj=(packed := io.BytesIO()), mode="w") as archive:
        archive.add(written, "run")
    written.write_bytes(packed.getvalue())
    assert_refused(written, "not a checkpoint")


def test_a_newer_format_is_refused(file, monkeypatch):
    with monkeypatch.context() as later_release:
        later_release.setattr(format2, "FORMAT_2", 3)
        solve(checkpoint=file, maxiter=1)
    assert_refused(file, "newer format 3")
