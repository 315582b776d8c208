"""Which convex cells of a plane no path may touch, and which may hold a point of the target."""

import numpy as np
from jaxtyping import Bool, Float

from ..expression.calculus import variables, written_out
from ..expression.enclosure import Enclosure
from ..model.model import Model
from ..model.plane import Plane
from ..model.sets import Ball, counted_axes
from .constraints import target_constraints
from .taylor import SLACK

Corners = Float[np.ndarray, "cells corners 2"]

_BLOCK = 2**15  # cells whose obstacles are looked up at once
_HALVINGS = 7  # of the states off the plane, such as a body's heading
_MOST_PIECES = 2**18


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
    is_barred = np.zeros(len(corners), bool)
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
    is_barred[~is_barred] = _is_forbidden(model, plane, boxes[..., ~is_barred])
    return is_barred


def _is_forbidden(model: Model, plane: Plane, boxes: np.ndarray) -> Bool[np.ndarray, " cells"]:
    """By the constraint, however the other states are. Each piece of them may break another row."""
    rows, others = (
        Enclosure(written_out(model.constraint), is_sharp=True),
        off_the_plane(model, plane),
    )
    is_forbidden, cells = np.ones(boxes.shape[2], bool), np.arange(boxes.shape[2])
    for halving in range(_HALVINGS + 1):
        is_open = np.ones(len(cells), bool)
        for least, _, undefined in rows.each(*boxes):
            is_open &= ~(least > 0) | undefined
        cells, boxes = cells[is_open], boxes[..., is_open]
        if not others or halving == _HALVINGS or not 0 < len(cells) <= _MOST_PIECES:
            break
        # One free sample settles a cell, and spares its other pieces.
        middle = boxes[0] / 2 + boxes[1] / 2
        for place in (middle, *boxes):
            is_free = ~np.any(model.system.constraint.on_host(place[: 1 + model.size]) > 0, axis=0)
            is_forbidden[cells[is_free]] = False
        is_open, axis = is_forbidden[cells], others[halving % len(others)]
        below, above = boxes[..., is_open], boxes[..., is_open]
        below[1, axis] = above[0, axis] = middle[axis, is_open]
        cells, boxes = np.tile(cells[is_open], 2), np.concatenate([below, above], axis=2)
    is_forbidden[cells] = False
    return is_forbidden


def off_the_plane(model: Model, plane: Plane) -> list[int]:
    """The other states that the constraint reads, as variables."""
    return sorted(variables(model.constraint) - {0, *plane.rows})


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
