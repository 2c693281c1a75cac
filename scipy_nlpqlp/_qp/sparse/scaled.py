"""A sparse program in scaled variables, written as one complementarity problem.

With v = (z, -y) for the step z and the multipliers y, the *residuals*

    w = [H A'; A -E] v + (g, c)

are the multipliers of the bounds, and then the values of the rows. A *working set* pins some
entries of v: a variable at an active bound, and the multiplier of an inactive row at 0. The
residuals of all other entries are 0.

E is diagonal, and holds the *compliance* of each row. A row with a compliance e is not a constraint
but a penalty: its violation t costs t^2 / 2e. That serves for elastic constraints, and for a term
of low rank in H, whose vectors are appended as rows with e = 1 or -1.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from ..._base.arrays import OUT_OF_REACH, TINY, Mask, Vector, all_finite, clipped, largest
from ..._base.low_rank import LowRankUpdate
from ..._base.tall import as_sparse
from ..program import Program
from .structure import Structure

# So many passes of Ruiz's method, "A scaling algorithm to equilibrate both rows and columns norms
# in matrices", follow the scales of the program. Without pivoting, the factors depend on them.
EQUILIBRATION_PASSES = 3
# One pass changes no scale by more than the root of this, so a faint column keeps a moderate one.
LEAST_NORM = 1e-4
# Rows with a larger tolerance than this are inexact.
INEXACT_ROW_TOLERANCE = 1e-10


class WorkingSet(NamedTuple):
    rows: Mask
    at_lower: Mask
    at_upper: Mask

    def changes_from(self, other: "WorkingSet") -> int:
        return sum(int(np.count_nonzero(mine != its)) for mine, its in zip(self, other))


@dataclass(slots=True)
class ScaledProgram:
    """The first ``n`` entries of each long vector belong to variables, and the others to rows."""

    structure: Structure
    n: int
    entries: Vector  # off the diagonal
    diagonal: Vector
    linear: Vector  # (g, c)
    lower: Vector
    upper: Vector
    is_inequality: Mask  # of the rows
    tolerance: Vector  # of the rows, relative to the length of the step
    scale: Vector  # the step is scale * z, and the multipliers are unit * scale * y
    unit: float  # of the objective
    lengths: Vector  # the scaled length of a move of each z by 1
    row_sizes: Vector  # the scale of each row
    least_shift: float
    radius: float
    off_diagonal: Any = field(init=False)  # the matrix of the entries
    is_rough: bool = field(init=False)  # whether any row is inexact
    leeway: Vector = field(init=False)  # a factor on the residual that each row may keep

    def __post_init__(self) -> None:
        self.off_diagonal = self.structure.symmetric(self.entries)
        self.is_rough = largest(self.tolerance) > INEXACT_ROW_TOLERANCE
        # A row that is known to few digits must not look independent of those that imply it.
        self.leeway = np.maximum(self.tolerance / INEXACT_ROW_TOLERANCE, 1.0)

    def is_defined(self) -> bool:
        return all(map(all_finite, (self.entries, self.diagonal, self.linear)))

    def equalities(self) -> WorkingSet:
        none = np.zeros(self.n, bool)
        return WorkingSet(~self.is_inequality, none, none)

    def active_bounds(self, members: WorkingSet) -> Vector:
        """For each variable, the bound that it is pinned at, or 0."""
        return np.where(members.at_lower, self.lower, np.where(members.at_upper, self.upper, 0.0))

    def length(self, v: Vector) -> float:
        """The scaled length of the step in v, as far as the bounds let it go."""
        z = clipped(v[: self.n], self.lower, self.upper)
        return largest(np.abs(z) * self.lengths)


def scale_program(program: Program, compliance: Vector, known: Structure | None) -> ScaledProgram:
    """A ``known`` structure is used again if the program has its pattern."""
    is_inequality = np.arange(compliance.size) >= program.n_eq
    if isinstance(program.hessian, LowRankUpdate):
        compliance = np.append(compliance, program.hessian.signs)
        is_inequality = np.pad(is_inequality, (0, program.hessian.signs.size))
        program = _with_rank_as_rows(program)
    matrices, n = (program.hessian, as_sparse(program.rows)), program.x_scale.size
    structure = known if known is not None and known.fits(*matrices) else Structure(*matrices)
    entries, diagonal = structure.entries(*matrices)
    diagonal[n:] = -compliance
    of_rows = 1.0 / np.where(program.row_scale > TINY, program.row_scale, 1.0)
    scale = np.concatenate((program.x_scale, of_rows))
    _rescale(structure, entries, diagonal, scale)
    of_objective = entries[structure.of_hessian], diagonal[:n], program.gradient * program.x_scale
    unit = max(program.least_curvature, *(largest(np.abs(own)) for own in of_objective)) or 1.0
    entries[structure.of_hessian] /= unit
    diagonal[:n] /= unit
    diagonal[n:] *= unit
    factors = _equilibrate(structure, entries, diagonal)
    _rescale(structure, entries, diagonal, factors)
    scale *= factors
    linear = np.concatenate((program.gradient / unit, program.values)) * scale
    np.minimum(linear[n:], OUT_OF_REACH, out=linear[n:], where=is_inequality)
    return ScaledProgram(
        structure,
        n,
        entries,
        diagonal,
        linear,
        program.lower / scale[:n],
        program.upper / scale[:n],
        is_inequality,
        program.tolerance,
        scale,
        unit,
        factors[:n],
        factors[n:],
        program.least_curvature / unit,
        program.radius,
    )


def _with_rank_as_rows(program: Program) -> Program:
    vectors, zeros = program.hessian.vectors, np.zeros(program.hessian.signs.size)
    return replace(
        program,
        hessian=program.hessian.base,
        rows=vstack((as_sparse(program.rows), csr_array(vectors)), format="csr"),
        values=np.append(program.values, zeros),
        row_scale=np.append(program.row_scale, np.abs(vectors).dot(program.x_scale)),
        tolerance=np.append(program.tolerance, zeros),
    )


def _rescale(structure: Structure, entries: Vector, diagonal: Vector, factors: Vector) -> None:
    entries *= factors[structure.row] * factors[structure.column]
    diagonal *= factors * factors


def _equilibrate(structure: Structure, entries: Vector, diagonal: Vector) -> Vector:
    """Factors on the rows and the columns that bring the length of each near 1."""
    squares, matrix = np.ones(structure.size), structure.symmetric(entries**2)
    diagonal = diagonal**2
    for _ in range(EQUILIBRATION_PASSES):
        norms = np.sqrt(squares * (matrix @ squares + diagonal * squares))
        squares /= np.where(norms > 0, np.maximum(norms, LEAST_NORM), 1.0)
    return np.sqrt(squares)
