"""Which convex cells of a plane no path may touch, and which may hold a point of the target."""

import numpy as np
from jaxtyping import Bool, Float

from ..expression.enclosure import Enclosure
from ..model.model import Model
from ..model.plane import Plane
from ..model.sets import Ball, counted_axes
from .constraints import target_constraints
from .taylor import SLACK

Corners = Float[np.ndarray, "cells corners 2"]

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
        ends = np.repeat(states[:, own, None], corners.shape[1], axis=2)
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


def may_be_target(model: Model, plane: Plane, corners: Corners) -> Bool[np.ndarray, " cells"]:
    """By what the target asks beyond its box."""
    system, is_round = model.system, isinstance(model.target, Ball)
    if is_round and any(np.isfinite(system.target_lower[i]) for i in system.periodic):
        return np.ones(len(corners), bool)
    levels = Enclosure(target_constraints(model, np.zeros(model.size)))
    return ~np.any(levels(*boxes_of(plane, corners)).lower > 0, axis=0)
