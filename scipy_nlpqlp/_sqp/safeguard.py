"""How the loop lets safeguards step in. The safeguards themselves are in `_safeguards`.

At certain moments the loop goes through an ordered list of safeguards. Each is shown the
`Situation`. If its trigger holds, it may ask the model for values, and returns the `Change` that it
wants. Only the loop makes that change. No safeguard can make a run succeed: it can only make a
`Proposal`, which the loop hands to its `Judge`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple, Protocol

from .._base.arrays import Matrix, Vector
from .._base.codes import Certificate, IFail
from .._base.requests import Asking
from .._derivatives.points import Point
from .iterate import Iterate
from .line import Line, Move
from .step import Step


class Situation(NamedTuple):
    iterate: Iterate
    step: Step | None  # the last search direction, from this iterate or from an earlier one
    multipliers: Vector
    ifail: IFail | None  # the code with which the run is about to end, if it is


class Diagonal(NamedTuple):
    """The matrix  multiple * unit / x_scale^2,  or without scaling  multiple * identity."""

    unit: float
    multiple: Vector | float = 1.0


class Cuts(NamedTuple):
    """Gradients from around a kink. ``shares`` has a line for each point and a column for each row.

    A column that is not 0 adds up to 1, and combines that row's gradients.
    """

    points: list[Point]
    shares: Matrix


class Proposal(NamedTuple):
    """That the present iterate is a solution. A run that ``has_stalled`` can go no further."""

    has_stalled: bool = False
    cuts: Cuts | None = None


@dataclass(frozen=True, slots=True)
class Change:
    """What a safeguard wants. The loop carries out the fields in this order.

    Unless the change ``resumes`` the iteration or names a code to ``stop`` with, the loop then goes
    on to the next safeguard.
    """

    remeasured: Iterate | None = None  # the same point and derivatives, with new error estimates
    iterate: Iterate | None = None  # to go on from: another point, or this one with new derivatives
    move: Move | None = None  # to take as if the search had accepted it
    best: Iterate | None = None  # to be the answer, should the run fail
    starts_afresh: bool = False  # forget B, the multipliers and the objective's scale
    hessian: Diagonal | None = None  # to put in the place of B
    resets_relaxation: bool = False
    resets_merit: bool = False
    proposal: Proposal | None = None
    resumes: bool = False
    stop: IFail | None = None
    certificate: Certificate | None = None  # only from the judge

    @property
    def is_final(self) -> bool:
        return self.resumes or self.stop is not None or self.certificate is not None


class Safeguard(Protocol):
    def is_triggered(self, situation: Situation) -> bool: ...

    def respond(self, situation: Situation) -> Change | Asking[Change | None]:
        """The change. A safeguard that needs the model is a generator, and may find no change."""


class Judge(Protocol):
    def examine(self, situation: Situation, proposal: Proposal) -> Asking[Change | None]:
        """A certificate, or a way to go on. None if there is neither."""


class Monitor(Protocol):
    """Watches the iterations, so that the safeguards can tell progress from a stall."""

    def is_stalled(self, iterate: Iterate, step: Step) -> bool:
        """Whether so many steps have gained nothing that another search is not worth making."""

    def note_search(self, line: Line) -> None: ...

    def note_move(self, old: Iterate, move: Move, new: Iterate) -> None: ...

    def note_failure(self) -> None: ...

    def note_jump(self, iterate: Iterate) -> None: ...

    def note_gain(self) -> None: ...


class Need(Enum):
    """Why a run asks for the restoration phase."""

    SUSPICION = auto()  # Its steps look like those near a conflict.
    STAGNATION = auto()  # Many relaxed steps have come no closer to feasibility.
    RUNAWAY = auto()  # It has gone far from its least violation, and is far more violated.
    FAILURE = auto()  # It cannot go on from where it is.


class NoHandover:
    """Says whether the run needs the restoration phase, and why. This one never does."""

    need = Need.FAILURE

    def is_triggered(self, situation: Situation) -> bool:
        return False

    def respond(self, situation: Situation) -> Change:
        return Change(stop=IFail.INFEASIBLE)

    def note_restored(self) -> None:
        """Take note that the run goes on from where a restoration has ended."""

    def close(self) -> None:
        """Take note that a restoration has not helped."""

    def reset(self) -> None:
        """Take note that the run starts afresh."""


@dataclass
class Safeguards:
    """The safeguards for each moment, in the order in which they are asked.

    In most runs no iteration fails, so the ``remedies`` are made only when they are wanted.
    """

    monitor: Monitor | None = None
    handover: NoHandover = field(default_factory=NoHandover)
    at_start: list[Safeguard] = field(default_factory=list)
    after_move: list[Safeguard] = field(default_factory=list)
    before_proposal: list[Safeguard] = field(default_factory=list)
    on_stuck: list[Safeguard] = field(default_factory=list)  # before a restoration
    at_iteration_limit: list[Safeguard] = field(default_factory=list)
    remedies: Callable[[], list[Safeguard]] = list
    # When none of the remedies has let the run go on.
    before_giving_up: list[Safeguard] = field(default_factory=list)

    @cached_property
    def on_failure(self) -> list[Safeguard]:
        """When an iteration has failed. The list ends at the first remedy, or the first verdict."""
        return self.remedies()
