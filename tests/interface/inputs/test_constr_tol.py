"""The option constr_tol: the violation that success allows, in the constraints' own units."""

import numpy as np
import pytest
from entry_points import ENTRY_POINTS, FEASIBLE, TAKE_FIXED_POINTS, by_slsqp
from recording import Recorded, eq, ineq
from scipy.optimize import LinearConstraint, NonlinearConstraint

from scipy_nlpqlp import IFail, Solver, nlpqlp, replace_slsqp, solve_system

START = [0.4, 0.2]
CIRCLE = eq(lambda x: x @ x - 1)
# No point has x[0] both at least 1 and at most 0.999.
NEARLY = [ineq(lambda x: x[0] - 1), ineq(lambda x: 0.999 - x[0])]
FIXED = [(1, 1), (2, 2)]


def miss(x):
    return x - [2, 1]


def cost(x):
    return miss(x) @ miss(x)


def at_fixed_point(constraints, constr_tol):
    return nlpqlp(cost, [1, 2], bounds=FIXED, constraints=constraints, constr_tol=constr_tol)


@pytest.mark.parametrize("constr_tol", [1e-2, 1e-13, [1e-13]], ids=str)
@pytest.mark.parametrize("entry", ENTRY_POINTS)
def test_every_entry_point_keeps_to_it(entry, constr_tol):
    ellipse = eq(lambda x: (x[0] - 0.2) ** 2 + 3 * x[1] ** 2 - 1)
    options = {"constr_tol": constr_tol, "tol": 1e-4}
    result = ENTRY_POINTS[entry](miss, START, constraints=[ellipse], **options)
    assert result.success, result.message
    assert abs(ellipse["fun"](result.x)) <= np.max(constr_tol)


def test_a_tight_one_is_met_where_tol_alone_leaves_more():
    by_tol = nlpqlp(cost, START, constraints=CIRCLE, tol=1e-3)
    result = nlpqlp(cost, START, constraints=CIRCLE, tol=1e-3, constr_tol=1e-14)
    assert result.success
    assert result.maxcv <= 1e-14 < by_tol.maxcv


def test_a_system_is_solved_as_closely_as_asked():
    loose, tight = (
        solve_system(lambda x: (x - 1) ** 3, [3.0], constr_tol=allowed) for allowed in (1e-2, 1e-12)
    )
    assert loose.success and tight.success
    assert tight.maxcv <= 1e-12 < loose.maxcv <= 1e-2
    assert loose.nfev < tight.nfev


def test_one_that_rounding_rules_out_is_no_success():
    """No float has the square 2."""
    result = nlpqlp(cost, START, constraints=eq(lambda x: x[0] * x[0] - 2), constr_tol=0)
    assert not result.success
    assert result.x == pytest.approx([2**0.5, 1], abs=1e-5)
    assert result.verdict == "infeasible"
    assert "constraints[0] by" in result.message


def test_zero_can_be_met_by_an_inequality():
    result = nlpqlp(cost, START, constraints=ineq(lambda x: 1 - x @ x), constr_tol=0)
    assert result.success, result.message
    assert result.x @ result.x <= 1


@pytest.mark.parametrize("entry", [name for name in ENTRY_POINTS if name not in FEASIBLE])
def test_a_loose_one_admits_slightly_inconsistent_constraints(entry):
    assert not ENTRY_POINTS[entry](miss, START, constraints=NEARLY).success
    result = ENTRY_POINTS[entry](miss, START, constraints=NEARLY, constr_tol=1e-2)
    assert result.success, result.message
    assert result.maxcv <= 1e-2


@pytest.mark.parametrize("start", [START, [3.0, -2.0], [0.9995, 5.0]], ids=str)
@pytest.mark.parametrize("kind", [eq, ineq])
def test_the_objective_is_still_minimised_between_them(kind, start):
    constraints = [kind(own["fun"]) for own in NEARLY]
    result = nlpqlp(cost, start, constraints=constraints, constr_tol=1e-2)
    assert result.success, result.message
    assert result.x == pytest.approx([1, 1], abs=1e-2)


def test_one_below_the_contradiction_does_not():
    result = nlpqlp(cost, START, constraints=NEARLY, constr_tol=1e-4)
    assert result.ifail is IFail.INFEASIBLE


@pytest.mark.parametrize("loose", [0, 1])
def test_the_contradiction_goes_to_the_constraint_that_may_bear_it(loose):
    allowed = np.where(np.arange(2) == loose, 1e-2, 1e-8)
    result = nlpqlp(cost, START, constraints=NEARLY, constr_tol=allowed)
    assert result.success, result.message
    assert (np.concatenate(result.constr) >= -allowed).all()


@pytest.mark.parametrize("entry", FEASIBLE)
def test_a_feasible_method_does_not_use_it_to_leave_the_inequalities(entry):
    residuals, disc = Recorded(miss), ineq(lambda x: 1 - x @ x)
    result = ENTRY_POINTS[entry](residuals, START, constraints=[disc], constr_tol=0.1)
    assert result.success
    assert min(map(disc["fun"], residuals.points)) >= 0


# At (1, 2) these are broken by 0.1, 0.01, 0.001 and 0.0001. Their rows come in another order.
MIXED = [
    ineq(lambda x: [x[0], x[1] - 2.1]),
    NonlinearConstraint(lambda x: [x[0], x[1], x[0] * x[1]], [1, 0, -1], [1, 1.99, 3]),
    eq(lambda x: x[0] - 0.999),
    LinearConstraint([[1, 1], [1, -1]], [3.0001, -2], [4, 0]),
]
BROKEN_BY = np.array([0.1, 0.01, 0.001, 0.0001])


