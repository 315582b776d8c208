"""The shape of a value function's basis, and the basis itself on a given box."""

from typing import NamedTuple

import numpy as np

from .. import limits
from ..model.domain import Boxes
from ..model.model import Model
from .axis import make_axis
from .basis import ProductBasis


class Level(NamedTuple):
    degree: int
    capacity: int  # the degree that the arrays are shaped for
    pieces: int = 0  # of a cubic spline in time; with 0, time is one more polynomial variable
    turns: int = 6  # pieces of the spline along each periodic state
    focus: float = 0.0  # how freely the inequality may fail away from the front
    along: int = (
        0  # the entry of `(t, x)` that the pieces run along; if a state, time is polynomial
    )

    def size(self, model: Model) -> int:
        periodic = len(model.system.periodic)
        variables = model.size - periodic + (self.pieces == 0)
        in_time = self.pieces + 3 if self.pieces else 1
        return limits.polynomial_size(self.degree, variables) * in_time * self.turns**periodic


def make_basis(
    model: Model, level: Level, box: Boxes, family: str, losses: np.ndarray | None
) -> ProductBasis:
    """`losses` tells, at even times along the best path, how fast the last level lost its bound."""
    axes = []
    for i, ends in enumerate(zip(box.lower[0], box.upper[0], strict=True)):
        if i == level.along > 0:
            axes.append(make_axis("spline", 3, np.linspace(ends[0], ends[1], level.pieces + 1)))
        elif i == level.along and level.pieces:
            axes.append(make_axis("spline", 3, _knots(ends[1], level.pieces, losses)))
        elif i - 1 in model.system.periodic:
            axes.append(
                make_axis("periodic", min(5, level.turns - 1), np.linspace(*ends, level.turns + 1))
            )
        else:
            axes.append(make_axis(family, level.capacity, ends))
    return ProductBasis(tuple(axes))


def _knots(horizon: float, pieces: int, losses: np.ndarray | None) -> np.ndarray:
    density = np.ones(2)
    if losses is not None and np.any(losses > 0):
        kernel = np.hanning(len(losses) // 8 | 1)
        smooth = np.convolve(
            np.pad(np.fmax(losses, 0), len(kernel) // 2, "reflect"), kernel, "valid"
        )
        density = 1 + np.sqrt(smooth) / np.sqrt(smooth).mean()
    mass = np.r_[0, np.cumsum(density)]
    return np.interp(np.linspace(0, mass[-1], pieces + 1), mass, np.linspace(0, horizon, len(mass)))
