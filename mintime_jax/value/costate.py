"""A value function from a relaxed path and its costate, for runs in which no good one was fitted.

    V(t, x) = arrival - t + costate(t) . (x - path(t))

It is accurate to first order near that path, and proves nothing.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float

from ..model.domain import Boxes
from ..model.model import Model
from .function import ValueFunction
from .level import Level, make_basis

_PIECES = 16
_LARGEST = 700  # basis functions; the fit costs their cube
_NEAR = 0.03  # of each state's unit: how far from the path the fit looks
_MARGIN = 0.25  # likewise, of the value function's box round the path
_RIDGE = 1e-8  # it keeps the functions that the path never meets at zero


class RelaxedPath(NamedTuple):
    times: Float[np.ndarray, " knots"]
    states: Float[np.ndarray, "knots 1+n"]  # the first is the clock, which stops at the arrival
    costates: Float[np.ndarray, "knots 1+n"]  # how much later it arrives, per unit of each state


def value_along(
    model: Model, path: RelaxedPath, arrival: float, unit: np.ndarray
) -> ValueFunction | None:
    """`None` if periodic states make even the smallest basis too large."""
    system, rng = model.system, np.random.default_rng(0)
    levels = (Level(1, 1, pieces) for pieces in range(_PIECES, 0, -1))
    if (level := next((level for level in levels if level.size(model) <= _LARGEST), None)) is None:
        return None
    xs, is_periodic = path.states[:, 1:], model.periods > 0
    ends = np.stack([xs.min(axis=0), xs.max(axis=0)]) + np.outer([-1, 1], _MARGIN * unit[1:])
    ends = np.where(
        is_periodic, [system.lower, system.upper], ends.clip(system.lower, system.upper)
    )
    box = Boxes(np.r_[0, ends[0]][None], np.r_[arrival, ends[1]][None])
    basis = make_basis(model, level, box, "chebyshev", None)
    shares = np.r_[0, rng.random(6 * basis.size)]
    offsets = _NEAR * unit[1:, None] * rng.uniform(-1, 1, (model.size, len(shares))) * (shares > 0)
    states, costates = (
        np.stack([np.interp(shares * path.states[-1, 0], path.times, row) for row in array.T[1:]])
        for array in (path.states, path.costates)
    )
    wanted = arrival * (1 - shares) + np.sum(costates * offsets, axis=0)
    points = np.vstack([arrival * shares, *system.wrap(np, list(states + offsets))])
    rows = basis.rows(points, points)[0]
    normal = rows @ rows.T + _RIDGE * len(shares) * np.eye(basis.size)
    coefficients = scipy.linalg.cho_solve(scipy.linalg.cho_factor(normal), rows @ wanted)
    # The splines sum to one, so this makes the value at the start the arrival itself.
    coefficients[basis.degrees() == 0] += arrival - coefficients @ rows[:, 0]
    return ValueFunction(basis, coefficients)
