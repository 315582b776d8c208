"""Whether a path ends in the target: as integrated, and as enclosed."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...expression import interval
from ...expression.calculus import is_expressed
from ...expression.interval import ARITHMETIC
from ...model.model import Model
from ...model.sets import Ball, counted_axes
from ..taylor import SLACK
from .constraint import UNDERFLOW, downhill
from .curve import on_boxes
from .tolerance import LIMIT, POINT, ROUNDING, Tolerance

End = Float[np.ndarray, " 1+n"]

_INTEGRATED = 1e-9  # of the extent, in place of `LIMIT`: the rest is room for the enclosure
_MOST_DESCENTS = 96
_WITHIN_REACH = 4  # times what one stride changes: a higher level is not worth a search


class Arrival(NamedTuple):
    arrives: bool
    miss: float  # relative to the path's extent


def arrival(model: Model, end: End, tolerance: Tolerance) -> Arrival:
    outside = _outside(model, end[1:], 0.0)
    miss = float(np.max(outside / tolerance.unit))
    if isinstance(model.target, Ball) and model.target.radius > 0:
        return Arrival(_is_in_ball(model, outside, tolerance.at(_INTEGRATED)), miss)
    arrives = bool(np.all(outside <= _allowed(model, tolerance, _INTEGRATED)))
    levels = model.target_values(end[:, None])[:, 0]
    for row in np.flatnonzero(~(levels <= 0)).tolist():
        is_met, strides = _descend(model, row, end, tolerance.at(LIMIT))
        arrives, miss = (
            arrives and is_met,
            max(miss, min(tolerance.strictness * LIMIT * strides, 1)),
        )
    return Arrival(arrives, miss)


def surely_arrives(model: Model, end: End, radius: np.ndarray, tolerance: Tolerance) -> bool:
    """Whether every state within `radius` of `end` does."""
    outside, give = _outside(model, end[1:], radius), tolerance.at(LIMIT)
    if isinstance(model.target, Ball) and model.target.radius > 0:
        return _is_in_ball(model, outside, give)
    if not (
        np.all(outside <= _allowed(model, tolerance, LIMIT)) and is_expressed(model.target_function)
    ):
        return False
    rows = range(len(model.target_function))
    return all(_surely_meets(model, row, end, radius, give) for row in rows)


def _surely_meets(model: Model, row: int, end: End, radius: np.ndarray, give: np.ndarray) -> bool:
    """On the box that the true end lies in, either as it is or shifted."""
    shift = downhill(lambda z: model.target_values(z)[row], end[:, None], _column(give))
    middles, reach = end[:, None] + shift * [0, 1], _column(radius) * (1 + SLACK)
    boxes = np.array(interval.outward(np, middles, middles, ARITHMETIC, reach))
    return bool(
        np.any(on_boxes(model.system, [model.target_function[row]], boxes).upper <= UNDERFLOW)
    )


def _column(states: np.ndarray) -> np.ndarray:
    return np.r_[0, states][:, None]


def _allowed(model: Model, tolerance: Tolerance, share: float) -> np.ndarray:
    is_fixed = model.system.target_lower == model.system.target_upper
    return np.where(is_fixed, tolerance.at(POINT), tolerance.at(share))


def _outside(model: Model, x: np.ndarray, radius: np.ndarray | float) -> np.ndarray:
    """In each state, the most by which a point within `radius` of `x` must move to be there."""
    system, target = model.system, model.target
    near = np.array(system.near_target(np, list(x)))
    radius = radius * (1 + SLACK) + ARITHMETIC * (abs(x) + abs(near)) * (near != x)
    if not (isinstance(target, Ball) and target.radius > 0):
        beyond = np.maximum(system.target_lower - near, near - system.target_upper)
        return np.maximum(beyond + radius, 0)
    axes, center = counted_axes(target, model.size)
    offsets, outside = abs(near[axes] - center) + radius[axes], np.zeros(model.size)
    distance = np.hypot.reduce(offsets, initial=0)
    outside[axes] = offsets * (1 - target.radius / max(distance, target.radius))
    return outside


def _is_in_ball(model: Model, outside: np.ndarray, give: np.ndarray) -> bool:
    """`outside` points to the centre, and moves along the axes gain their part of that."""
    assert isinstance(model.target, Ball)
    distance = np.hypot.reduce(outside, initial=0)
    if not distance > 0:
        return bool(distance == 0)
    offsets = outside * (1 + model.target.radius / distance)
    nearest = np.hypot.reduce(np.maximum(offsets - give, 0), initial=0)
    return bool(nearest <= model.target.radius * (1 + ROUNDING))


def _descend(model: Model, row: int, end: End, give: np.ndarray) -> tuple[bool, float]:
    """Whether some point within `give` meets this row, and about how many `give` away it is.

    A row may only just be met, as a distance is. So what rounding would change counts as 0.
    """
    size = model.size
    axes = np.hstack([np.eye(size), -np.eye(size)])
    pairs = [a + b for a, b in itertools.combinations(axes.T, 2)]
    pattern = np.column_stack([np.zeros(size), axes, *pairs])

    def levels(places: np.ndarray) -> np.ndarray:
        points = np.vstack(
            [np.full(places.shape[1], end[0]), end[1:, None] + give[:, None] * places]
        )
        return np.nan_to_num(model.target_values(points)[row], nan=np.inf, posinf=np.inf)

    first = levels(pattern)
    with np.errstate(invalid="ignore"):
        change = np.nan_to_num(abs(first - first[0]), posinf=0).max()
        strides = float(np.nan_to_num(first[0] / max(change, 1e-200), nan=np.inf))
    if not (first.min() <= 0 or strides <= _WITHIN_REACH * size):
        return False, strides
    place, stride, finest = np.zeros((size, 1)), 1.0, ROUNDING / LIMIT
    for _ in range(_MOST_DESCENTS):
        places = np.clip(place + stride * pattern, -1, 1)
        best = int(np.argmin(found := levels(places)))
        if found[best] <= 0:
            return True, min(strides, 1)
        if stride < finest and best == 0:
            # Twice the stride must gain more again, or it is a jump and not a valley.
            rise = np.minimum(found, levels(place + 2 * stride * pattern) - found)
            return bool(found[0] <= np.nan_to_num(rise[1:], posinf=0).max()), max(strides, 0)
        place, stride = places[:, [best]], stride if best else stride / 4
    return False, max(strides, 1)
