"""A bound on the solutions of an interval system `A x = b` whose diagonal dominates.

With `d` the least magnitudes on the diagonal and `N` the greatest off it, every `z > 0` with
`d z > N z + |b|` bounds `|x|`. It also shows that each matrix in `A` is regular (Neumaier, 1990).
"""

import functools

import numpy as np
from jaxtyping import Float

from .allowances import SLACK, TINY
from .interval import Interval, point

_ROOM = 1e-6  # relative, of each row, so that the test survives rounding
_ITERATIONS = 24


def largest_solution(
    matrix: Interval, right: Interval, inverse: Float[np.ndarray, "n n systems"]
) -> Float[np.ndarray, "n systems"]:
    """Infinite where nothing is shown. It is tried as it is, and times an approximate `inverse`."""
    found = _by_dominance(matrix, right)
    if len(inverse) == 1:
        return found
    columns = Interval(*(field[:, None] for field in right))
    lifted = Interval(*(field[:, 0] for field in _times(inverse, columns)))
    return np.minimum(found, _by_dominance(_times(inverse, matrix), lifted))


def _times(known: np.ndarray, other: Interval) -> Interval:
    terms = (
        point(np, known[:, k, None]) * Interval(*(field[k] for field in other))
        for k in range(len(known))
    )
    return functools.reduce(Interval.__add__, terms)


def _by_dominance(matrix: Interval, right: Interval) -> np.ndarray:
    own = np.arange(len(right.lower))
    diagonal = np.maximum(matrix.lower, -matrix.upper)[own, own].clip(0)
    others, wanted = matrix.magnitude(np), right.magnitude(np) + 1e20 * TINY
    others[own, own], bound = 0, np.zeros(wanted.shape)
    for count in range(_ITERATIONS if len(own) > 1 else 1):
        # Slack grows, so that even a slow iteration ends above its limit.
        room = _ROOM if count < _ITERATIONS // 2 else 0.1
        last, bound = bound, ((others * bound).sum(axis=1) + wanted) * (1 + room) / diagonal
        if not np.any(bound > (1 + _ROOM / 4) * last):
            break
    holds = diagonal * bound > ((others * bound).sum(axis=1) + wanted) * (1 + SLACK) + TINY
    is_defined = ~(matrix.undefined.any(axis=(0, 1)) | right.undefined.any(axis=0))
    return np.where(holds.all(axis=0) & is_defined, bound, np.inf)
