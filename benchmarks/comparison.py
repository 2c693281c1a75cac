"""nlpqlp beside its peers on all the public problems, by the derivatives that are given."""

import statistics
from collections.abc import Callable
from operator import attrgetter

import numpy as np

from . import s2mpj
from .page import ROOT, table
from .runs import Bench, Outcome, share_solved
from .solvers import COMPARED, Setup, has_nlpql

PICTURE = ROOT / "docs" / "benchmarks-profile.png"
# The profile shows costs up to this many times the least.
WIDEST_RATIO = 16
SCENARIOS = {"No derivatives": {}, "First derivatives": {"derivatives": True}}
SCORES = "Solved", "Best", "Six digits", "False successes", "False alarms"

# For each solver, an outcome for each problem.
Contest = dict[str, list[Outcome]]
Measure = Callable[[Outcome], int]
cost: Measure = attrgetter("cost")


def iterations(run: Outcome) -> int:
    """At least 1, for the geometric mean."""
    return max(run.result.nit, 1)


def ratio(measure: Measure, runs: list[Outcome], own: list[Outcome]) -> str:
    """The geometric mean over the problems that both solve."""
    both = [(run, ours) for run, ours in zip(runs, own) if run.solved and ours.solved]
    ratios = [measure(run) / measure(ours) for run, ours in both]
    return f"{statistics.geometric_mean(ratios) if ratios else np.nan:.2f}"


def scores(runs: list[Outcome]) -> list[int]:
    return [
        sum(run.solved for run in runs),
        sum(run.verdict.best for run in runs),
        sum(run.verdict.accurate for run in runs),
        sum(run.false_success for run in runs),
        sum(run.false_alarm for run in runs),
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
        styles = "-", "--", ":", "-.", (0, (5, 5))
        for solver, shares, style in zip(contest, profile(contest, factors), styles):
            axes.semilogx(factors, 100 * shares, linestyle=style, label=solver, base=2)
        axes.set(title=scenario, xlim=(1, WIDEST_RATIO), ylim=(0, 100))
        axes.set_xticks(ticks, map(str, ticks))
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("Problems solved, %")
    picture.legend(*panels[0].get_legend_handles_labels(), loc="outside right center")
    picture.supxlabel("Evaluations, as a multiple of the fewest that any solver needs", size=10)
    picture.savefig(PICTURE, dpi=100)


def public_problems(bench: Bench) -> list[str]:
    return bench.some(s2mpj.hock_schittkowski()) + bench.some(s2mpj.others())


def solvers(bench: Bench) -> str:
    names, entrants = public_problems(bench), [*COMPARED, *["nlpql"] * has_nlpql()]
    contests = {
        scenario: bench.run(names, {solver: Setup(solver, **form) for solver in entrants})
        for scenario, form in SCENARIOS.items()
    }
    if bench.write:
        draw(contests)
    plain = contests["No derivatives"]
    for key, cell in {
        "solved": share_solved,
        "false": lambda runs: f"{sum(run.false_success for run in runs)} of {len(runs)}",
        "cost": lambda runs: ratio(cost, runs, plain["nlpqlp"]),
    }.items():
        bench.headlines[key] = {solver: cell(runs) for solver, runs in plain.items()}
    rows = [
        [
            scenario if solver == "nlpqlp" else "",
            solver,
            *scores(runs),
            ratio(cost, runs, contest["nlpqlp"]),
        ]
        for scenario, contest in contests.items()
        for solver, runs in contest.items()
    ]
    lost = [[scenario, *losses(names, contest)] for scenario, contest in contests.items()]
    kinds = ["nlpqlp's false successes", "Its other misses that a peer solves", "Missed by all"]
    return "\n\n".join(
        [
            f"Of {len(names)} problems:",
            table(["Given", "Solver", *SCORES, "Cost ratio"], rows, words=2),
            table(["Given", *kinds], lost, words=4),
        ]
    )


def hessians(bench: Bench) -> str:
    names, entrants = public_problems(bench), ("nlpqlp", "Uno", "Ipopt", "trust-constr")
    setups = {solver: Setup(solver, derivatives=True, hessians=True) for solver in entrants}
    contest = bench.run(names, setups | {"nlpqlp, no Hessians": Setup(derivatives=True)})
    own = contest["nlpqlp"]
    ratios = {solver: ratio(iterations, runs, own) for solver, runs in contest.items()}
    bench.headlines["hessians"] = ratios
    rows = [
        [
            solver,
            *scores(runs),
            f"{statistics.geometric_mean(iterations(run) for run in runs if run.solved):.1f}",
            ratios[solver],
        ]
        for solver, runs in contest.items()
    ]
    return f"Of {len(names)} problems:\n\n{table(['Solver', *SCORES, 'Iterations', 'Ratio'], rows)}"
