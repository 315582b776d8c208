"""What the velocities depend on, apart from the controls: the *readings*.

    f(t, x, u) = g(readings(t, x), u)

A reading is a table's value at `(t, x)`, or one of `t` and `x` that is also used in another way.
Bounding `g` in terms of the readings keeps a table's kinks from counting once for each use of it.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...expression.calculus import substitute, variables
from ...expression.enclosure import Enclosure
from ...expression.interval import TINY
from ...expression.node import ordered, variable
from ...model.plane import Plane
from .. import taylor
from ..staged import Stage
from ..taylor import SLACK

Ranges = Float[np.ndarray, "2 readings boxes"]
Places = Float[np.ndarray, "2 3 boxes"]  # of `(t, x)`


class Nearby(NamedTuple):
    """The readings on some boxes, to first order."""

    centres: Float[np.ndarray, "3 boxes"]
    values: Float[np.ndarray, "readings boxes"]
    slopes: Float[np.ndarray, "readings 3 boxes"]
    errors: Float[np.ndarray, "readings boxes"]
    ranges: Ranges

    def on(self, parts: Places) -> Ranges:
        """Each lies within its box."""
        ends = self.slopes * (parts - self.centres)[:, None]
        least, most = ends.min(axis=0).sum(axis=1), ends.max(axis=0).sum(axis=1)
        ranges = np.stack([self.values + least - self.errors, self.values + most + self.errors])
        return np.clip(ranges, *self.ranges)


class Weather:
    def __init__(self, plane: Plane) -> None:
        placed, first = [0, *plane.rows], plane.box.shape[1]
        tables = [node for node in ordered(plane.formulas) if node.op == "lookup"]
        tables = [node for node in tables if variables([node]) <= set(placed)]
        names = {node: variable(first + k) for k, node in enumerate(tables)}
        self.formulas = substitute(plane.formulas, names, keep_nan=True)  # those of `g`
        self.names = sorted(variables(self.formulas) - set(plane.free)) or [0]
        readings = [variable(i) if i < first else tables[i - first] for i in self.names]
        self.ranges = np.array(Enclosure(readings)(*plane.box[..., None])[:2])[..., 0]
        self._models = Stage(readings, [variable(i) for i in placed], len(placed))

    def __call__(self, boxes: Places) -> Nearby:
        """A reading that may be undefined has NaN for its range."""
        models = [taylor.unpack(rows, 3) for rows in self._models(taylor.variables(np, *boxes))]
        centres, radii = taylor.coordinates(np, *boxes)
        ranges = np.array([np.where(m.range.undefined, np.nan, m.range[:2]) for m in models])
        return Nearby(
            centres,
            np.array([m.constant for m in models]),
            np.array([m.linear for m in models]) / np.where(radii > 0, radii, np.inf),
            np.array([m.quadratic_size + m.remainder + SLACK * m.size + TINY for m in models]),
            np.clip(ranges.swapaxes(0, 1), *self.ranges[..., None]),
        )
