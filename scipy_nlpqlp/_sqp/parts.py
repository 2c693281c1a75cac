"""The parts that the loop is handed, and what it asks of each. `_methods` chooses them.

Each part owns its state. The loop tells it what has happened, and never writes into it.
"""

from dataclasses import dataclass, field
from typing import Protocol

from .._base.arrays import Matrix, Vector
from .._base.requests import Asking
from .._qp import Program
from .iterate import Iterate
from .line import Line, Move
from .merit import MeritFunction
from .safeguard import Judge, Safeguards
from .step import Step
from .subproblem import SecondOrder
from .termination import TerminationCriteria


class HessianModel(Protocol):
    """A positive definite matrix B that stands for the Hessian of the Lagrangian.

    A diagonal B is given by the ``roots`` of its inverse: its entries are 1 / roots^2.
    """

    @property
    def factor(self) -> Matrix:
        """A matrix with  inverse(B) = factor factor',  which the subproblem takes."""

    def matrix(self) -> Matrix:
        """B itself."""

    def start(self, roots: Vector, given: Matrix | None) -> None:
        """Begin a run with the user's matrix, or else with a diagonal one."""

    def reset(self, roots: Vector) -> None:
        """Forget what has been learnt, and go on with a diagonal matrix."""

    def evaluate(self, iterate: Iterate, multipliers: Vector) -> Asking[SecondOrder | None] | None:
        """Bring B up to date for the subproblem at this iterate.

        A model that asks for second derivatives is a generator, and may give them in place of B.
        """

    def update(self, move: Move, new: Iterate) -> None:
        """Learn from the move that has led to the new iterate."""

    def skip_update(self) -> None:
        """Take note that the iterate or its derivatives have changed in a way not to learn from."""


class DirectionFinder(Protocol):
    """Solves the subproblem, and relaxes its constraints if it must."""

    @property
    def subproblems_solved(self) -> int: ...

    def compute(self, program: Program, iterate: Iterate, unit: float) -> Step:
        """The search direction. ``unit`` is the change of f over a step of scaled length 1."""

    def note_move(self, move: Move) -> None:
        """Take note of how far the last step was followed."""

    def reset(self) -> None:
        """Drop the penalty that earlier iterations have built up."""


class Search(Protocol):
    """Finds the next point along a search direction. Both methods may raise IterationFailed."""

    def prepare(self, iterate: Iterate, step: Step) -> Line:
        """The merit function along the step."""

    def run(self, line: Line) -> Asking[Move]:
        """Make trials on that line until one is accepted."""


@dataclass(slots=True)
class Parts:
    """Without ``safeguards`` the loop is the textbook method."""

    hessian: HessianModel
    direction: DirectionFinder
    merit: MeritFunction
    search: Search
    termination: TerminationCriteria
    judge: Judge
    safeguards: Safeguards = field(default_factory=Safeguards)
