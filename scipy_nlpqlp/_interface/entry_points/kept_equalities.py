"""The method of a call in which only equalities have ``keep_feasible``."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult
from scipy.sparse import csr_array, vstack

from ..._base.requests import Problem
from ..._base.settings import Settings
from ..._evaluation.model.functions import Function
from ..._evaluation.model.layout import Layout
from ..._evaluation.model.variables import Variables
from ..._methods.kept_equalities import LinearEqualities, RunByPath
from ..._sqp.conclusion import Algorithm, Conclusion
from .method import Method


class KeptEqualitiesMethod(Method):
    """The ``plain`` method on the sparse path, and the ``feasible`` one on the dense path."""

    keeps_feasible = True

    def __init__(
        self, plain: Method, feasible: Method, functions: Sequence[Function], variables: Variables
    ) -> None:
        self.caller, self.defaults = plain.caller, feasible.defaults
        self.own_hessian = plain.own_hessian
        self._plain, self._feasible, self._chosen = plain, feasible, plain
        self._linear = [function for function in functions if function.matrix is not None]
        self._variables = variables

    def begin(self, problem: Problem, settings: Settings, given: Mapping[str, Any]) -> Algorithm:
        kept = self._on_linear_equalities(problem)

        def begin_on(is_sparse: bool) -> Algorithm:
            self._chosen = self._plain if is_sparse else self._feasible
            return self._chosen.begin(kept if is_sparse else problem, settings, given)

        return RunByPath(kept.start, begin_on)

    def amend(self, result: OptimizeResult, conclusion: Conclusion, layout: Layout) -> None:
        self._chosen.amend(result, conclusion, layout)

    def _on_linear_equalities(self, problem: Problem) -> Problem:
        if not self._linear:
            return problem
        layout = Layout(
            [Function("fun", None), *self._linear], [0, *(f.matrix.shape[0] for f in self._linear)]
        )
        whole = vstack([csr_array(function.matrix) for function in self._linear], format="csr")
        fixed = self._variables.expand(np.zeros(problem.start.size))
        matrix = layout.sparse_jacobian(whole)[: layout.n_eq][:, self._variables.free]
        targets = -layout.values((whole @ fixed)[None])[0, : layout.n_eq]
        nearest = LinearEqualities(matrix, targets, problem).nearest
        return replace(problem, start=nearest(problem.start[None])[0], admissible=nearest)
