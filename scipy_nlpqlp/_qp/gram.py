"""The inner products of the normals, by which a set of them is solved for with Cholesky's method.

With the notation of ``active``, the multipliers on a set solve  N'N u = N'c - b.  That takes a
fraction of the work of orthogonal factors, and another set needs no new pass over the normals. It
squares their condition, so it serves only where they are clearly independent.

The equalities are always active, and are eliminated once. With their normals E and the normals P of
the inequalities that have been met so far, one to a row,

    E E' = R'R,    W = inverse(R') E P',    S = P P' - W'W.

The slacks of those inequalities are then  S u + q,  where q holds them for u = 0.
"""

import numpy as np
from scipy.linalg.blas import dtrsv

from .._base.arrays import TINY, Indices, Mask, Matrix, Vector
from .._base.dense import cholesky, inner_products, solve_transposed, times, upper_products
from .active import ActiveSet

# The diagonal grows by this share, so that dependent normals have a factor too. If their
# constraints contradict each other, the multipliers are huge, and their signs say which must go.
GRAM_REGULARISATION = 1e-14
# Where rounding outweighs that, it grows by this share.
SAFE_REGULARISATION = 1e-12
# Inner products cannot tell a smaller share of a normal outside the span of the others from none.
LEAST_GRAM_INDEPENDENCE = 2e-6
# No more inequalities than this for each variable are taken on, lest S grow to m by m.
MOST_KNOWN = 3


