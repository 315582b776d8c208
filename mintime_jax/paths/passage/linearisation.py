"""A path as segments between nodes, each with one held control, and its first-order model.

    x[k + 1] - x[k] = h mean of f(y(s), u[k]) + offset[k],    y(s) the cubic between the two nodes

Nothing here needs a derivative to exist. Other controls are tried, and slopes are secants, so a
kink in a table does no harm. Times and states are in units.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...expression.formula import Formula
from ...model.model import Model
from ..motion import NODES, Motion
from ..terrain import Terrain

_SHARES = np.linspace(0, 1, 9)
_SIMPSON = np.array([1, 4, 2, 4, 2, 4, 2, 4, 1]) / 24
_SCALES = 3.0 ** -np.arange(4)  # of the nudges to a control
_PARTS = 4  # of a segment; each has a row for its worst point
_ZOOMS = 4
_TAPER = 50  # margins grow from nothing over one such part of the time, as an end may touch a wall


class Segments(NamedTuple):
    nodes: Float[np.ndarray, "segments+1 1+n"]
    controls: Float[np.ndarray, "segments m"]


class Limits(NamedTuple):
    """Each row: `value + slopes . (the move of the point at this share of this segment) <= 0`."""

    segments: Int[np.ndarray, " rows"]
    shares: Float[np.ndarray, " rows"]
    values: Float[np.ndarray, " rows"]
    slopes: Float[np.ndarray, "rows 1+n"]


class Linearised(NamedTuple):
    options: Float[np.ndarray, "segments options m"]  # the first is the segment's own control
    velocities: Float[np.ndarray, "segments options n"]  # the mean under each
    jacobians: Float[np.ndarray, "segments n 1+n"]
    defects: Float[np.ndarray, "segments n"]
    limits: Limits

    @property
    def violation(self) -> float:
        return float(abs(self.defects).sum() + self.limits.values.clip(0).sum())


class Lineariser:
    """`rows` are those of the constraint that have a slope; `terrain` stands for the others."""

    def __init__(
        self, model: Model, terrain: Terrain, rows: Sequence[int], unit: Float[np.ndarray, " 1+n"]
    ) -> None:
        self.model, self.terrain, self.unit = model, terrain, unit
        self.dynamics = Formula.of(model.dynamics)
        self.constraint = Formula.of([model.constraint[row] for row in rows])

    def linearise(
        self, segments: Segments, radius: float, turn: float, margin: float
    ) -> Linearised:
        """For nodes that move by `radius`, and controls by the share `turn` of their range."""
        nodes, controls, size = segments.nodes, self.model.system.controls, self.model.size
        lengths = np.diff(nodes[:, 0])
        ends = np.stack([nodes[:-1], nodes[1:]], axis=1)
        rates = self._rates(ends, segments.controls[:, None])
        tangents = lengths[:, None, None] * np.concatenate([np.ones((len(ends), 2, 1)), rates], 2)
        cubics = np.concatenate([ends, tangents], axis=1)
        points = _along(cubics, _SHARES)
        axes = np.diag(controls.upper - controls.lower)[controls.continuous]
        nudges = turn * np.r_[_SCALES, -_SCALES][:, None, None] * axes
        nudges = np.vstack([np.zeros(controls.size), nudges.reshape(-1, controls.size)])
        options = np.stack(controls.project(np, list((segments.controls[:, None] + nudges).T))).T
        velocities = _SIMPSON @ self._rates(points[:, None], options[:, :, None])
        moves = radius / 2 * np.stack([np.eye(1 + size), -np.eye(1 + size)])
        moved = _SIMPSON @ self._rates(points + moves[:, :, None, None], segments.controls[:, None])
        jacobians = (moved[0] - moved[1]).transpose(1, 2, 0) / radius
        defects = np.diff(nodes[:, 1:], axis=0) - lengths[:, None] * velocities[:, 0]
        parts = (
            self._constraint(cubics, radius),
            self._obstacles(cubics),
            self._target(nodes, radius),
        )
        limits = Limits(*map(np.concatenate, zip(*parts, strict=True)))
        progress = (nodes[limits.segments, 0] + limits.shares * lengths[limits.segments]) / nodes[
            -1, 0
        ]
        values = limits.values + margin * np.clip(_TAPER * np.minimum(progress, 1 - progress), 0, 1)
        is_near = values > -2 * radius * abs(limits.slopes).sum(axis=1)
        limits = Limits(*(array[is_near] for array in limits._replace(values=values)))
        return Linearised(options, velocities, jacobians, defects, limits)

    def _rates(self, points: np.ndarray, us: np.ndarray) -> np.ndarray:
        """The last axis holds the components, here as in the result."""
        t, *x = np.moveaxis(points * self.unit, -1, 0)
        x = list(map(np.clip, x, self.model.system.lower, self.model.system.upper))
        rates = self.dynamics.broadcast([t, *x, *np.moveaxis(us, -1, 0)])
        return np.moveaxis(rates, 0, -1) * self.unit[0] / self.unit[1:]

    def _levels(self, points: np.ndarray) -> np.ndarray:
        """The constraint's rows, and then how far the points are outside the state box."""
        system, z = self.model.system, np.moveaxis(points * self.unit, -1, 0)
        outside = np.maximum(system.lower - z[1:].T, z[1:].T - system.upper) / self.unit[1:]
        return np.concatenate([self.constraint.on_host(z), outside.T])

    def _constraint(self, cubics: np.ndarray, radius: float) -> Limits:
        """A corner pokes between any samples, so each part's worst point is closed in on."""
        count, size = len(self.constraint.outputs) + self.model.size, cubics.shape[2]
        rows, segments, parts = self._near(cubics, radius)
        step = min(radius / 4, 1e-4)
        moves = step * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])[:, None, None]
        shares, width = np.tile((parts + 0.5) / _PARTS, (len(moves), 1)), 0.5 / _PARTS
        for _ in range(_ZOOMS):
            tried = shares[..., None] + width * np.linspace(-1, 1, 9)
            tried = np.clip(tried, parts[:, None] / _PARTS, (parts[:, None] + 1) / _PARTS)
            levels = self._levels(_along(cubics[segments], tried) + moves)
            levels = np.take_along_axis(levels, rows[None, None, :, None], axis=0)[0]
            shares = np.take_along_axis(tried, levels.argmax(axis=2)[..., None], axis=2)[..., 0]
            worst, width = levels.max(axis=2), width / 5
        slopes = (worst[1 : 1 + size] - worst[1 + size :]).T / (2 * step)
        steepness = np.linalg.norm(slopes, axis=1) + 1e-300
        # One scale for each row of the constraint keeps the values of two paths comparable.
        scales = np.ones(count)
        for row in np.unique(rows):
            scales[row] = np.quantile(steepness[rows == row], 0.75)
        return Limits(segments, shares[0], worst[0] / scales[rows], slopes / scales[rows, None])

    def _near(self, cubics: np.ndarray, radius: float) -> tuple[np.ndarray, ...]:
        """The rows, segments and parts in which a step could break a limit."""
        size, count = cubics.shape[2], 4 * _PARTS
        points = _along(cubics, (np.arange(count) + 0.5) / count)
        reach = 2 * radius + np.linalg.norm(cubics[:, 1] - cubics[:, 0], axis=1)[:, None] / count
        steps = np.vstack([np.zeros(size), np.eye(size)])[:, None, None] * reach[..., None]
        levels = self._levels(points + steps)
        is_near = levels[:, 0] + 1.5 * abs(levels[:, 1:] - levels[:, :1]).sum(axis=1) > 0
        return np.nonzero(is_near.reshape(len(levels), len(cubics), _PARTS, -1).any(axis=3))

    def _obstacles(self, cubics: np.ndarray) -> Limits:
        motion = Motion(_along(cubics, NODES) * self.unit, np.zeros((len(cubics), 0)))
        segments, normals, offsets = self.terrain.half_spaces(
            motion, self.terrain.near(motion, motion)
        )
        shares = np.linspace(0, 1, _PARTS + 1)
        xs = (_along(cubics[segments], shares) * self.unit)[..., 1:]
        values = offsets[:, None] - np.sum(xs * normals[:, None], axis=2)
        slopes = np.repeat(
            np.c_[np.zeros(len(segments)), -normals] * self.unit, len(shares), axis=0
        )
        return Limits(
            np.repeat(segments, len(shares)), np.tile(shares, len(segments)), values.ravel(), slopes
        )

    def _target(self, nodes: np.ndarray, radius: float) -> Limits:
        system, size, step = self.model.system, nodes.shape[1], min(radius, 1e-6)
        z = (
            nodes[-1] + step * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
        ) * self.unit
        sides = np.hstack([system.target_lower - z[:, 1:], z[:, 1:] - system.target_upper]).T
        levels = np.vstack([sides[np.isfinite(sides[:, 0])], system.target_levels.on_host(z.T)])
        slopes = (levels[:, 1 : 1 + size] - levels[:, 1 + size :]) / (2 * step)
        scales, ones = np.linalg.norm(slopes, axis=1) + 1e-300, np.ones(len(levels))
        # A set is entered by a hair, as its tolerance is far finer than a point's.
        is_point = np.tile(system.target_lower == system.target_upper, 2)[np.isfinite(sides[:, 0])]
        depths = 1e-7 * np.r_[~is_point, np.ones(len(levels) - len(is_point))]
        last = np.full(len(levels), len(nodes) - 2)
        return Limits(last, ones, levels[:, 0] / scales + depths, slopes / scales[:, None])


def _along(cubics: Float[np.ndarray, "segments 4 1+n"], shares: np.ndarray) -> np.ndarray:
    """Hermite's form: two points, and then two tangents."""
    s, r = shares, 1 - shares
    return np.stack([r * r * (1 + 2 * s), s * s * (1 + 2 * r), s * r * r, -s * s * r], -1) @ cubics
