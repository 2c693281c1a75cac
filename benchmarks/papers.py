"""The tables of Schittkowski's two papers on NLPQLP, with his figures beside ours.

"The parallel paper" and "the paper on noise" are cited in docs/method.md. His counts are of 306
problems and ours of other ones, so both are given in per cent.
"""

import statistics
from collections.abc import Iterable
from functools import partial
from typing import Any

from scipy.optimize import minimize

from scipy_nlpqlp import nlpqlp

from . import models, s2mpj
from .page import table
from .runs import PEER_TOLERANCE, Bench, Outcome, Setup

HIS_PROBLEMS = 306
# The method of the paper on noise, without our additions.
CLASSIC = {"scale": False, "line_search": "classic", "noise": 0}
# That of the parallel paper, which has neither the non-monotone search nor restarts.
MONOTONE = CLASSIC | {"nonmonotone": 0, "restart_scale": 0}

# Table 1 of the parallel paper. Batch size: successes, mean iterations.
HIS_BATCHES = {
    1: (306, 25),
    3: (206, 179),
    4: (251, 126),
    5: (282, 80),
    6: (291, 50),
    8: (297, 35),
    10: (300, 29),
    20: (299, 26),
    50: (300, 26),
}

# Its Table 2. Noise: successes with each formula.
FORMULAS = {"Forward": "2-point", "Central": "3-point", "Fourth order": "5-point"}
HIS_FORMULAS = {
    0: (298, 298, 306),
    1e-12: (292, 297, 297),
    1e-10: (267, 284, 277),
    1e-8: (236, 254, 255),
    1e-6: (207, 231, 221),
    1e-4: (137, 175, 171),
}

# Table 1 of the paper on noise. Noise: successes with each safeguard.
SAFEGUARDS = {
    "Monotone": MONOTONE,
    "Non-monotone": CLASSIC | {"restart_scale": 0},
    "With restarts": CLASSIC,
}
HIS_NOISE = {
    0: (306, 306, 306),
    1e-10: (301, 305, 306),
    1e-8: (276, 302, 304),
    1e-6: (248, 295, 302),
    1e-4: (178, 273, 295),
    1e-2: (92, 224, 279),
}

# Its Tables 2 and 3. The minima of EX1 to EX5, and the iterations for each hess_scaling.
HIS_MINIMA = 0.045903, 0.040390, 0.11009, 0.075833, 0.051376
HIS_RESTARTS = {
    "none": (64, 109, 88, 113, 212),
    "initial": (64, 108, 75, 108, 202),
    "adaptive": (14, 13, 14, 16, 26),
    7: (14, 13, 14, 23, 29),
    15: (20, 20, 21, 25, 38),
}
# With the paper's 1e-7, the absolute test of scale=False ends EX1 after two steps, 6 % too high.
ELLIPTIC_TOLERANCE = 1e-9
# An elliptic problem counts as solved this near to his minimum, which has five digits.
NEAR = 1e-3


def percent(hits: Iterable[bool]) -> str:
    return f"{100 * statistics.fmean(hits):.0f}"


def his(successes: int) -> str:
    return f"{100 * successes / HIS_PROBLEMS:.0f}"


def by_his_rule(runs: list[Outcome]) -> str:
    return percent(run.paper_success for run in runs)


def iterations(runs: list[Outcome]) -> str:
    return f"{statistics.fmean(run.result.nit for run in runs if 'nit' in run.result):.0f}"


def level_name(level: float) -> str:
    return f"{level:.0e}".replace("e-0", "e-") if level else "0"


def fitted_step(level: float) -> dict[str, Any]:
    return {"finite_diff_rel_step": level**0.5} if level else {}


def batches(bench: Bench) -> str:
    names, rows = bench.some(s2mpj.hock_schittkowski()), []
    for size, (successes, steps) in HIS_BATCHES.items():
        setups = {
            variant: Setup(options=options | {"batch_size": size}, derivatives=True)
            for variant, options in (("classic", MONOTONE), ("default", {}))
        }
        ours = bench.run(names, setups).values()
        cells = [cell for runs in ours for cell in (by_his_rule(runs), iterations(runs))]
        rows.append([size, his(successes), steps, *cells])
    head = ["Batch size", "Paper: %", "iterations", "Classic: %", "iterations"]
    return table([*head, "Default: %", "iterations"], rows)


