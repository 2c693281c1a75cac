"""Problems of any size with exact derivatives, as the arguments of ``minimize``."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds

Call = dict[str, Any]

# Example: the ceiling of the state, the limits of the control, and the control's price.
ELLIPTIC = {
    1: (0.185, (1.5, 4.5), 1e-3),
    2: (0.185, (1.5, 4.5), 0.0),
    3: (0.11, (-5.0, 5.0), 1e-3),
    4: (0.371, (-8.0, 9.0), 1e-3),
    5: (0.371, (-8.0, 9.0), 0.0),
}


def five_point_star(side: int, cooled: bool) -> np.ndarray:
    """-h^2 Laplace(y) at side by side inner nodes, with y = 0 on the border.

    If ``cooled``, the border's nodes follow as unknowns, with the equations h (dy/dn + y) = 0.
    """
    nodes = np.arange(side**2).reshape(side, side)
    pairs = [(nodes[1:], nodes[:-1]), (nodes[:, 1:], nodes[:, :-1])]
    diagonal = np.full(nodes.size, 4.0)
    if cooled:
        outermost = np.concatenate((nodes[[0, -1]], nodes.T[[0, -1]]), axis=None)
        pairs.append((outermost, nodes.size + np.arange(outermost.size)))
        diagonal = np.append(diagonal, np.full(outermost.size, 1 + 1 / (side + 1)))
    star = np.diag(diagonal)
    for one, other in pairs:
        star[one, other] = star[other, one] = -1.0
    return star


def elliptic(example: int, side: int = 19) -> Call:
    """Maurer and Mittelmann's control of -Laplace(y) + d(y) = u on the unit square.

    The state y is to follow a profile under a ceiling, and the variables are u and then y. At the
    default size these are EX1 to EX5 of Schittkowski's paper on noise.
    """
    ceiling, (least, most), price = ELLIPTIC[example]
    star, inner, area = five_point_star(side, cooled=example > 3), side**2, (side + 1.0) ** -2
    axis = np.linspace(0, 1, side + 2)[1:-1]
    is_cubic, border = example < 3, len(star) - inner
    arch, wave = 2 * axis * (1 - axis), np.sin(2 * np.pi * axis)
    profile = 1 - np.add.outer(arch, arch) if is_cubic else np.outer(wave, wave)
    target = np.pad(profile.ravel(), (inner, border))
    sizes = [inner, inner, border]
    weights = area * np.repeat([price, 1.0, 0.0], sizes)
    box = Bounds(
        np.repeat([least, -np.inf, -np.inf], sizes), np.repeat([most, ceiling, np.inf], sizes)
    )

    def balance(x: np.ndarray) -> np.ndarray:
        u, y = x[:inner], x[inner : 2 * inner]
        reaction = y**3 - y if is_cubic else -np.exp(y)
        return star @ x[inner:] + area * np.pad(reaction - u, (0, border))

    def balance_jacobian(x: np.ndarray) -> np.ndarray:
        y = x[inner : 2 * inner]
        slope = np.pad(3 * y**2 - 1 if is_cubic else -np.exp(y), (0, border))
        return np.hstack((-area * np.eye(len(star), inner), star + np.diag(area * slope)))

    return {
        "fun": lambda x: weights @ (x - target) ** 2 / 2,
        "jac": lambda x: weights * (x - target),
        "x0": np.maximum(box.lb, 0.0),
        "bounds": box,
        "constraints": [{"type": "eq", "fun": balance, "jac": balance_jacobian}],
    }


def portfolio(n: int) -> Call:
    """The least variance for a given return, long only, with a cap on each of ten sectors."""
    rng = np.random.default_rng(1)
    exposures, specific = rng.normal(0.3, 0.5, (n, 5)), rng.uniform(0.5, 2.0, n)
    returns = rng.uniform(0.0, 2.0, n)
    sectors = 1.0 * (np.arange(n) % 10 == np.arange(10)[:, None])
    # Less than equal shares of each sector's best asset yield, so it can be had at any size.
    demanded = 0.85 * (sectors * returns).max(axis=1).mean()
    rows, limits = np.vstack((returns, -sectors)), np.append(demanded, np.full(10, -0.12))
    return {
        "fun": lambda w: np.sum((w @ exposures) ** 2) + specific @ w**2,
        "jac": lambda w: 2 * (exposures @ (w @ exposures) + specific * w),
        "x0": np.full(n, 1 / n),
        "bounds": Bounds(0.0, 1.0),
        "constraints": [
            {"type": "eq", "fun": lambda w: w.sum() - 1, "jac": lambda w: np.ones(n)},
            {"type": "ineq", "fun": lambda w: rows @ w - limits, "jac": lambda w: rows},
        ],
    }


def uniform_fit(m: int) -> Call:
    """Fit a + b exp(c t) to sqrt(1 + 3 t) with the least largest error e, at m / 2 points."""
    t = np.tile(np.linspace(0.0, 1.0, m // 2), 2)
    sides, data = np.repeat([1.0, -1.0], m // 2), np.sqrt(1 + 3 * t)

    def room(x: np.ndarray) -> np.ndarray:
        a, b, c, error = x
        return error + sides * (a + b * np.exp(c * t) - data)

    def room_jacobian(x: np.ndarray) -> np.ndarray:
        decay = sides * np.exp(x[2] * t)
        return np.column_stack((sides, decay, x[1] * t * decay, np.ones(t.size)))

    return {
        "fun": lambda x: x[3],
        "jac": lambda x: np.array([0.0, 0.0, 0.0, 1.0]),
        "x0": np.array([2.0, -1.0, -1.0, 1.0]),
        "constraints": [{"type": "ineq", "fun": room, "jac": room_jacobian}],
    }


def polyline(m: int, n: int = 200, dense: bool = False) -> Call:
    """The lowest polyline of n knots whose cube lies above a wave at m points.

    Each constraint has two variables, and the Jacobian is a sparse matrix unless ``dense``.
    """
    t = np.linspace(0.0, 1.0, m, endpoint=False)
    left, share = np.divmod(t * (n - 1), 1.0)
    places = np.tile(np.arange(m), 2), np.r_[left, left + 1].astype(int)
    heights = sparse.csr_array((np.r_[1 - share, share], places), (m, n))
    wave = 2 + np.sin(20 * t)

    def room_jacobian(x: np.ndarray) -> Any:
        rows = sparse.diags_array(3 * (heights @ x) ** 2) @ heights
        return rows.toarray() if dense else rows

    room = {"type": "ineq", "fun": lambda x: (heights @ x) ** 3 - wave, "jac": room_jacobian}
    return {
        "fun": lambda x: x @ x / n,
        "jac": lambda x: 2 * x / n,
        "x0": np.full(n, 2.0),
        "constraints": [room],
    }
