"""A tensor product of B-splines in some of `(t, x)`. On a cell, only a few coefficients count."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from ..arithmetic.backend import Array
from ..arithmetic.bernstein import along
from ..runtime.tree import Tree, static
from .axis import Axis

Factors = Sequence[Float[Array, "2 points functions cells"]]  # as `Axis.on_cells` gives them


class Spline(Tree):
    axes: tuple[Axis, ...]
    coefficients: Array  # with one axis for each of those
    variables: tuple[int, ...] = static()  # 0 is the time

    @property
    def box(self) -> Float[np.ndarray, "2 axes"]:
        return np.stack([axis.breaks[[0, -1]] for axis in self.axes], axis=1)

    def indices(self, xp: Any, cells: Int[Array, "axes count"]) -> Int[Array, "*functions count"]:
        """Of each cell's own coefficients, among all of them in a row."""
        flat = 0 * cells[0]
        for axis, own in zip(self.axes, cells, strict=True):
            places = (own + xp.arange(axis.degree + 1)[:, None]) % axis.size
            flat = flat[..., None, :] * axis.size + places
        return flat

    def at(self, xp: Any, points: Float[Array, "axes count"]) -> Float[Array, " count"]:
        """The points must be in its box."""
        cells, factors = [], []
        for axis, z in zip(self.axes, points, strict=True):
            breaks = xp.asarray(axis.breaks, z.dtype)
            cells.append(own := xp.sum(z[:, None] >= breaks[1:-1], axis=1))
            factors.append(axis.on_cells(xp, own, (z - breaks[own])[None]))
        local = xp.asarray(self.coefficients, points.dtype).ravel()[self.indices(xp, cells)]
        return on_grid(xp, local, factors).ravel()


def on_grid(xp: Any, local: Array, factors: Factors, by: int = -1) -> Float[Array, "*points cells"]:
    """The values from each cell's own coefficients; or the derivative `by` an axis."""
    for j, both in enumerate(factors):
        local = along(xp, both[int(j == by)], local, j)
    return local
