"""Constraints without a useful gradient, such as a mask, turned into obstacles along their edge."""

import itertools

import numpy as np

from ..expression.calculus import is_expressed, variables
from ..model.crowd import Shapes
from ..model.model import Model

_FIRST_CELLS = (4096, 192, 32)  # along each axis, for a constraint on 1, 2 or 3 states
_MOST_CELLS = 20_000  # on the edge; they are halved until there would be more
_MOST_HALVINGS = 8
_FLAT = 0.5  # the share of the allowed points at which a constraint must have no slope


def flat_rows(model: Model, window: np.ndarray) -> list[int]:
    """The rows of the constraint that are masks on up to three states, within this box."""
    rng, rows = np.random.default_rng(0), []
    points = np.vstack([np.zeros(256), rng.uniform(window[0], window[1], (256, model.size)).T])
    moved = points + 1e-4 * np.r_[0, window[1] - window[0]][:, None] * rng.normal(size=points.shape)
    for row, node in enumerate(model.constraint):
        used = variables([node])
        if (
            is_expressed([node])
            and 0 < len(used) <= len(_FIRST_CELLS)
            and used <= set(range(1, 1 + model.size))
        ):
            here, there = (model.constraint_values(z)[row] for z in (points, moved))
            if np.sum((here == there) & (here <= 0)) > _FLAT * np.sum(here <= 0):
                rows.append(row)
    return rows


def outline(model: Model, row: int, window: np.ndarray) -> Shapes:
    """Small boxes that cover the edge of what the row forbids, as far as samples show it."""
    axes = [i - 1 for i in sorted(variables([model.constraint[row]]))]
    count, corners = (
        _FIRST_CELLS[len(axes) - 1],
        np.array(list(itertools.product((0, 1), repeat=len(axes)))),
    )
    cells = np.indices([count] * len(axes)).reshape(len(axes), -1).T
    for halving in range(_MOST_HALVINGS + 1):
        step = (window[1] - window[0])[axes] / count / 2**halving
        points = np.tile(np.r_[0, model.system.start][:, None, None], (len(corners), len(cells)))
        points[1:][axes] = (window[0, axes] + step * (cells + corners[:, None])).transpose(2, 0, 1)
        is_barred = ~(model.constraint_values(points)[row] <= 0)
        cells = cells[is_barred.any(axis=0) & ~is_barred.all(axis=0)]
        if halving == _MOST_HALVINGS or len(cells) * len(corners) > 2 * _MOST_CELLS:
            break
        cells = (2 * cells + corners[:, None]).reshape(-1, len(axes))
    lower, upper = np.full((2, len(cells), model.size), [[[-np.inf]], [[np.inf]]])
    # A corner of the forbidden set may poke into a cell and miss its corners.
    lower[:, axes], upper[:, axes] = (window[0, axes] + step * (cells + k) for k in (-0.5, 1.5))
    is_clear = ~np.all((lower < model.system.start) & (model.system.start < upper), axis=1)
    return Shapes(lower[is_clear], upper[is_clear], np.zeros(is_clear.sum()))
