"""How far `y' = A y + w` can get from 0, without a single step in time:

    |y_i| <= exp(rate T) sqrt(Q_ii),   if  A Q + Q A' - 2 rate Q + diag(pushes**2) <= 0 <= Q

for all times up to `T`, and every `w` whose `sum((w / pushes)**2)` integrates to at most 1. It
follows from Cauchy and Schwarz, as `exp(-2 rate s) p' Q p` falls along every costate `p`.
"""

import math

import numpy as np
from jaxtyping import Float

from .chebyshev import EPSILON
from .taylor import SLACK

Matrix = Float[np.ndarray, "n n"]

_FLOORS = (0.0, 1e-2, 1.0, 1.0, 1.0)  # of the last `Q`: pushes that make both inequalities strict
_LEAST_PUSH = 1e-100
_DECAYED = 64.0  # times the horizon


def furthest(matrix: Matrix, radius: Matrix, pushes: np.ndarray, horizon: float) -> np.ndarray:
    """For every `A` within `radius` of `matrix`. It is infinite if no such `Q` is found."""
    size, wanted = len(matrix), np.maximum(pushes, _LEAST_PUSH) ** 2 * (1 + SLACK)
    if np.isfinite(matrix + radius).all() and np.isfinite(wanted).all():
        modes = np.linalg.eigvals(matrix)
        rate = max(float(modes.real.max()), 0) + 1 / horizon
        step, shape = 0.25 / (abs(modes).max() + rate), np.zeros((size, size))
        with np.errstate(all="ignore"):
            for floor in _FLOORS:
                weights = 2 * wanted + floor / horizon * np.diag(shape)
                shape = _lyapunov(matrix - rate * np.eye(size), weights, step, horizon)
                if holds(matrix, radius, rate, shape, wanted):
                    return np.exp(rate * horizon) * np.sqrt(np.diag(shape)) * (1 + 1e-9)
    return np.full(size, np.inf)


def holds(matrix: Matrix, radius: Matrix, rate: float, shape: Matrix, weights: np.ndarray) -> bool:
    half = rate * shape - matrix @ shape
    rounding = (np.count_nonzero(matrix, axis=1)[:, None] + 8) * EPSILON
    error = (radius + rounding * abs(matrix)) @ abs(shape) + 8 * EPSILON * rate * abs(shape)
    error = error + error.T + np.diag(8 * EPSILON * weights)
    is_falling = is_positive(half + half.T - np.diag(weights), error)
    return is_falling and rate >= 0 and is_positive(shape, 0 * shape)


def is_positive(matrix: Matrix, error: Matrix) -> bool:
    """Whether every symmetric matrix within `error` surely is positive semidefinite.

    Cholesky's method shows that, after a shift that covers its own rounding (Rump, 2006).
    """
    diagonal, size = np.diag(matrix), len(matrix)
    if not (np.array_equal(matrix, matrix.T) and np.all((diagonal > 1e-280) & (diagonal < 1e280))):
        return False
    scale = np.ldexp(1.0, -(np.frexp(diagonal)[1] // 2))  # powers of two scale exactly
    scaled, doubt = (scale[:, None] * array * scale for array in (matrix, error))
    shift = 2 * doubt.sum(axis=1).max() + 4 * (size + 2) * EPSILON * np.trace(scaled) + 1e-18
    try:
        return bool(np.isfinite(np.linalg.cholesky(scaled - shift * np.eye(size))).all())
    except np.linalg.LinAlgError:
        return False


def _lyapunov(stable: Matrix, weights: np.ndarray, step: float, horizon: float) -> Matrix:
    """Smith's iteration. It consists of products, so the units of the states do not matter."""
    inverse = np.linalg.inv(np.eye(len(stable)) - step * stable)
    change, shape = 2 * step * inverse @ stable, 2 * step * (inverse * weights) @ inverse.T
    for _ in range(math.ceil(math.log2(_DECAYED * horizon / step))):
        carry = np.eye(len(stable)) + change
        shape, change = shape + carry @ shape @ carry.T, 2 * change + change @ change
    return (shape + shape.T) / 2
