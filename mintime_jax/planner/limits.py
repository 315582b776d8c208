"""The limits of one phase as rows that must be at most 0, each in about the path's own units."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..arithmetic.backend import Array
from ..expression.calculus import variables
from ..model.controls import Controls, control_set
from ..model.geometry import Obstacle
from ..model.model import Model
from ..model.sets import Ball, counted_axes
from .legs import Leg

Call = Callable[..., Array]  # `call(name, t, x)` or `call(name, t, x, u)`, of the user's functions

_FAR = 1e5  # units: a bound that is further off would only cost its slack's digits
_WATCHED = 1e-4  # of a unit
_NUDGE = 1e-3  # of a unit, to measure a row's slope


class Rows(NamedTuple):
    equalities: list[Array]
    inequalities: list[Array]


def within(values: Array, corners: np.ndarray, near: np.ndarray, unit: np.ndarray) -> Array:
    """A row for each side of that box which is not far from `near`."""
    sides, axes = np.nonzero(abs(corners - near) < _FAR * unit)
    return (2 * sides - 1) * (values[axes] - corners[sides, axes]) / unit[axes]


@dataclasses.dataclass(frozen=True, eq=False)
class Limits:
    model: Model
    leg: Leg
    unit: np.ndarray  # of the state
    time_unit: float
    largest: np.ndarray  # magnitude of each control, in any phase

    @functools.cached_property
    def controls(self) -> Controls:
        """As stated. The model's are cut down by a constraint that parameters may move."""
        return control_set(self.model.problem.controls)

    @functools.cached_property
    def steered(self) -> np.ndarray:
        """The controls that can be moved continuously."""
        return np.array([i for i in self.controls.continuous if self.controls.half[i] > 0], int)

    @functools.cached_property
    def control_unit(self) -> np.ndarray:
        usual, used = self.model.system.controls.half, self.largest
        half = usual + (usual == 0) * self.controls.half  # the constraint may pin one
        return np.where(used > _NUDGE * half, np.minimum(used, half), half)

    def on_controls(self, u: Array) -> list[Array]:
        controls = self.controls
        boxed = np.setdiff1d(self.steered, [*itertools.chain(*controls.balls)]).astype(int)
        corners, near = np.stack([controls.lower, controls.upper]), self.leg.us[0]
        rows = [within(u[boxed], corners[:, boxed], near[boxed], self.control_unit[boxed])]
        for axes, radius in zip(map(np.array, controls.balls), controls.radii, strict=True):
            rows.append((jnp.sum(((u[axes] - controls.center[axes]) / radius) ** 2) - 1) / 2)
        return rows

    def on_state(self, call: Call, t: Array, x: Array) -> list[Array]:
        system = self.model.system
        corners = np.where(system.periods > 0, np.inf, [system.lower, system.upper])
        return [within(x, corners, self.leg.xs[0], self.unit), *self.constraint(call, t, x)]

    def on_both(
        self, call: Call, t: Array, x: Array, u: Array, is_given: Any = False
    ) -> list[Array]:
        """A state that `is_given` is not held to the rows that no control can mend."""
        if not (rows := self.model.mixed):
            return []
        is_of_the_state = np.array([max(variables([row]), default=0) <= len(x) for row in rows])
        return [jnp.where(is_given & is_of_the_state, -1, self._scaled(call, "mixed", t, x, u))]

    def on_step(self, begin: Array, end: Array) -> list[Array]:
        """The obstacles see the whole chord, so that a thin one cannot be jumped."""

        def depth(obstacle: Obstacle) -> Array:
            return obstacle.depth(jnp, begin, end, self.unit)

        return [jax.vmap(depth)(alike) for alike in self._obstacles]

    def at_the_end(self, call: Call, t: Array, x: Array) -> Rows:
        """A periodic state ends on whichever image of the target it is nearest."""
        model, system = self.model, self.model.system
        near = np.array(system.near_target(np, list(self.leg.xs[-1])))
        there = jnp.stack(system.near_target(jnp, list(x)))
        whole = np.where(system.periods > 0, [[-np.inf], [np.inf]], [system.lower, system.upper])
        corners = np.clip([system.target_lower, system.target_upper], *whole)
        rows = Rows([], self.constraint(call, t, x))
        if isinstance(ball := model.target, Ball) and ball.radius:
            (axes, centre), corners = counted_axes(ball, model.size), whole
            excess = jnp.sum((there[np.array(axes)] - centre) ** 2) - ball.radius**2
            rows.inequalities.append(excess / (2 * ball.radius * self.unit[axes].max()))
        is_fixed = corners[0] == corners[1]
        rows.equalities.append(
            (there - np.where(is_fixed, corners[0], 0))[is_fixed] / self.unit[is_fixed]
        )
        rows.inequalities.append(
            within(there, np.where(is_fixed, np.inf, corners), near, self.unit)
        )
        if "target" in model.functions:
            levels, pairs = self._scaled(call, "target", t, x), np.triu(self._opposite_rows, 1)
            is_equality = pairs.any(axis=1)
            rows.equalities.append(levels[is_equality])
            # The second of a pair is still watched, as other parameters may part the two.
            rows.inequalities.append((levels - _WATCHED * pairs.any(axis=0))[~is_equality])
        return rows

    def constraint(self, call: Call, t: Array, x: Array) -> list[Array]:
        return [self._scaled(call, "constraint", t, x)] if "constraint" in self._samples else []

    def _scaled(self, call: Call, name: str, *inputs: Array) -> Array:
        samples = self._samples[name]
        slopes = np.nan_to_num(abs(samples[:, 1:] - samples[:, :1]), posinf=0).max(axis=(1, 2))
        levels = call(name, *inputs) / np.where(slopes > 0, slopes / _NUDGE, 1)
        return jnp.clip(levels, -_FAR, _FAR)

    @functools.cached_property
    def _samples(self) -> dict[str, np.ndarray]:
        """By row; by the input that is nudged, after none; and by knot."""
        (ts, xs, us), size, found = self.leg, 1 + self.model.size, {}
        points = np.vstack([ts, *self.model.system.wrap(np, list(xs.T)), np.r_[us, us[-1:]].T])
        nudges = _NUDGE * np.diag(np.r_[self.time_unit, self.unit, self.control_unit])
        points = points[:, None] + np.c_[np.zeros(len(points)), nudges][..., None]
        chosen = {"mixed": points, "constraint": points[:size], "target": points[:size, :, -1:]}
        for name in chosen.keys() & self.model.functions.keys():
            with jax.core.eval_context():  # its first use is within a trace
                found[name] = self.model.functions[name].on_host(chosen[name])
        return found

    @property
    def _opposite_rows(self) -> np.ndarray:
        """Which pairs of the target's rows add up to 0, and so are one equality."""
        levels = self._samples["target"][..., 0]
        sizes = np.ptp(levels, axis=1)[:, None]
        return abs(levels[:, None] + levels).max(axis=2) < 1e-9 * np.minimum(sizes, sizes.T)

    @functools.cached_property
    def _obstacles(self) -> list[Obstacle]:
        """Those of one structure are stacked."""
        model, groups = self.model, dict[object, list[Obstacle]]()
        for shape in model.obstacles:
            own = Obstacle.of(shape, model.states, model.periods)
            groups.setdefault(jax.tree.structure(own), []).append(own)
        return [jax.tree.map(lambda *leaves: np.stack(leaves), *alike) for alike in groups.values()]
