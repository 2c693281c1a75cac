"""Schittkowski's NLPQLP in pure Python, as a drop-in for SciPy's SLSQP.

>>> from scipy.optimize import minimize
>>> from scipy_nlpqlp import nlpqlp
>>> minimize(lambda x: (x[0] - 3) ** 2, [0.0], method=nlpqlp, bounds=[(0, 2)]).x
array([2.])
"""

from ._codes import EvaluationError, IFail
from ._fsqp import fsqp
from ._nlpqlp import nlpqlp
from ._solver import Solver

__all__ = ["EvaluationError", "IFail", "Solver", "fsqp", "nlpqlp"]
__version__ = "0.1.0"
