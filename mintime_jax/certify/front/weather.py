"""What the velocities depend on, apart from the controls: the *readings*.

    f(t, x, u) = g(readings(t, x), u)

A reading is a table's value at `(t, x)`, or one of `t` and `x` that is also used in another way.
Bounding `g` in terms of the readings keeps a table's kinks from counting once for each use of it.
"""

import numpy as np
from jaxtyping import Float

from ...expression.calculus import substitute, variables
from ...expression.enclosure import Enclosure
from ...expression.node import ordered, variable
from ...model.plane import Plane

Ranges = Float[np.ndarray, "2 readings boxes"]
Places = Float[np.ndarray, "2 3 boxes"]  # of `(t, x)`


class Weather:
    def __init__(self, plane: Plane) -> None:
        placed, first = [0, *plane.rows], plane.box.shape[1]
        tables = [node for node in ordered(plane.formulas) if node.op == "lookup"]
        tables = [node for node in tables if variables([node]) <= set(placed)]
        names = {node: variable(first + k) for k, node in enumerate(tables)}
        self.formulas = substitute(plane.formulas, names, keep_nan=True)  # those of `g`
        self.names = sorted(variables(self.formulas) - set(plane.free)) or [0]
        readings = [variable(i) if i < first else tables[i - first] for i in self.names]
        self._enclosure = Enclosure(readings, is_sharp=True)
        self.ranges = np.array(Enclosure(readings)(*plane.box[:, :3, None])[:2])[..., 0]

    def __call__(self, boxes: Places) -> Ranges:
        """A reading that may be undefined has NaN for its range."""
        lower, upper, undefined = self._enclosure(*boxes)
        return np.where(undefined, np.nan, np.clip([lower, upper], *self.ranges[..., None]))
