"""Schittkowski's NLPQLP in pure Python, as a drop-in for SciPy's SLSQP.

>>> from scipy.optimize import minimize
>>> from scipy_nlpqlp import nlpqlp
>>> minimize(lambda x: (x[0] - 3) ** 2, [0.0], method=nlpqlp, bounds=[(0, 2)]).x
array([2.])
"""

from ._check import check_derivatives
from ._codes import EvaluationError, IFail
from ._fit import fit
from ._fsqp import fsqp
from ._minimax import minimax
from ._nlpqlp import nlpqlp
from ._plot import plot_history
from ._replace import replace_slsqp
from ._solve_system import solve_system
from ._solver import Solver

__all__ = [
    "EvaluationError",
    "IFail",
    "Solver",
    "check_derivatives",
    "fit",
    "fsqp",
    "minimax",
    "nlpqlp",
    "plot_history",
    "replace_slsqp",
    "solve_system",
]
__version__ = "0.1.0"
