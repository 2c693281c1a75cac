"""Strictly convex quadratic programs on plain arrays."""

from .program import Program, QPError, Solution
from .solve import solve_qp

__all__ = ["Program", "QPError", "Solution", "solve_qp"]
