"""Sets as expressions in the state, and as obstacles to a straight step."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..expression.grid import Array
from ..expression.node import Node, apply, constant, dot, maximum, norm
from ..runtime.tree import Tree, static
from .sets import Ball, Box, bounds, counted_axes


def level(shape: Box | Ball, x: Sequence[Node], *, squared: bool = False) -> Node:
    """Negative inside `shape` and positive outside. The squared form of a ball is smooth."""
    if isinstance(shape, Box):
        return functools.reduce(maximum, faces(shape.lower, shape.upper, x) or [constant(-1.0)])
    axes, center = counted_axes(shape, len(x))
    offsets = [x[i] - float(c) for i, c in zip(axes, center, strict=True)]
    radius = constant(shape.radius)
    return dot(offsets, offsets) - radius * radius if squared else norm(offsets) - radius


def faces(lower: np.ndarray, upper: np.ndarray, x: Sequence[Node]) -> list[Node]:
    below = [float(bound) - z for bound, z in zip(lower, x, strict=True) if np.isfinite(bound)]
    return below + [
        z - float(bound) for bound, z in zip(upper, x, strict=True) if np.isfinite(bound)
    ]


def middle(shape: Box | Ball, states: Box) -> np.ndarray:
    """The centre of `shape`, with the state box standing in for infinite bounds."""
    lower, upper = bounds(shape, states.lower.size)
    lower = np.where(np.isfinite(lower), lower, states.lower)
    return (lower + np.where(np.isfinite(upper), upper, states.upper)) / 2


def nearest_image(x: Sequence[Node], around: np.ndarray, periods: np.ndarray) -> list[Node]:
    """`x` moved by whole periods to lie nearest `around`. A period of 0 means none."""
    return [
        z - float(period) * apply("floor", (z - float(c)) / float(period) + 0.5) if period else z
        for z, c, period in zip(x, around, periods, strict=True)
    ]


def images(shape: Box | Ball, states: Box, periodic: Sequence[int]) -> list[np.ndarray]:
    """The whole numbers of periods by which `shape` can be moved to meet the state box."""
    lower, upper = bounds(shape, states.lower.size)
    choices: list[Sequence[int]] = [[0]] * len(lower)
    for i in periodic:
        period = states.upper[i] - states.lower[i]
        if np.isfinite(upper[i] - lower[i]):
            first = int(np.ceil((states.lower[i] - upper[i]) / period - 1e-9))
            last = int(np.floor((states.upper[i] - lower[i]) / period + 1e-9))
            choices[i] = range(first, last + 1)
        else:
            choices[i] = [-1, 0, 1] if np.isfinite([lower[i], upper[i]]).any() else [0]
    return [np.array(turns) for turns in itertools.product(*choices)]


class Obstacle(Tree):
    """A ball or a box, as seen by a whole step, so that a thin one cannot be jumped."""

    center: Array
    extent: Array  # the radius, or the half-widths
    periods: Array
    axes: tuple[int, ...] = static()
    is_ball: bool = static()

    @classmethod
    def of(cls, shape: Box | Ball, states: Box, periods: np.ndarray) -> "Obstacle":
        if isinstance(shape, Ball):
            axes, center = counted_axes(shape, len(periods))
            center, extent = center.copy(), np.array(shape.radius)
        else:
            axes = list(np.flatnonzero(np.isfinite(shape.lower) | np.isfinite(shape.upper)))
            # A wall that reaches the edge of the state box must not seem to end there.
            far = 2 * (states.upper - states.lower) * (periods == 0)
            lower = np.where(shape.lower < states.lower, states.lower - far, shape.lower)
            upper = np.where(shape.upper > states.upper, states.upper + far, shape.upper)
            lower = np.where(np.isfinite(shape.lower) & (periods > 0), shape.lower, lower)
            upper = np.where(np.isfinite(shape.upper) & (periods > 0), shape.upper, upper)
            center, extent = (lower + upper)[axes] / 2, (upper - lower)[axes] / 2
        return cls(center, extent, periods[axes], tuple(map(int, axes)), isinstance(shape, Ball))

    def depth(self, xp: Any, begin: Array, end: Array, scale: Array, thin: float = 0.02) -> Array:
        """How far the step must move to clear the obstacle, relative to `scale`.

        A box counts as a wall along the axes in which its half-width is below `thin`.
        """
        offset, half = [], []
        for k, i in enumerate(self.axes):
            d = (begin[i] + end[i]) / 2 - self.center[k]
            period = self.periods[k]
            offset.append(d - period * xp.round(d / xp.where(period > 0, period, 1)))
            half.append((end[i] - begin[i]) / 2)
        units = [scale[i] for i in self.axes]
        if self.is_ball:
            unit = functools.reduce(xp.maximum, units)
            tiny = (1e-12 * unit) ** 2
            along = sum(d * h for d, h in zip(offset, half, strict=True))
            along = xp.clip(along / (sum(h * h for h in half) + tiny), -1, 1)
            closest = sum((d - along * h) ** 2 for d, h in zip(offset, half, strict=True))
            return (self.extent - xp.sqrt(closest + tiny)) / unit
        # Separating axes: the faces, and the step's normal in each coordinate plane.
        d, h, e = (
            [v / u for v, u in zip(vs, units, strict=True)] for vs in (offset, half, self.extent)
        )
        faces = [e[i] + abs(h[i]) - abs(d[i]) for i in range(len(d))]
        normals = []
        for i, j in itertools.combinations(range(len(d)), 2):
            reach = e[i] * abs(h[j]) + e[j] * abs(h[i]) - abs(d[i] * h[j] - d[j] * h[i])
            length = xp.sqrt(h[i] ** 2 + h[j] ** 2 + 1e-30)
            normals.append(xp.where(length > 1e-12, reach / length, xp.maximum(faces[i], faces[j])))
        depth = functools.reduce(xp.minimum, faces + normals)
        # Backing out of a wall only moves the crossing to the next step. The way out is sideways.
        squared = sum(v * v for v in h)
        crossed = [(e[i] < thin) & (h[i] ** 2 > 0.1 * squared) for i in range(len(d))]
        sideways = [xp.where(c, 1 + face, face) for c, face in zip(crossed, faces, strict=True)]
        return xp.where(depth > 0, functools.reduce(xp.minimum, sideways + normals), depth)
