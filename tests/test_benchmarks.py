"""The benchmarks' judge, meter, page and public problems."""

import re
from dataclasses import replace

import numpy as np
import pytest
from benchmarks_by_path import ALLOW_S2MPJ_WARNING
from scipy.optimize import OptimizeResult, minimize
from scipy.sparse import csr_array

from benchmarks import __main__ as command
from benchmarks import (
    comparison,
    headlines,
    infeasible,
    judge,
    meter,
    models,
    page,
    papers,
    restated,
    runs,
    s2mpj,
    solvers,
)
from benchmarks.problem import Problem
from scipy_nlpqlp import nlpqlp

pytestmark = ALLOW_S2MPJ_WARNING

# The least x + y on the disc of radius sqrt(2) is -2, at (-1, -1).
DISC = Problem(
    values=lambda x: np.array([x.sum(), 2 - x @ x]),
    jacobian=lambda x: np.array([np.ones(2), -2 * x]),
    start=np.array([0.5, 0.0]),
    lower=np.full(2, -np.inf),
    upper=np.full(2, np.inf),
    known=(-2.0,),
)


@pytest.mark.parametrize(
    ("changes", "x", "expected"),
    [
        ({}, [-1, -1], "feasible solved best accurate"),
        ({}, [-0.995, -0.995], "feasible solved best"),
        ({}, [-0.9, -0.9], "feasible"),
        ({}, [-1.01, -1.01], ""),
        ({}, [np.nan, 0], ""),
        ({"known": ()}, [-1, -1], "feasible solved"),
        ({"known": ()}, [-0.9, -0.9], "feasible"),
        # The maximum needs a negative multiplier, which only an equality may have.
        ({}, [1, 1], "feasible"),
        ({"n_eq": 1}, [1, 1], "feasible solved"),
        ({"n_eq": 1}, [0, 0], ""),
        ({"lower": np.zeros(2)}, [0, 0], "feasible solved"),
        ({"upper": np.zeros(2)}, [0, 0], "feasible"),
        ({"lower": np.zeros(2)}, [-1, -1], ""),
        ({"known": (-2.0, 1.0)}, [0.5, 0.5], "feasible solved accurate"),
        ({"known": (-2.0, 1.0)}, [0.2, 0.2], "feasible"),
    ],
)
def test_the_judge(changes, x, expected):
    verdict = judge.judge(replace(DISC, **changes), np.array(x, float))
    assert [name for name, holds in verdict._asdict().items() if holds] == expected.split()


@pytest.mark.parametrize("solver", ["nlpqlp", "SLSQP"])
@pytest.mark.parametrize("derivatives", [False, True])
def test_each_point_is_counted_once(solver, derivatives):
    outcome = runs.attempt(DISC, solvers.Setup(solver, derivatives=derivatives))
    assert outcome.verdict.accurate
    assert outcome.points == outcome.result.nfev
    assert (outcome.gradients > 0) == derivatives


@pytest.mark.parametrize("derivatives", [False, True])
def test_an_answer_in_other_units_is_judged_in_the_original_ones(derivatives):
    assert (meter.Meter(DISC, 0.0, True, seed=2).x_units != 1).all()
    outcome = runs.attempt(DISC, solvers.Setup(derivatives=derivatives, other_units=True), seed=2)
    assert outcome.result.x == pytest.approx([-1, -1], abs=1e-3)


def test_a_claim_does_not_sway_the_judge():
    outcome = runs.attempt(DISC, solvers.Setup("SLSQP", {"ftol": 1e3}))
    assert outcome.false_success
    assert outcome.paper_success


def test_a_run_over_budget_is_lost(monkeypatch):
    monkeypatch.setattr(meter, "BUDGET", 2)
    outcome = runs.attempt(DISC, solvers.Setup())
    assert (outcome.solved, outcome.points, outcome.result.status) == (False, 6, "BudgetSpent")