def test_each_entry_covers_all_rows_and_sides_of_its_constraint():
    assert at_fixed_point(MIXED, 1.1 * BROKEN_BY).success


@pytest.mark.parametrize("tight", range(len(MIXED)))
def test_each_entry_covers_no_other_constraint(tight):
    allowed = np.where(np.arange(len(MIXED)) == tight, 0.9 * BROKEN_BY, 1.0)
    result = at_fixed_point(MIXED, allowed)
    assert result.ifail is IFail.INFEASIBLE
    assert f"constraints[{tight}]" in result.message
    assert result.message.count("constraints[") == 1


@pytest.mark.filterwarnings("ignore:Equality and inequality constraints are specified")
@pytest.mark.parametrize("entry", ["nlpqlp", "fit, 2-norm", "fit, largest", "replace_slsqp"])
def test_entries_follow_the_constraints_as_they_were_passed(entry):
    """SciPy splits the first in two for SLSQP. The start breaks its inequality a little."""
    constraints = [
        NonlinearConstraint(lambda x: [x[1] ** 3, x[0]], [8, 1.001], [8, 5]),
        ineq(lambda x: 9 - x @ x),
    ]
    call = {"constraints": constraints, "bounds": [(0, 3)] * 2}
    verdicts = [
        ENTRY_POINTS[entry](miss, [1.0, 2.0], constr_tol=allowed, maxiter=0, **call).verdict
        for allowed in ([1e-2, 1e-9], [1e-9, 1e-2])
    ]
    assert verdicts == ["feasible", "infeasible"]
    with pytest.raises(ValueError, match=r"^constr_tol .* 2 constraints, not 3"):
        ENTRY_POINTS[entry](miss, [1.0, 2.0], constr_tol=[1e-2] * 3, **call)


@pytest.mark.parametrize("entry", TAKE_FIXED_POINTS)
def test_with_all_variables_fixed(entry):
    def run(off, **options):
        constraints = [eq(lambda x: x[0] - 1 - off)]
        return ENTRY_POINTS[entry](miss, [1, 2], bounds=FIXED, constraints=constraints, **options)

    assert run(1e-3, constr_tol=1e-2).success
    assert run(1e-3).ifail is run(1e-12, constr_tol=1e-13).ifail is IFail.INFEASIBLE


@pytest.mark.parametrize(
    ("off", "constr_tol", "verdict"), [(1e-3, 1e-2, "feasible"), (1e-9, 1e-10, "infeasible")]
)
def test_it_also_judges_the_point_of_a_run_that_fails(off, constr_tol, verdict):
    line = eq(lambda x: x[0] - START[0] - off)
    result = nlpqlp(cost, START, constraints=line, constr_tol=constr_tol, maxiter=0)
    assert (result.ifail, result.verdict) == (IFail.ITERATION_LIMIT, verdict)
    assert ("Violated: constraints[0]" in result.message) == (verdict == "infeasible")


@pytest.mark.parametrize("constr_tol", [1e-3, []], ids=str)
def test_without_constraints_it_changes_nothing(constr_tol):
    np.testing.assert_array_equal(
        nlpqlp(cost, START, constr_tol=constr_tol).x, nlpqlp(cost, START).x
    )


WRONG = [
    (-1e-6, ValueError),
    (np.nan, ValueError),
    ([1e-6, -1], ValueError),
    ([1e-6, None], ValueError),
    ([[1e-6, 1e-6]], ValueError),
    ([[1e-6], [1e-6, 1e-6]], TypeError),
    ("1e-6", TypeError),
    (["1e-6", "1e-6"], TypeError),
    (True, TypeError),
    ([True, False], TypeError),
    (1e-6j, TypeError),
    ({0: 1e-6}, TypeError),
]


@pytest.mark.parametrize(("value", "error"), WRONG, ids=str)
def test_a_wrong_value_is_named(value, error):
    with pytest.raises(error, match=r"^constr_tol "):
        nlpqlp(cost, START, constraints=NEARLY, constr_tol=value)
    with pytest.raises(error, match=r"^constr_tol "), replace_slsqp(constr_tol=value):
        pass


@pytest.mark.parametrize("count", [0, 1, 3])
@pytest.mark.parametrize("entry", ENTRY_POINTS)
def test_a_wrong_length_is_named_before_the_model_is_called(entry, count):
    residuals = Recorded(miss)
    with pytest.raises(ValueError, match=rf"^constr_tol .* 2 constraints, not {count}"):
        ENTRY_POINTS[entry](residuals, START, constraints=NEARLY, constr_tol=[1e-6] * count)
    assert not residuals.points


def test_the_rows_of_one_constraint_share_an_entry():
    with pytest.raises(ValueError, match=r"^constr_tol "):
        nlpqlp(cost, START, constraints=ineq(lambda x: x), constr_tol=[1e-6, 1e-6])
    with pytest.raises(ValueError, match=r"^constr_tol "):
        by_slsqp(miss, START, constraints=ineq(lambda x: x), constr_tol=[1e-6, 1e-6])


@pytest.mark.parametrize(("allowed", "is_met"), [([0.2, 0.02], True), ([0.02, 0.2], False)])
def test_a_solver_takes_an_entry_for_each_row(allowed, is_met):
    solver = Solver([1, 2], FIXED, n_eq=1, n_ineq=1, constr_tol=allowed)
    solver.ask()
    solver.tell(0.0, [0.1, -0.01])
    assert solver.result.success == is_met
