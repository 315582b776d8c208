"""Which cells no path may touch, and which points stand for the start and for the target."""

import numpy as np
from jaxtyping import Bool, Float

from ...expression.enclosure import Enclosure
from ...model.model import Model
from ...model.plane import Plane
from ...model.sets import Ball, counted_axes
from ..constraints import target_constraints
from ..taylor import SLACK
from .tiling import Corners, Points, Triangles

_BLOCK = 2**15  # cells whose obstacles are looked up at once


def boxes_of(plane: Plane, corners: Corners) -> Float[np.ndarray, "2 1+n+m cells"]:
    """Each cell's bounding box, at any time and with any values of the other variables."""
    boxes = np.repeat(plane.box[..., None], len(corners), axis=2)
    boxes[:, plane.rows] = corners.min(axis=1).T, corners.max(axis=1).T
    return boxes


def barred(model: Model, plane: Plane, corners: Corners) -> Bool[np.ndarray, " cells"]:
    """Those that are forbidden even on their edges. A path may slide along an obstacle's face."""
    if len(corners) > _BLOCK:
        parts = np.split(corners, range(_BLOCK, len(corners), _BLOCK))
        return np.concatenate([barred(model, plane, part) for part in parts])
    boxes = boxes_of(plane, corners)
    least, _, undefined = Enclosure(model.constraint, is_sharp=True)(*boxes)
    is_barred = np.any((least > 0) & ~undefined, axis=0)
    states = boxes[:, 1 : 1 + model.size].transpose(0, 2, 1)
    cells, shapes = model.crowd.near(*states)
    for i, members in _groups(shapes):
        own, obstacle = cells[members], model.obstacles[i]
        # An obstacle is convex, so the corners decide. The other states span their whole range.
        ends = np.repeat(states[:, own, None], 3, axis=2)
        ends[..., list(plane.axes)] = corners[own]
        if isinstance(obstacle, Ball):
            axes, center = counted_axes(obstacle, model.size)
            furthest = abs(ends[..., axes] - center).max(axis=0)
            is_inside = np.sum((furthest / obstacle.radius) ** 2, axis=-1) < 1 - SLACK
        else:
            is_inside = np.all((obstacle.lower < ends[0]) & (ends[1] < obstacle.upper), axis=-1)
        is_barred[own[is_inside.all(axis=1)]] = True
    return is_barred


def _groups(numbers: np.ndarray) -> list[tuple[int, np.ndarray]]:
    order = np.argsort(numbers, kind="stable")
    distinct, firsts = np.unique(numbers[order], return_index=True)
    return list(zip(distinct.tolist(), np.split(order, firsts[1:]), strict=False))


def start_points(model: Model, plane: Plane, points: Points, cells: Triangles) -> np.ndarray:
    """Any start in one of `cells` is a convex combination of those of these that are its own."""
    return _spanning(points, cells, model.starts[:, list(plane.axes)])


def target_points(model: Model, plane: Plane, points: Points, cells: Triangles) -> np.ndarray:
    """Likewise for any point of the target."""
    system, boxes = model.system, boxes_of(plane, points[cells])
    is_round = isinstance(model.target, Ball)
    if not (is_round and any(np.isfinite(system.target_lower[i]) for i in system.periodic)):
        least = Enclosure(target_constraints(model, np.zeros(model.size)))(*boxes).lower
        cells = cells[~np.any(least > 0, axis=0)]
    ends = np.stack([system.target_lower, system.target_upper])
    return _spanning(points, cells, ends[:, list(plane.axes)])


def _spanning(points: Points, cells: Triangles, box: Float[np.ndarray, "2 2"]) -> np.ndarray:
    """A cell that only reaches a side of the box meets it between its corners on that side."""
    corners = points[cells]
    lower, upper = corners.min(axis=1, keepdims=True), corners.max(axis=1, keepdims=True)
    is_out = (lower >= box[1]) & (corners > box[1]) | (upper <= box[0]) & (corners < box[0])
    return np.unique(cells[~is_out.any(axis=2)])
