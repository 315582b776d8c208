"""Least squares along a linear motion, by Riccati's recursion in square roots:

    minimise  the sum of |stage (u, x, 1)|^2,  and |end (x, 1)|^2,
    where      next x = flow (u, x) + drift

A diffusive motion soon forgets most directions. Those are dropped, so that hundreds of states cost
little more than a few.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

_FEW_ROWS = 32
_BETWEEN_TRIMS = 8  # steps
_FORGOTTEN = 1e-4  # a singular value; states are in units, and residuals of order one


def best_law(
    flows: Float[np.ndarray, "steps n m+n"],
    stages: Sequence[np.ndarray],
    end: np.ndarray,
    drifts: Float[np.ndarray, "steps n"],
) -> Float[np.ndarray, "steps m n+1"]:
    """The best `u` on each step, as a function of `(x, 1)`. Each stage must weigh every control."""
    steps, size, width = flows.shape
    controls, to_go = width - size, end
    laws = np.empty((steps, controls, size + 1))
    for k in reversed(range(steps)):
        later = np.column_stack([to_go[:, :-1] @ flows[k], to_go @ np.r_[drifts[k], 1]])
        rows = np.vstack([stages[k], later])
        factor = np.asarray(np.linalg.qr(rows, mode="r"))
        own, to_go = factor[:controls], factor[controls:, controls:]
        laws[k] = -np.linalg.solve(own[:, :controls], own[:, controls:])
        is_due = len(to_go) > _FEW_ROWS and (steps - k) % _BETWEEN_TRIMS == 1
        if is_due and np.isfinite(to_go).all():
            directions, sizes, _ = np.linalg.svd(to_go[:, :-1], full_matrices=False)
            to_go = directions[:, sizes > _FORGOTTEN].T @ to_go
    return laws
