"""The convex functions h that make one objective h(r(x)) of several smooth terms r_i(x)."""

from typing import Protocol

import numpy as np

from .arrays import Matrix, Vector

# The weights of the 1-norm come from an interior method, and only approach 1 and -1.
NEARLY_ONE = 1.0 - 1e-3


class ObjectiveForm(Protocol):
    """The function h. A plain smooth objective has no form."""

    def value(self, terms: Vector) -> float:
        """h(r)."""

    def weights(self, terms: Vector) -> Vector:
        """The gradient of h, or one of its subgradients at a kink."""

    def error(self, terms: Vector, weights: Vector, errors: Vector) -> float:
        """The error of h(r), if the terms have these independent errors."""

    def ties(self, rows: Matrix, weights: Vector) -> Matrix:
        """The combinations of the terms that are 0 on the kink which these weights belong to.

        ``rows`` has the terms' values, or their gradients.
        """


class SumOfSquares:
    def value(self, terms: Vector) -> float:
        return float(terms.dot(terms))

    def weights(self, terms: Vector) -> Vector:
        return 2.0 * terms

    def error(self, terms: Vector, weights: Vector, errors: Vector) -> float:
        return float(np.linalg.norm(weights * errors) + errors.dot(errors))

    def ties(self, rows: Matrix, weights: Vector) -> Matrix:
        return rows[:0]


class SumOfMagnitudes:
    def value(self, terms: Vector) -> float:
        return float(np.abs(terms).sum())

    def weights(self, terms: Vector) -> Vector:
        signs: Vector = np.sign(terms)
        return signs

    def error(self, terms: Vector, weights: Vector, errors: Vector) -> float:
        # Where a term is 0, an error of either sign raises the sum, so those errors cannot cancel.
        return float(np.linalg.norm(errors) + errors[np.abs(terms) <= errors].sum())

    def ties(self, rows: Matrix, weights: Vector) -> Matrix:
        return rows[np.abs(weights) < NEARLY_ONE]


class Largest:
    def value(self, terms: Vector) -> float:
        return float(terms.max()) + 0.0  # The sum turns -0.0 into 0.0.

    def weights(self, terms: Vector) -> Vector:
        weights = np.zeros(terms.size)
        weights[terms.argmax()] = 1.0
        return weights

    def error(self, terms: Vector, weights: Vector, errors: Vector) -> float:
        return max(float(weights.dot(errors)), float(errors[terms.argmax()]))

    def ties(self, rows: Matrix, weights: Vector) -> Matrix:
        meeting = rows[weights > 0]
        differences: Matrix = meeting[1:] - meeting[:1]
        return differences
