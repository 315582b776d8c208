"""The stand-ins that are boxes round the paths: a reach, a track's cells, and corridors."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from ..certify.corridors.corridor import Corridor
from ..certify.reach import Reach
from ..certify.track.inertia import Ramps
from ..certify.track.proof import Cells
from ..model.domain import Boxes
from ..model.model import Model
from .paths import Path
from .stand_in import StandIn

_PACE = 1e-3  # of a state's greatest rate, by which it may exceed a cell's


def _within(points: np.ndarray, corners: Any, slack: Any) -> np.ndarray:
    """Along the last axis. A side that is NaN holds nothing."""
    return np.all((corners[0] - slack <= points) & (points <= corners[1] + slack), axis=-1)


@dataclasses.dataclass(frozen=True)
class TheReach(StandIn):
    name = "the reach"
    model: Model
    reach: Reach

    def holds(self, path: Path) -> bool:
        horizon = self.reach.onward.upper[-1, 0]
        points = path.wrapped(self.model)[: 1 + self.model.size, path.times <= horizon].T

        def is_in(boxes: Boxes) -> bool:
            return bool(_within(points[:, None], boxes, path.slack).any(axis=1).all())

        return is_in(self.reach.onward) and (
            not path.arrives_by(horizon) or is_in(self.reach.arriving)
        )


@dataclasses.dataclass(frozen=True)
class TheGuessedBox(StandIn):
    name = "a guessed box"
    model: Model
    corners: Float[np.ndarray, "2 n"]
    until: float

    def holds(self, path: Path) -> bool:
        states = path.wrapped(self.model)[1 : 1 + self.model.size, path.times < self.until]
        return bool(_within(states.T, self.corners, path.slack[1:]).all())

    def inside(self, path: Path, *, may_arrive: bool) -> Path | None:
        """Until it leaves."""
        is_within = _within(path.wrapped(self.model)[1 : 1 + self.model.size].T, self.corners, 0)
        is_kept = np.logical_and.accumulate(is_within)
        arrives = may_arrive and path.arrives and bool(is_kept.all())
        return (
            path._replace(points=path.points[:, is_kept], arrives=arrives) if is_kept[0] else None
        )


@dataclasses.dataclass(frozen=True)
class TrackCells(StandIn):
    name = "a track's cells"
    model: Model
    state: int
    sign: int
    cells: Cells
    is_swept: bool  # then they speak only of paths that arrive

    def holds(self, path: Path) -> bool:
        (knots, boxes, times), size = self.cells, 1 + self.model.size
        if self.is_swept and not path.arrives_by(self.model.horizon):
            return True
        points, slack = path.wrapped(self.model), path.slack
        places = self.sign * points[1 + self.state]
        is_on_the_way = (
            (knots[0] < places) & (places < knots[-1]) & (points[0] <= self.model.horizon)
        )
        points, places = points[:, is_on_the_way], places[is_on_the_way]
        paces = self.sign * self.model.system.dynamics.on_host(points)[self.state]
        nearby = places + slack[1 + self.state] * np.array([[-1], [0], [1]])
        own = np.clip(np.searchsorted(knots, nearby) - 1, 0, len(times) - 1)
        lower, upper = boxes[0, :size][:, own].min(axis=1), boxes[1, :size][:, own].max(axis=1)
        with np.errstate(divide="ignore"):
            fastest = (np.diff(knots) / times)[own].max(axis=0)
        is_too_fast = paces > fastest + _PACE * abs(paces).max(initial=0)
        return bool(
            _within(points[:size].T, (lower.T, upper.T), slack).all() and not is_too_fast.any()
        )


def is_in_corridor(
    corridor: Corridor, path: Path, is_counted: Bool[np.ndarray, " 1+n"] | bool = True
) -> bool:
    """Of a path that arrives by its last time. It is frozen from then on."""
    if corridor.is_empty:
        return False
    points = path.points[: 1 + len(path.error)].T
    slack: Float[np.ndarray, " 1+n"] = np.where(is_counted, path.slack, np.inf)
    begins, ends = corridor.times[:-1], corridor.times[1:]
    is_then = (begins - slack[0] <= points[:, :1]) & (points[:, :1] <= ends + slack[0])
    is_there = _within(points[:, None], corridor.slabs, slack)
    # At a knot it is somewhere between the samples on either side.
    after = np.searchsorted(points[:, 0], corridor.times).clip(0, len(points) - 1)
    before = np.where(points[after, 0] <= corridor.times, after, (after - 1).clip(0))
    at_knots = np.transpose([np.interp(corridor.times, points[:, 0], row) for row in points.T])
    steps = abs(np.diff(points, axis=0, prepend=points[:1], append=points[-1:]))
    between = (before < after)[:, None] * (steps[before] + steps[after] + steps[after + 1])
    return bool(
        np.all(np.any(is_then & is_there, axis=1))
        and is_there[-1, begins > points[-1, 0] + slack[0]].all()
        and _within(at_knots, corridor.knots, slack + between).all()
    )


@dataclasses.dataclass(frozen=True)
class Corridors(StandIn):
    """The leaves of a tree. They are worked out only if a path arrives soon enough to be in one."""

    name = "the corridors"
    horizon: float
    find: Callable[[], Sequence[Corridor] | None]
    is_counted: Bool[np.ndarray, " 1+n"] | bool = True

    @functools.cached_property
    def leaves(self) -> Sequence[Corridor] | None:
        return self.find()

    def holds(self, path: Path) -> bool:
        if not path.arrives_by(self.horizon - path.slack[0]) or self.leaves is None:
            return True
        return any(is_in_corridor(leaf, path, self.is_counted) for leaf in self.leaves)


@dataclasses.dataclass(frozen=True)
class TheRamps(StandIn):
    name = "the speed that a joint's inertia allows"
    ramps: Ramps
    sign: int

    def holds(self, path: Path) -> bool:
        speed, times, caps, _ = self.ramps
        least = self.sign * path.states[speed] - path.slack[1 + speed]
        ages = [path.times + path.lag, path.times[-1] - path.times + path.slack[0]]
        return all(
            np.all(
                least <= np.r_[np.maximum.accumulate(own), np.inf][np.searchsorted(times[1:], age)]
            )
            for own, age in zip(caps[: 1 + path.arrives], ages, strict=False)
        )
