"""Step lengths that satisfy Armijo's condition  phi(alpha) <= phi(0) + mu alpha phi'(0).

From Schittkowski, "Implementation of a sequential quadratic programming code for parallel
computing". Algorithm 4.1 tries one length after another, each the minimiser of the parabola
through phi(0), phi'(0) and the last trial, but no less than a tenth of that trial. Algorithm 4.2
tries L lengths at once, spaced evenly in the logarithm from 1 to STPMIN, and takes the longest.

Those two are the classic searches. By default a batch holds lengths on both sides of the
interpolated one, and the best trial is taken. If all fail, the next round is interpolated from
them, so that more workers never do worse than one.
"""

import math
from operator import attrgetter

from .._base.requests import Asking
from .._base.settings import Settings
from .._derivatives.rounds import TRIAL_MULTIPLES, whole_rounds
from .._derivatives.sampler import Sampler
from .line import Line, Trial

# The paper's beta: a length is cut to no less than this share.
DEEPEST_LENGTH_CUT = 0.1
# A Newton step has the right curvature, and fails by terms of higher order. Those fall off faster
# than the parabola has it, so the cut is milder.
DEEPEST_NEWTON_CUT = 0.3
# An undefined trial gives no parabola. The edge of the domain may be just below it, so the cut is
# milder.
UNDEFINED_CUT = 0.25
# After a round has failed, the next stays below this share of its shortest trial.
BELOW_FAILED = 0.9
# Further trials on an accepted step, and by how much one of them may lengthen it.
LENGTH_REFINEMENTS = 2
LONGEST_STRETCH = 4.0
# A further trial must promise this share of what an iteration gains per point. The share is well
# below 1, since a more exact length also improves the update of B, and with it the later steps.
TRIAL_WORTH_SHARE = 0.1
# A parabola is fitted only to a gain of at least this many errors of the merit function.
CLEAR_GAIN = 1e3
# A trial at which the Hessian was measured makes the next step better, and counts so many times.
WITH_CURVATURE = 1.5

_by_length = attrgetter("alpha")


def find_step_length(line: Line, sampler: Sampler, settings: Settings) -> Asking[Trial | None]:
    """An acceptable trial, or None. A further call goes on below the trials made so far."""
    if settings.line_search == "classic":
        return _search_classic(line, sampler, settings)
    if settings.batch_size > 1:
        return _search_in_rounds(line, sampler, settings)
    return _search_one_by_one(line, sampler, settings)


def _search_one_by_one(line: Line, sampler: Sampler, settings: Settings) -> Asking[Trial | None]:
    while len(line.trials) < settings.maxls and (alpha := _next_length(line)):
        [sample] = yield from sampler.evaluate(line.points([alpha]))
        trial = line.add_trial(alpha, sample)
        if not line.accepts(trial):
            continue
        if sampler.only_differences and not line.is_newton_step(trial):
            return (yield from _refine(line, sampler, trial, settings.maxls))
        return trial
    return None


def _search_in_rounds(line: Line, sampler: Sampler, settings: Settings) -> Asking[Trial | None]:
    width = settings.batch_size
    for _ in range(settings.maxls):
        if line.trials and (best := _choose(line, sampler, width)):
            return best
        if not (alpha := _next_length(line)):
            return None
        plan = sampler.plan_round(width)
        limit = min((BELOW_FAILED * trial.alpha for trial in line.trials), default=line.longest)
        alphas = [alpha * share for share in TRIAL_MULTIPLES if alpha * share <= limit][
            : plan.trials
        ]
        samples = yield from sampler.evaluate_round(line.points(alphas), plan)
        [first] = line.add_trials(alphas[:1], samples)
        if line.accepts(first) and line.is_newton_step(first):
            return first  # The others need not even be rated.
        line.add_trials(alphas[1:], samples[1:])
    return _choose(line, sampler, width)


