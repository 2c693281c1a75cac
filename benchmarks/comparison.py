"""nlpqlp beside SLSQP, trust-constr and the package nlpql, on all the public problems."""

import statistics

import numpy as np

from . import s2mpj
from .page import PAGE, table
from .runs import Bench, Outcome, Setup, has_nlpql

PICTURE = PAGE.with_name("benchmarks-profile.png")
# The profile shows costs up to this many times the least.
WIDEST_RATIO = 16
SCENARIOS = {
    "No derivatives": {},
    "Exact derivatives": {"derivatives": True},
    "Other units": {"other_units": True},
}

# For each solver, an outcome for each problem.
Contest = dict[str, list[Outcome]]


def cost(outcome: Outcome) -> int:
    return outcome.points + outcome.gradients


def cost_ratio(runs: list[Outcome], own: list[Outcome]) -> float:
    """The geometric mean over the problems that both solve."""
    ratios = [cost(run) / cost(ours) for run, ours in zip(runs, own) if run.solved and ours.solved]
    return statistics.geometric_mean(ratios) if ratios else np.nan


def summary(runs: list[Outcome], own: list[Outcome]) -> list[object]:
    return [
        sum(run.solved for run in runs),
        sum(run.verdict.best for run in runs),
        sum(run.verdict.accurate for run in runs),
        sum(run.false_success for run in runs),
        sum(run.verdict.accurate and not run.result.success for run in runs),
        f"{statistics.median(map(cost, runs)):.0f}",
        f"{cost_ratio(runs, own):.2f}",
    ]


def losses(names: list[str], contest: Contest) -> list[str]:
    """Our false successes, our other misses that a peer solves, and those that nobody does."""
    kinds: list[list[str]] = [[], [], []]
    for name, own, *peers in zip(names, *contest.values()):
        if own.false_success:
            kinds[0].append(name)
        elif not own.solved:
            kinds[1 if any(peer.solved for peer in peers) else 2].append(name)
    return [", ".join(kind) or "None" for kind in kinds]


def profile(contest: Contest, factors: np.ndarray) -> np.ndarray:
    """For each solver and factor, the share of problems solved within it of the least cost."""
    costs = np.array([[cost(r) if r.solved else np.nan for r in runs] for runs in contest.values()])
    ratios = costs / np.fmin.reduce(costs)
    return (ratios[:, None, :] <= factors[:, None]).mean(axis=2)


def draw(contests: dict[str, Contest]) -> None:
    from matplotlib.figure import Figure

    picture = Figure(figsize=(9, 3), layout="constrained")
    panels = picture.subplots(1, len(contests), sharey=True)
    factors, ticks = np.geomspace(1, WIDEST_RATIO, 400), [1, 2, 4, 8, WIDEST_RATIO]
    for axes, (scenario, contest) in zip(panels, contests.items()):
        for solver, shares, style in zip(
            contest, profile(contest, factors), ["-", "--", ":", "-."]
        ):
            axes.semilogx(factors, 100 * shares, style, label=solver, base=2)
        axes.set(title=scenario, xlim=(1, WIDEST_RATIO), ylim=(0, 100))
        axes.set_xticks(ticks, map(str, ticks))
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("Problems solved, %")
    picture.legend(*panels[0].get_legend_handles_labels(), loc="outside right center")
    picture.supxlabel("Evaluations, as a multiple of the fewest that any solver needs", size=10)
    picture.savefig(PICTURE, dpi=100)


def solvers(bench: Bench) -> str:
    classic, others = bench.some(s2mpj.hock_schittkowski()), bench.some(s2mpj.others())
    names = classic + others
    entrants = ["nlpqlp", "SLSQP", "trust-constr", *(["nlpql"] if has_nlpql() else [])]
    contests = {
        scenario: bench.run(names, {solver: Setup(solver, **form) for solver in entrants})
        for scenario, form in SCENARIOS.items()
    }
    if bench.write:
        draw(contests)
    head = ["Given", "Solver", "Solved", "Best", "Six digits", "False successes", "False alarms"]
    scores = [
        [scenario if solver == "nlpqlp" else "", solver, *summary(runs, contest["nlpqlp"])]
        for scenario, contest in contests.items()
        for solver, runs in contest.items()
    ]
    lost = [[scenario, *losses(names, contest)] for scenario, contest in contests.items()]
    kinds = ["nlpqlp's false successes", "Its other misses that a peer solves", "Missed by all"]
    return "\n\n".join(
        [
            f"{len(names)} problems: {len(classic)} Hock-Schittkowski and {len(others)} others.",
            table([*head, "Median cost", "Cost ratio"], scores, words=2),
            table(["Given", *kinds], lost, words=4),
        ]
    )