def formulas(bench: Bench) -> str:
    names, rows = bench.some(s2mpj.hock_schittkowski()), []
    for level, successes in HIS_FORMULAS.items():
        options = MONOTONE | fitted_step(level) | ({"tol": level / 10} if level else {})
        setups = {
            name: Setup(options=options | {"diff_method": formula}, noise=level)
            for name, formula in FORMULAS.items()
        }
        setups["Default"] = Setup(noise=level)
        *classic, default = map(by_his_rule, bench.run(names, setups).values())
        cells = [f"{ours} ({his(count)})" for ours, count in zip(classic, successes)]
        rows.append([level_name(level), *cells, default])
    return table(["Noise", *FORMULAS, "Default"], rows)


def noisy_setups(level: float) -> dict[str, Setup]:
    forward = fitted_step(level) | {"diff_method": "2-point", "tol": PEER_TOLERANCE}
    entrants = {name: ("nlpqlp", options | forward) for name, options in SAFEGUARDS.items()} | {
        "Default, told": ("nlpqlp", {"noise": level}),
        "Default, untold": ("nlpqlp", {}),
        "SLSQP, fitted step": ("SLSQP", {"eps": level**0.5} if level else {}),
        "SLSQP, untold": ("SLSQP", {}),
    }
    return {name: Setup(*entrant, noise=level) for name, entrant in entrants.items()}


def judged(runs: list[Outcome]) -> str:
    solved, false = percent(r.solved for r in runs), percent(r.false_success for r in runs)
    return f"{solved} / {false} / {statistics.median(run.points for run in runs):.0f}"


def noise(bench: Bench) -> str:
    names, strict, lenient = bench.some(s2mpj.hock_schittkowski()), [], []
    for level, successes in HIS_NOISE.items():
        runs = bench.run(names, noisy_setups(level))
        shown = list(runs)[len(SAFEGUARDS) - 1 :]
        strict.append([level_name(level), *(judged(runs[name]) for name in shown)])
        cells = [
            f"{by_his_rule(runs[k])} ({his(count)})" for k, count in zip(SAFEGUARDS, successes)
        ]
        lenient.append([level_name(level), *cells, by_his_rule(runs["Default, told"])])
    return "\n\n".join(
        [
            f"Of {len(names)} problems: % solved / % false successes / median points.",
            table(["Noise", *shown], strict),
            "The same runs: % of successes by the paper's rule, with the paper's own in brackets.",
            table(["Noise", *SAFEGUARDS, "Default, told"], lenient),
        ]
    )


def elliptic_iterations(options: dict[str, Any], example: int) -> str:
    result = minimize(**models.elliptic(example), method=nlpqlp, options=options)
    excess = result.fun / HIS_MINIMA[example - 1] - 1
    if not result.success:
        return f"{result.nit}, code {result.status}"
    return f"{result.nit}" if abs(excess) < NEAR else f"{result.nit}, {100 * excess:+.1f} %"


def restarts(bench: Bench) -> str:
    examples = range(1, 2 if bench.quick else len(HIS_MINIMA) + 1)
    rows = [["Default", *bench.map(partial(elliptic_iterations, {}), examples)]]
    for scaling in ["adaptive"] if bench.quick else HIS_RESTARTS:
        options = CLASSIC | {"hess_scaling": scaling, "tol": ELLIPTIC_TOLERANCE}
        counts = bench.map(partial(elliptic_iterations, options), examples)
        cells = [f"{ours} ({count})" for ours, count in zip(counts, HIS_RESTARTS[scaling])]
        rows.append([f"`{scaling!r}`".replace("'", '"'), *cells])
    return table(["`hess_scaling`", *(f"EX{example}" for example in examples)], rows)