def test_the_profile_counts_only_solved_problems():
    def outcome(points, solved=True):
        return runs.Outcome(judge.Verdict(solved=solved), OptimizeResult(), points, 0, 0.0)

    contest = {"a": [outcome(10), outcome(1, False)], "b": [outcome(30), outcome(50)]}
    shares = comparison.profile(contest, np.array([1, 3]))
    assert shares.tolist() == [[0.5, 0.5], [0.5, 1.0]]


@pytest.mark.parametrize("example", [1, 4])
def test_the_elliptic_problems_have_the_published_minima(example):
    result = minimize(**models.elliptic(example), method=nlpqlp)
    assert result.fun == pytest.approx(papers.HIS_MINIMA[example - 1], rel=1e-4)


def test_the_page_has_a_place_for_each_part_and_the_rest_is_left_alone():
    text = "".join(path.read_text(encoding="utf-8") for path in page.PAGES)
    assert re.findall(r"<!-- begin (\w+) -->", text) == ["headlines", *command.PARTS]
    old = "a\n<!-- begin x -->\nold\n<!-- end x -->\nb"
    assert page.with_part(old, "x", "new") == old.replace("old", "\nnew\n")
    with pytest.raises(ValueError, match="begin y"):
        page.with_part(old, "y", "new")


def test_a_part_replaces_only_its_own_rows_of_the_readme():
    first = headlines.updated("", {"solved": {"nlpqlp": "1", "Ipopt": "2"}, "kink": {"SLSQP": "3"}})
    second = headlines.updated(first, {"kink": {"SLSQP": "4"}})
    assert second == first.replace("| 3 |", "| 4 |") != first
    assert second.splitlines()[2].endswith("| 1 | n/a | n/a | 2 |")
    assert second.splitlines()[3].endswith(") |  |  |  |  |")
    assert headlines.updated(page.read("headlines"), {}) == page.read("headlines").strip()


@pytest.mark.parametrize("words", [["nosie"], ["--quick", "--write"], ["--jobs", "0"]])
def test_a_wrong_command_is_refused(words, capsys):
    with pytest.raises(SystemExit):
        command.parse(words)
    assert words[0] in capsys.readouterr().err.splitlines()[-1]


def test_our_evaluation_of_the_public_problems_agrees_with_their_own():
    names = s2mpj.hock_schittkowski() + s2mpj.others()
    assert names == list(s2mpj.known_values())
    for name in names[::5]:
        source, problem = s2mpj.native(name), s2mpj.load(name)
        shift = np.random.default_rng(0).uniform(0, 0.01, source.n)
        x, groups = np.minimum(problem.start + shift, problem.upper), s2mpj.Groups(source)
        objective, gradient = source.fgx(x)
        assert groups.values(x)[0] == pytest.approx(objective), name
        assert groups.jacobian(x)[0] == pytest.approx(gradient.ravel()), name
        if source.m:
            constraints, rows = source.cJx(x)
            assert groups.values(x)[1:] == pytest.approx(constraints.ravel()), name
            assert groups.jacobian(x)[1:] == pytest.approx(rows.toarray()), name


def test_the_hessians_of_the_public_problems_agree_with_their_own():
    for name in list(s2mpj.known_values())[::10]:
        source, problem = s2mpj.native(name), s2mpj.load(name)
        x = np.minimum(problem.start + 0.01, problem.upper)
        theirs = [source.fgHx(x)[2], *(source.cJHx(x)[2] if source.m else [])]
        expected = np.array([csr_array(matrix).toarray() for matrix in theirs])
        assert s2mpj.Groups(source).hessians(x) == pytest.approx(expected), name


@pytest.mark.parametrize(("name", "minimum"), [("HS71", 17.0140173), ("HS83", -30665.53867)])
def test_a_public_problem_has_its_published_minimum(name, minimum):
    problem = s2mpj.load(name)
    assert problem.known[0] == pytest.approx(minimum)
    assert runs.attempt(problem, solvers.Setup()).verdict.accurate


