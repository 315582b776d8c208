"""Bounds on the rates over boxes of `(t, x, u)`, without the parts that a limit forbids."""

import numpy as np
from jaxtyping import Bool, Float

from ...expression.calculus import is_expressed, variables
from ...expression.enclosure import Enclosure
from ...expression.node import variable
from ...model import geometry
from ...model.model import Model
from ...model.sets import Ball

Slabs = Float[np.ndarray, "2 1+n+m count"]

_HALVINGS = 9
_BLOCK = 2**14  # boxes at once


class Limits:
    """The constraint, and the balls of controls. Obstacles are left out, which weakens a bound."""

    def __init__(self, model: Model) -> None:
        controls, first = model.system.controls, 1 + model.size
        rows = [row for row in model.mixed or model.constraint if is_expressed([row])]
        steered = {i for i in variables(rows) if i >= first}
        for ball, radius in zip(controls.balls, controls.radii, strict=True):
            if steered & {first + i for i in ball}:
                shape, u = Ball(controls.center[list(ball)], radius), [first + i for i in ball]
                rows.append(geometry.level(shape, list(map(variable, u)), squared=True))
        self.enclosure, self.controls = Enclosure(rows), sorted(steered)

    def forbid(self, slabs: Slabs) -> Bool[np.ndarray, " count"]:
        least, _, undefined = self.enclosure(*slabs)
        return np.any((least > 0) & ~undefined, axis=0)

    def shaved(self, slabs: Slabs) -> tuple[Slabs, Bool[np.ndarray, " count"]]:
        """With the forbidden ends of each control cut off; and whether anything may be left."""
        slabs, is_left = slabs.copy(), ~self.forbid(slabs)
        for axis in self.controls:
            for side in (0, 1):
                step = slabs[1 - side, axis] / 2 - slabs[side, axis] / 2
                for halving in range(_HALVINGS):
                    piece = slabs.copy()
                    cut = np.clip(slabs[side, axis] + step / 2**halving, *slabs[:, axis])
                    piece[1 - side, axis] = cut
                    slabs[side, axis] = np.where(self.forbid(piece), cut, slabs[side, axis])
        return slabs, is_left & ~self.forbid(slabs)


def rates_on(
    rates: Enclosure, limits: Limits, slabs: Slabs
) -> tuple[Float[np.ndarray, "2 rates count"], Bool[np.ndarray, " count"]]:
    """Also whether a path may be in each slab for any length of time."""
    found, is_left = [], []
    for block in np.array_split(slabs, 1 + slabs.shape[2] // _BLOCK, axis=2):
        block, is_open = limits.shaved(block)
        lower, upper, undefined = rates(*block)
        found.append(np.where(undefined, [[[-np.inf]], [[np.inf]]], [lower, upper]))
        is_left.append(is_open)
    return np.concatenate(found, axis=2), np.concatenate(is_left)
