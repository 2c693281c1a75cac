"""``maxtime`` ends the wait for a model that hangs when a checkpoint checks it."""

import math
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import pytest
from fixtures.faulty import PATIENCE
from fixtures.models import X0, cost, path, solve

from scipy_nlpqlp import IFail
from scipy_nlpqlp._evaluation import budget


@pytest.fixture
def hanging(monkeypatch):
    """The arguments of a run whose model hangs where a condition holds."""
    release = Event()

    def arguments(condition):
        def fun(x):
            if condition(x):
                assert release.wait(PATIENCE), "the run has waited for the model"
            return cost(x)

        return {"fun": fun, "workers": pool, "batch_size": 1, "maxtime": 0.5}

    monkeypatch.setattr(budget, "FIRST_ROUND_GRACE", 1.0)
    with ThreadPoolExecutor(2) as pool:
        yield arguments
        release.set()


@pytest.mark.parametrize("cut", [0, 5], ids=["sound", "cut short"])
@pytest.mark.filterwarnings("ignore:checkpoint .* is damaged")
def test_a_hang_at_the_start_uses_no_record_and_changes_none(cut, written, hanging):
    before = written.read_bytes()[: -cut or None]
    written.write_bytes(before)
    result = solve(checkpoint=written, **hanging(lambda x: True))
    assert (result.ifail, result.nfev, result.nreused) == (IFail.TIME_LIMIT, 0, 0)
    assert result.x.tolist() == X0 and math.isnan(result.fun)
    assert written.read_bytes() == before and list(written.parent.iterdir()) == [written]
    assert path(solve(checkpoint=written)) == path(solve())


def test_a_hang_at_the_answer_ends_the_run_there(file, hanging):
    whole, early = solve(checkpoint=file), solve(maxiter=2)
    result = solve(checkpoint=file, maxiter=2, **hanging(lambda x: (x == early.x).all()))
    assert result.ifail == IFail.TIME_LIMIT and result.nreused
    assert path(solve(checkpoint=file)) == path(whole)


def test_a_model_that_answers_is_checked_however_short_the_limit(written):
    with ThreadPoolExecutor(2) as pool, pytest.raises(ValueError, match="model has changed"):
        solve(fun=lambda x: cost(x) + 1, checkpoint=written, workers=pool, maxtime=0)
