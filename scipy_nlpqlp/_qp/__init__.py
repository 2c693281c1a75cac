"""Strictly convex quadratic programs on plain arrays."""

from .program import Program, QPError, Solution, with_variables
from .solve import solve_qp

__all__ = ["Program", "QPError", "Solution", "solve_qp", "with_variables"]
