"""Strictly convex quadratic programs on plain arrays."""

from .dual import solve_qp
from .program import Program, QPError, Solution

__all__ = ["Program", "QPError", "Solution", "solve_qp"]
