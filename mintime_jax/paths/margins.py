"""How far a plan keeps from each limit and from the target's edges, and the barrier on that.

Points are rows `(t, u, x)` along the last axis. Margins are in units, and positive inside.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from ..model.model import Model

Points = Float[np.ndarray, "... 1+m+n"]

_STEP = 1e-4  # of differences
_FAR = 2.5  # a margin that is not worth a row


class Margins:
    """Of some sides, `lower <= z <= upper`, and of some `levels <= 0`."""

    def __init__(
        self,
        sides: Float[np.ndarray, "2 m+n"],
        levels: Callable[[np.ndarray], np.ndarray],
        unit: Float[np.ndarray, " m+n"],
        typical: Points,
    ) -> None:
        self.levels, self.unit = levels, unit
        self.moves = _STEP * np.pad(np.diag(unit), [(0, 0), (1, 0)])
        side, self.places = np.nonzero(np.isfinite(sides))
        self.signs, self.ends = 1 - 2 * side, sides[side, self.places]
        self.scale = np.ones(len(levels(typical.reshape(-1, typical.shape[-1]).T)))
        slopes = np.linalg.norm(self._slopes(typical.reshape(-1, typical.shape[-1])), axis=2)
        self.scale = np.where(slopes.any(axis=0), slopes.mean(axis=0), 1.0)

    def __call__(self, points: Points) -> np.ndarray:
        sides = self.signs * (points[..., 1 + self.places] - self.ends) / self.unit[self.places]
        return np.concatenate([sides, self._curved(points)], axis=-1)

    def rows(self, points: Float[np.ndarray, "count 1+m+n"], floor: float) -> list[np.ndarray]:
        """For each point, rows in `(u, x, 1)` whose squares model twice its `barrier`."""
        found, sides = [], self.signs[:, None] * np.eye(len(self.unit))[self.places]
        for margins, curved in zip(self(points), self._slopes(points), strict=True):
            is_near = margins < _FAR
            slopes, margins = np.vstack([sides, curved])[is_near], margins[is_near, None]
            room = np.maximum(margins, floor)
            found.append(np.hstack([slopes, margins - 2 * room]) / room)
        return found

    def _curved(self, points: Points) -> np.ndarray:
        if not len(self.scale):
            return points[..., :0]
        levels = self.levels(points.reshape(-1, points.shape[-1]).T).T / self.scale
        return -levels.reshape(*points.shape[:-1], -1)

    def _slopes(self, points: np.ndarray) -> Float[np.ndarray, "count levels m+n"]:
        if not len(self.scale):
            return np.zeros((len(points), 0, len(self.unit)))
        points = points[:, None]
        changes = self._curved(points + self.moves) - self._curved(points - self.moves)
        return np.nan_to_num(changes.mT / (2 * _STEP), posinf=0, neginf=0)


def barrier(margins: np.ndarray, floor: float) -> np.ndarray:
    """Minus the logarithm, continued below `floor` as a parabola."""
    room = np.clip(margins, floor, _FAR)
    below = np.maximum(1 - margins / floor, 0)
    return np.sum(below + below**2 / 2 - np.log(room), axis=-1)


def on_the_way(model: Model, unit: np.ndarray, typical: Points) -> Margins:
    """Of the controls' set, the state box, the constraint and the obstacles."""
    system, controls = model.system, model.system.controls
    is_limit = ~model.is_open & (model.periods == 0) & ~_finishing_lines(model)
    box = np.where(is_limit, [system.lower, system.upper], np.inf)
    sides = np.hstack([[controls.lower, controls.upper], box])
    sides[:, np.flatnonzero(controls.lower == controls.upper)] = np.inf

    def levels(points: np.ndarray) -> np.ndarray:
        t, us, xs = np.split(points, [1, 1 + controls.size])
        columns = np.vstack([t, *system.wrap(np, list(xs)), us])
        offsets = us - controls.center[:, None]
        balls = [
            np.sum(offsets[list(ball)] ** 2, axis=0) - radius**2
            for ball, radius in zip(controls.balls, controls.radii, strict=True)
        ]
        return np.vstack([model.path_levels(columns), system.mixed.on_host(columns), *balls])

    return Margins(sides, levels, unit, typical)


def _finishing_lines(model: Model) -> np.ndarray:
    """The faces of the state box that the target lies beyond."""
    system = model.system
    below = (system.target_upper == system.lower) & (system.target_lower < system.lower)
    above = (system.target_lower == system.upper) & (system.target_upper > system.upper)
    return np.stack([below, above]) & (model.periods == 0)


def at_the_end(model: Model, unit: np.ndarray, end: Float[np.ndarray, " 1+m+n"]) -> Margins:
    """Of the target. A coordinate that it fixes has two margins, which pull it to the middle."""
    system, first = model.system, 1 + model.system.controls.size
    turns = end[first:] - np.array(system.near_target(np, list(end[first:])))
    box = np.stack([system.target_lower, system.target_upper])
    box = np.where(_finishing_lines(model), [system.lower, system.upper], box) + turns
    sides = np.pad(box, [(0, 0), (first - 1, 0)], constant_values=np.inf)
    if model.target_levels:
        sides[:] = np.inf

    def levels(points: np.ndarray) -> np.ndarray:
        return model.target_values(np.vstack([points[0], points[first:]]))

    return Margins(sides, levels, unit, end[None])