class Gram:
    """``equalities`` are those that are independent, and ``known`` are the inequalities of P.

    ``products`` is the upper triangle of S, and ``slacks`` is q. LinAlgError says that the program
    is beyond this method.
    """

    def __init__(self, active: ActiveSet) -> None:
        self._active, self._least = active, active.independence(LEAST_GRAM_INDEPENDENCE) ** 2
        self.known: Indices = np.zeros(0, np.intp)
        self._places = np.full(active.values.size, -1)
        self.products: Matrix = np.zeros((0, 0))
        self.slacks: Vector = np.zeros(0)
        self._squares, self._normals = self.slacks, np.zeros((0, active.n))
        self._eliminate(np.arange(active.program.n_eq))
        self._coupling = np.zeros((0, self.equalities.size))  # W'
        missed = active.values[self.equalities] - times(self._fixed, active.cost)
        self._offset = -_solve(self._root, missed, transposed=True)

    def _eliminate(self, equalities: Indices) -> None:
        self.equalities = equalities
        if not equalities.size:
            self._fixed, self._root = np.zeros((0, self._active.n)), np.zeros((0, 0))
            return
        self._fixed = self._active.normals(equalities)
        products = upper_products(self._fixed)
        squares = _regularise(products)
        self._root = _cholesky(products, squares)
        keep = self._are_independent(self._root.diagonal() ** 2, squares)
        if np.count_nonzero(keep) < keep.size:
            self.equalities, self._fixed = equalities[keep], self._fixed[keep]
            self._root = _cholesky(products[keep][:, keep], squares[keep])

    def places(self, inequalities: Indices) -> Indices:
        """Where these are among the known ones. Any that are new are appended."""
        if (new := inequalities[self._places.take(inequalities) < 0]).size:
            if self.known.size + new.size > MOST_KNOWN * self._active.n:
                raise np.linalg.LinAlgError
            self._places[new] = np.arange(self.known.size, self.known.size + new.size)
            self._learn(new)
        return self._places.take(inequalities)

    def _learn(self, inequalities: Indices) -> None:
        active, old = self._active, self.known.size
        normals = active.normals(inequalities)
        corner = upper_products(normals)
        self._squares = np.concatenate((self._squares, _regularise(corner)))
        slacks = active.values[inequalities] - times(normals, active.cost)
        border = inner_products(self._normals, normals) if old else None
        coupling = np.zeros((inequalities.size, 0))
        if self.equalities.size:
            coupling = solve_transposed(self._root, inner_products(self._fixed, normals)).T
            corner -= upper_products(coupling)
            slacks += times(coupling, self._offset)
            if border is not None:
                border -= inner_products(self._coupling, coupling)
        self.known = np.concatenate((self.known, inequalities))
        self.slacks = np.concatenate((self.slacks, slacks))
        if not old:
            self.products, self._normals, self._coupling = corner, normals, coupling
            return
        products = np.zeros((self.known.size,) * 2, order="F")
        products[:old, :old], products[:old, old:] = self.products, border
        products[old:, old:], self.products = corner, products
        self._normals = np.concatenate((self._normals, normals))
        self._coupling = np.concatenate((self._coupling, coupling))

    def choose(self, chosen: Indices) -> Vector:
        """Factorise the known inequalities in these ascending places, and give all multipliers."""
        self.chosen = chosen
        products = self.products
        if chosen.size < self.known.size:
            products = products.T.take(chosen, 0).take(chosen, 1).T
        self._factor = _cholesky(products, self._squares.take(chosen))
        return self._multipliers(self.slacks)

    def _multipliers(self, slacks: Vector) -> Vector:
        multipliers = np.zeros(self.known.size)
        if self.chosen.size:
            halfway = _solve(self._factor, slacks.take(self.chosen), transposed=True)
            multipliers[self.chosen] = -_solve(self._factor, halfway)
        return multipliers

    def independent(self) -> Mask:
        """For each of the chosen, whether it is clearly outside the span of those before it."""
        return self._are_independent(self._factor.diagonal() ** 2, self._squares.take(self.chosen))

    def would_be_independent(self, places: Indices) -> Mask:
        """For each of these, whether it is clearly outside the span of the chosen."""
        outside, chosen = self.products.diagonal()[places], self.chosen
        if chosen.size and places.size:
            across = self.products[np.ix_(chosen, places)] + self.products[np.ix_(places, chosen)].T
            outside = outside - (solve_transposed(self._factor, across) ** 2).sum(axis=0)
        return self._are_independent(outside, self._squares[places])

    def _are_independent(self, outside: Vector, squares: Vector) -> Mask:
        """By the squares of their distances from the span of the others, and of their lengths."""
        independent: Mask = outside > self._least * squares + 2.0 * TINY
        return independent

    def minimiser(self, multipliers: Vector) -> tuple[Vector, Vector]:
        """z and the multipliers of the equalities, for those of the known inequalities."""
        move, of_equalities = self._move(self._offset, multipliers)
        return move - self._active.cost, of_equalities

    def correction(self, slack: Vector) -> tuple[Vector, Vector, Vector]:
        """The changes of z and of both kinds of multipliers that remove the members' ``slack``."""
        offset = -_solve(self._root, slack.take(self.equalities), transposed=True)
        multipliers = self._multipliers(slack.take(self.known) + times(self._coupling, offset))
        return *self._move(offset, multipliers), multipliers

    def _move(self, offset: Vector, multipliers: Vector) -> tuple[Vector, Vector]:
        if not self.equalities.size:
            return times(self._normals, multipliers, True), offset
        of_equalities = _solve(self._root, offset - times(self._coupling, multipliers, True))
        move = times(self._fixed, of_equalities, True) + times(self._normals, multipliers, True)
        return move, of_equalities


def _regularise(products: Matrix) -> Vector:
    """Raise the diagonal in place, and return what it was."""
    squares = products.diagonal().copy()
    products.T.ravel()[:: len(squares) + 1] += GRAM_REGULARISATION * squares + TINY
    return squares


def _cholesky(products: Matrix, squares: Vector) -> Matrix:
    """R from the upper triangle. Raises LinAlgError if rounding has made the matrix indefinite."""
    if not products.size:
        return products
    root = cholesky(products)
    if root is None:
        root = cholesky(products + np.diag(SAFE_REGULARISATION * squares))
    if root is None:
        raise np.linalg.LinAlgError
    return root


def _solve(root: Matrix, vector: Vector, transposed: bool = False) -> Vector:
    return dtrsv(root, vector, 1, 0, 0, transposed) if vector.size else vector
