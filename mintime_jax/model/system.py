"""The problem as compiled kernels see it: all numbers are leaves, all structure is static."""

from collections.abc import Sequence
from typing import Any

from ..expression.formula import Function
from ..expression.grid import Array
from ..runtime.tree import Tree, static
from .controls import Controls
from .geometry import Obstacle


class System(Tree):
    start: Array
    lower: Array
    upper: Array
    target_lower: Array
    target_upper: Array
    controls: Controls
    candidates: Array  # controls to try where the Hamiltonian has no explicit minimum
    dynamics: Function  # of (t, x, u)
    gains: Function | None  # the derivatives of the dynamics in each affine control
    obstacles: tuple[Obstacle, ...]
    obstacle_levels: Function  # of (t, x); like the next two, it must be <= 0
    constraint: Function
    target_levels: Function  # what the target asks beyond its box
    periodic: tuple[int, ...] = static()

    @property
    def size(self) -> int:
        return self.start.shape[-1]

    def wrap(self, xp: Any, x: Sequence[Array]) -> list[Array]:
        """The same state with its periodic components inside their intervals."""
        wrapped = list(x)
        for i in self.periodic:
            inside = (self.lower[i] <= x[i]) & (x[i] <= self.upper[i])
            turned = self.lower[i] + (x[i] - self.lower[i]) % (self.upper[i] - self.lower[i])
            wrapped[i] = xp.where(inside, x[i], turned)
        return wrapped

    def near_target(self, xp: Any, x: Sequence[Array]) -> list[Array]:
        """The same state with its periodic components as near the target as they go."""
        near = list(x)
        for i in self.periodic:
            lower, upper = self.target_lower[i], self.target_upper[i]
            lower = xp.where(xp.isfinite(lower), lower, self.lower[i])
            middle = (lower + xp.where(xp.isfinite(upper), upper, self.upper[i])) / 2
            period = self.upper[i] - self.lower[i]
            near[i] = x[i] - period * xp.round((x[i] - middle) / period)
        return near

    def path_levels(self, xp: Any, t: Array, x: Sequence[Array]) -> list[Array]:
        z = [t, *self.wrap(xp, x)]
        return self.obstacle_levels.components(z) + self.constraint.components(z)