def _choose(line: Line, sampler: Sampler, width: int) -> Trial | None:
    """The acceptable trial that gains most for each round that its iteration will have taken."""
    accepted = list(filter(line.accepts, line.trials))
    if not accepted or line.is_newton_step(accepted[0]):
        return accepted[0] if accepted else None

    def worth(trial: Trial) -> float:
        missing = trial.sample.points_missing() if trial.sample.stencils else sampler.cost()
        gain = line.value - trial.merit
        if sampler.curvature and sampler.curvature.at(trial.sample.x):
            gain *= WITH_CURVATURE
        return gain / (1 + whole_rounds(missing, width))

    return max(accepted, key=worth)


def _search_classic(line: Line, sampler: Sampler, settings: Settings) -> Asking[Trial | None]:
    width = settings.batch_size
    ratio = settings.stpmin ** (1 / (width - 1)) if width > 1 else 1.0
    while not line.trials or (width == 1 and len(line.trials) < settings.maxls):
        if not (alpha := _next_length(line)):
            break
        alphas = [alpha * ratio**i for i in range(width)]
        samples = yield from sampler.evaluate(line.points(alphas))
        if any(map(line.accepts, line.add_trials(alphas, samples))):
            break
    return next(filter(line.accepts, line.trials), None)


def _next_length(line: Line) -> float:
    """The length to try after all trials so far have failed; 0 if it would be too short."""
    if not line.trials:
        return line.first
    last = min(line.trials, key=_by_length)
    if last.merit == math.inf:
        alpha = UNDEFINED_CUT * last.alpha
    else:
        curvature = max(line.curvature(last), -line.slope / last.alpha)
        cut = DEEPEST_NEWTON_CUT if line.step.is_second_order else DEEPEST_LENGTH_CUT
        alpha = max(cut * last.alpha, -0.5 * line.slope / curvature)
    return alpha if alpha >= line.shortest else 0.0


def _refine(line: Line, sampler: Sampler, best: Trial, maxls: int) -> Asking[Trial]:
    """Improve an accepted length while a trial gains more per point than an iteration does.

    An iteration by differences costs n points and gains about as much as this one has.
    """
    for _ in range(min(LENGTH_REFINEMENTS, maxls - len(line.trials))):
        gain = line.value - best.merit
        if gain < CLEAR_GAIN * line.error:
            break
        alpha, promise = _better_length(line, best)
        if promise * line.iterate.point.x.size < gain * TRIAL_WORTH_SHARE:
            break
        [sample] = yield from sampler.evaluate(line.points([alpha]))
        if (trial := line.add_trial(alpha, sample)).merit >= best.merit:
            break
        best = trial
    return best


def _better_length(line: Line, best: Trial) -> tuple[float, float]:
    """The minimiser of a parabola around ``best``, and the decrease that it promises."""
    below, above = _neighbours(line, best)
    if (below and below.merit == math.inf) or (above and above.merit == math.inf):
        return best.alpha, 0.0
    if below is None:
        curvature = line.curvature(best)
        slope = line.slope + 2.0 * curvature * best.alpha
    else:
        far_alpha, far_merit = (above.alpha, above.merit) if above else (0.0, line.value)
        near_secant = (best.merit - below.merit) / (best.alpha - below.alpha)
        far_secant = (best.merit - far_merit) / (best.alpha - far_alpha)
        curvature = (far_secant - near_secant) / (far_alpha - below.alpha)
        slope = near_secant + curvature * (best.alpha - below.alpha)
    limit = math.sqrt(best.alpha * above.alpha) if above else LONGEST_STRETCH * best.alpha
    alpha = best.alpha - 0.5 * slope / curvature if curvature > 0 else math.inf
    alpha = max(min(alpha, limit, line.longest), DEEPEST_LENGTH_CUT * best.alpha)
    change = alpha - best.alpha
    return alpha, -change * (slope + curvature * change)


def _neighbours(line: Line, best: Trial) -> tuple[Trial | None, Trial | None]:
    """The next shorter and the next longer trial."""
    below = above = None
    for trial in line.trials:
        if (below.alpha if below else 0.0) < trial.alpha < best.alpha:
            below = trial
        elif best.alpha < trial.alpha < (above.alpha if above else math.inf):
            above = trial
    return below, above