@pytest.mark.parametrize(
    ("solver", "form"),
    [
        *((solver, "hessians") for solver in ("nlpqlp", "trust-constr", "Ipopt", "Uno")),
        *((solver, "step") for solver in ("SLSQP", "trust-constr", "Ipopt")),
        ("Ipopt", "values"),
    ],
)
def test_each_solver_gets_the_derivatives_that_its_setup_names(solver, form):
    problem, calls = s2mpj.load("HS71"), []
    watched = replace(problem, hessians=lambda x: calls.append(x) or problem.hessians(x))
    given = {"hessians": {"derivatives": True, "hessians": True}, "step": {"step": 1e-7}}
    outcome = runs.attempt(watched, solvers.Setup(solver, **given.get(form, {})))
    assert outcome.verdict.best and outcome.result.success
    assert bool(calls) == (outcome.gradients > 0) == (form == "hessians")


def test_ipopt_is_held_to_the_budget_too(monkeypatch):
    monkeypatch.setattr(meter, "BUDGET", 2)
    assert runs.attempt(DISC, solvers.Setup("Ipopt")).result.status == "BudgetSpent"


@pytest.mark.parametrize("kind", restated.RESTATEMENTS)
def test_a_restated_problem_keeps_its_minimum(kind):
    form = restated.RESTATEMENTS[kind](DISC, np.random.default_rng(0))
    setup = solvers.Setup(derivatives=form.derivatives, other_units=form.other_units)
    outcome = runs.attempt(form.problem, setup, verdict=form.judge)
    assert outcome.verdict.best
    assert form.problem.values(outcome.result.x)[0] == pytest.approx(-2, abs=1e-3)
    assert not form.judge(outcome.result.x + np.eye(outcome.result.x.size)[-1]).solved


def test_a_part_runs_in_quick_mode():
    rows = papers.batches(runs.Bench(quick=True)).splitlines()[2:]
    assert [int(row.split("|")[1]) for row in rows] == list(papers.HIS_BATCHES)


@pytest.mark.parametrize("name", infeasible.SMALL)
def test_a_small_model_is_infeasible_and_its_twin_is_not(name):
    model, enough, too_much = infeasible.SMALL[name]
    assert runs.attempt(model(enough), solvers.Setup()).verdict.feasible
    result = runs.attempt(model(too_much), solvers.Setup()).result
    assert infeasible.ending("nlpqlp", result) == "infeasible"


@pytest.mark.parametrize("name", infeasible.LARGE)
def test_ipopt_gets_the_same_sparse_model(name):
    casadi = pytest.importorskip("casadi")
    model = infeasible.LARGE[name][0](20, 1.0)
    call, x = model.call(hessians=True), np.random.default_rng(0).random(20)
    objective, constraints, _ = model.in_symbols(casadi, casadi.DM(x))
    own = call["constraints"]
    assert float(objective) == pytest.approx(call["fun"](x))
    assert constraints.full().ravel() == pytest.approx(
        own.A @ x if hasattr(own, "A") else own.fun(x)
    )


@pytest.mark.parametrize("name", infeasible.LARGE)
def test_a_sparse_model_is_timed_beside_its_twin(name):
    model, *parameters = infeasible.LARGE[name]
    solves = [infeasible.by_nlpqlp(model(600, own), hessians=True) for own in parameters]
    cells = infeasible.pair_of_runs("nlpqlp", *(infeasible.best_time(own, 1) for own in solves))
    # The seconds would be followed by any ending that is not the expected one.
    assert min(map(float, cells[:3])) >= 0
    assert int(cells[-1]) > 1


@pytest.mark.xfail(strict=True, reason="BFGS learns the curvature of so many links too slowly.")
def test_a_dense_chain_is_found_too_short_as_soon_as_a_long_one_is_solved():
    model, enough, too_short = infeasible.LARGE["Chain"]
    solved = nlpqlp(**model(60, enough).call(hessians=False))
    assert nlpqlp(**model(60, too_short).call(hessians=False), maxiter=solved.nit).ifail == 7
