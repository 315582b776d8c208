"""When a path first meets a set, however thin the set and however long the steps.

A path is a chain of cubic Bezier arcs. Each arc lies in the box of its control points, so
interval arithmetic tells which arcs could meet the set; those are halved until it shows.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..errors import UnsupportedError
from ..expression.calculus import substitute
from ..expression.formula import Formula
from ..expression.interval import Enclosure
from ..expression.node import Node
from ..model import geometry
from ..model.model import Model
from ..model.sets import Ball

_HALVINGS = 32
_FEW = 8  # arcs: sixteen times as many cost no more to look at
_ARCS_FOLLOWED = 2048  # a path that slides along a boundary would keep every arc in doubt


class Arcs(NamedTuple):
    points: np.ndarray  # (4, 1 + n, arcs): control points in (t, x)
    owners: np.ndarray  # which path each arc belongs to


class Condition(NamedTuple):
    """It holds where `evaluate` is positive. `expression` is the same function."""

    evaluate: Callable[[np.ndarray], np.ndarray]
    expression: Node


def hermite(begin: np.ndarray, end: np.ndarray, *rates: np.ndarray) -> np.ndarray:
    """Control points of the arcs between columns `(t, x)`, given `x'` at both ends."""
    third = (end[0] - begin[0]) / 3
    first, last = (third * np.concatenate([np.ones_like(r[:1]), r]) for r in rates)
    return np.stack([begin, begin + first, end - last, end])


def earliest(arcs: Arcs, paths: int, condition: Condition) -> np.ndarray:
    """For each path, the first time found at which the condition holds; else `inf`."""
    enclosure = None
    with contextlib.suppress(UnsupportedError):
        enclosure = Enclosure([condition.expression])
    found = np.full(paths, np.inf)
    points, owners = arcs
    halving = 0
    while halving < _HALVINGS:
        for end in (points[0], points[3]):
            holds = condition.evaluate(end) > 0
            np.minimum.at(found, owners[holds], end[0, holds])
        if enclosure is None:  # nothing to steer by: sample ever more finely, for a while
            doubt = np.full(len(owners), 1.0 * (halving < 5))
        else:
            doubt = enclosure(points.min(axis=0), points.max(axis=0)).upper[0]
        doubt[~(points[0, 0] < found[owners])] = 0
        # Arcs that are known to cross come first, to pin down when they do.
        doubt[holds & (doubt > 0)] = np.inf
        kept = np.flatnonzero(doubt > 0)
        if enclosure is not None and len(kept) > _ARCS_FOLLOWED + 64 * paths:
            kept = kept[np.argsort(-doubt[kept])[: _ARCS_FOLLOWED + 64 * paths]]
        if len(kept) == 0:
            break
        points, owners = points[..., kept], owners[kept]
        for _ in range(4 if len(kept) <= _FEW and halving + 4 < _HALVINGS else 1):
            points, owners, halving = _halves(points), np.tile(owners, 2), halving + 1
    return found


def _halves(p: np.ndarray) -> np.ndarray:
    a = (p[:-1] + p[1:]) / 2
    b = (a[:-1] + a[1:]) / 2
    middle = (b[0] + b[1]) / 2
    return np.concatenate([[p[0], a[0], b[0], middle], [middle, b[1], a[2], p[3]]], axis=-1)


def wrapped(model: Model, nodes: Sequence[Node]) -> list[Node]:
    """`nodes` as functions of a state whose periodic components run on past their ends."""
    middle = (model.system.lower + model.system.upper) / 2
    inside = geometry.nearest_image(model.state, middle, model.periods)
    return substitute(nodes, dict(zip(model.state, inside, strict=True)))


def sensitivity(
    function: Callable[[np.ndarray], np.ndarray], point: np.ndarray, unit: np.ndarray
) -> np.ndarray:
    """How fast each output changes at the column `(t, x)`, per unit of the state."""
    steps = 1e-6 * np.vstack([np.zeros(len(unit)), np.diag(unit)])
    values = function(np.column_stack([point, point[:, None] + steps, point[:, None] - steps]))
    changes = np.nan_to_num(abs(values[:, 1:] - values[:, :1]), posinf=0)
    return 1e6 * changes.max(axis=1)


def _condition(expression: Node) -> Condition:
    formula = Formula.of([expression])
    return Condition(lambda points: formula.on_host(points)[0], expression)


def violations(
    model: Model, points: np.ndarray, unit: np.ndarray, tolerance: float
) -> list[Condition]:
    """Each way to break a path constraint by over `tolerance` units, near `points`."""
    system, obstacles = model.system, model.problem.obstacles
    slack = np.where(model.periods > 0, np.inf, tolerance * unit)
    faces = geometry.faces(system.lower - slack, system.upper + slack, model.state)
    conditions = [_condition(face) for face in faces]
    levels = np.nan_to_num(model.path_levels(points), nan=-np.inf)
    for i, node in enumerate([*model.obstacle_levels, *wrapped(model, model.constraint)]):
        allowed = tolerance * sensitivity(model.path_levels, points[:, levels[i].argmax()], unit)[i]
        if i < len(obstacles):  # however thin the obstacle, its middle is out of bounds
            shape = obstacles[i]
            thickness = shape.radius if isinstance(shape, Ball) else min(shape.upper - shape.lower)
            allowed = min(tolerance * unit[list(system.obstacles[i].axes)].min(), thickness / 8)

        def excess(z: np.ndarray, i: int = i, allowed: float = allowed) -> np.ndarray:
            return np.nan_to_num(model.path_levels(z)[i] - allowed, nan=np.inf)

        conditions.append(Condition(excess, node - float(allowed)))
    return conditions
