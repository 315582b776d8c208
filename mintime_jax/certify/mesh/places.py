"""Which points of a mesh stand for the start, and which for the target."""

import numpy as np
from jaxtyping import Float

from ...model.model import Model
from ...model.plane import Plane
from ..cells import may_be_target
from .tiling import Points, Triangles


def start_points(model: Model, plane: Plane, points: Points, cells: Triangles) -> np.ndarray:
    """Any start in one of `cells` is a convex combination of those of these that are its own."""
    return _spanning(points, cells, model.starts[:, list(plane.axes)])


def target_points(model: Model, plane: Plane, points: Points, cells: Triangles) -> np.ndarray:
    """Likewise for any point of the target."""
    system, cells = model.system, cells[may_be_target(model, plane, points[cells])]
    ends = np.stack([system.target_lower, system.target_upper])
    return _spanning(points, cells, ends[:, list(plane.axes)])


def _spanning(points: Points, cells: Triangles, box: Float[np.ndarray, "2 2"]) -> np.ndarray:
    """A cell that only reaches a side of the box meets it between its corners on that side."""
    corners = points[cells]
    lower, upper = corners.min(axis=1, keepdims=True), corners.max(axis=1, keepdims=True)
    is_out = (lower >= box[1]) & (corners > box[1]) | (upper <= box[0]) & (corners < box[0])
    return np.unique(cells[~is_out.any(axis=2)])
