"""The NLPQLP loop on constraints alone, with the objective 0 (Schittkowski, "iSIGHT/NLPQL", 3.2).

The subproblem then gives the shortest Newton step, or a damped Gauss-Newton step on the violations
if there is none.
"""

from .._sqp.accuracy import Accuracy
from .._sqp.loop import Run
from .._sqp.recovery import Recovery
from .._sqp.requests import Asking
from .._sqp.state import State
from .._sqp.subproblem import Step


class _FlatAccuracy(Accuracy):
    flat_objective = True


class SystemRun(Run):
    def _new_accuracy(self) -> Accuracy:
        return _FlatAccuracy(self.sampler.groups, self.sampler.rows)

    def _has_doubts(self, state: State, step: Step, recovery: Recovery) -> Asking[bool]:
        """The values alone prove a solution, whatever the derivatives were worth."""
        yield from ()
        return False
