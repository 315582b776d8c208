"""The enclosure of a path of `x' = A x + B u + c`, however large or stiff `A` is.

    e' = A e + defect

holds exactly for the error of any curve. So one ellipsoid bounds it, and no tube is assumed.
"""

import numpy as np

from ...model.model import Model
from ...model.trajectory import Trajectory
from .. import chebyshev
from ..chebyshev import EPSILON, Series, size_of
from ..ellipsoid import furthest
from ..spectral import Spectral
from ..taylor import SLACK
from .budget import Budget, NoEnclosureError
from .enclosure import Enclosed

_DEGREE = 12
_ERROR = 1e-12  # of the extent, before the dynamics magnify it
_MOST_NUMBERS = 2**24  # in the curve
_COST_OF_A_SLAB = 4, 6e-4  # in thousands of the budget's operations: at least, and by `n**2`
_COST_OF_AN_ELLIPSOID = 1.6e-4  # by `n**3`


def enclosed_linearly(model: Model, path: Trajectory, unit: np.ndarray, budget: Budget) -> Enclosed:
    size, (matrix, radius, *_) = model.size, model.rates
    budget.spend(_COST_OF_AN_ELLIPSOID * size**3, 0)
    knots, held, moves = _curve(model, path, unit, budget)
    terms, lengths = moves.shape[1], np.diff(knots)[:, None]
    # The curve is the start plus `moves`, so that a state which keeps still has no error at all.
    fixed = np.column_stack([np.tile(path.xs[0], (len(held), 1)), held, np.ones(len(held))])
    rates = moves @ matrix[:, :size].T
    rates[:, 0] += fixed @ matrix.T
    doubt = radius + (np.count_nonzero(matrix, axis=1)[:, None] + 12) * EPSILON * abs(matrix)
    change, rounding = chebyshev.change(moves)
    defects = size_of(change - lengths[:, None] * rates) + rounding
    defects += lengths * (size_of(moves) @ doubt[:, :size].T + abs(fixed) @ doubt.T)
    # A line on each slab takes out the jump at its beginning, at the price of more defect.
    jumps = chebyshev.jumps(np.concatenate([0 * moves[:1], moves]))[1:]
    defects += jumps + lengths * (jumps @ (abs(matrix) + doubt)[:, :size].T)
    errors = _errors(model, defects * (1 + 1e-9), lengths, float(knots[-1])) + jumps
    table = chebyshev.to_powers(terms)
    curve = np.zeros((terms, 1 + len(fixed.T) - 1, len(held)))
    curve[:, 1 : 1 + size] = np.moveaxis(table @ moves, 0, -1)
    curve[0, 1:] += fixed[:, :-1].T
    curve[:2, 0] = knots[:-1], lengths[:, 0]
    rounding = abs(table).sum(axis=0) @ abs(moves) + abs(fixed[:, :size]) * (size_of(moves) > 0)
    errors = (errors + 2 * terms * EPSILON * rounding) * (1 + SLACK)
    end = np.r_[knots[-1], path.xs[0] + moves[-1].sum(axis=0)]
    return Enclosed(curve, end, errors.T, errors[-1], errors.max(axis=0))


def _curve(
    model: Model, path: Trajectory, unit: np.ndarray, budget: Budget
) -> tuple[np.ndarray, np.ndarray, Series]:
    """The knots, the controls, and how far each state has moved. None of it is trusted."""
    size, matrix = model.size, model.rates.matrix
    spectral, moved = Spectral(matrix[:, :size].T, _DEGREE), np.zeros(size)
    knots, held = [0.0], []
    moves: list[np.ndarray] = []
    for begin, end, u in zip(path.ts[:-1], path.ts[1:], path.us, strict=True):
        forcing = np.tile(matrix @ np.r_[path.xs[0], u, 1], (2, 1))
        for time, series in spectral.slabs(moved, (begin, end), forcing, 1 / unit, _ERROR):
            budget.spend(_COST_OF_A_SLAB[0] + _COST_OF_A_SLAB[1] * size**2, 0)
            if len(moves) * series.size > _MOST_NUMBERS or not np.isfinite(series).all():
                raise NoEnclosureError("it is too long to be enclosed")
            knots.append(time)
            held.append(u)
            moves.append(series)
            moved = series.sum(axis=0)
    return np.array(knots), np.array(held), np.array(moves)


def _errors(model: Model, defects: np.ndarray, lengths: np.ndarray, duration: float) -> np.ndarray:
    """From bounds on the defect times the length. A state that none of it reaches has none."""
    matrix, radius = (array[:, : model.size] for array in model.rates[:2])
    is_reached, drives = np.any(defects != 0, axis=0), (matrix != 0) | (radius != 0)
    while (is_new := drives @ is_reached & ~is_reached).any():
        is_reached |= is_new
    errors, block = np.zeros(model.size), np.ix_(is_reached, is_reached)
    if is_reached.any():
        pushes = np.sqrt(is_reached.sum() * np.sum(defects**2 / lengths, axis=0)) * (1 + 1e-9)
        errors[is_reached] = furthest(matrix[block], radius[block], pushes[is_reached], duration)
    return errors
