"""A search forward in time that keeps the few states which have climbed furthest.

It is the isochrone method of routing, steered by a guide. Its steps follow the true dynamics, so
it tacks where a relaxed path would sail into the wind. Each sharp turn has a price, so it tacks no
more often than pays.
"""

from typing import NamedTuple

import numpy as np
import scipy.spatial
from jaxtyping import Bool, Float

from ...expression.formula import Formula
from ...model.model import Model
from ...model.plane import control_samples
from ...runtime.clock import Clock
from ...value.surface import Surface
from ..ground import Ground
from ..terrain import Terrain

Rows = Float[np.ndarray, "count 2"]

_CONTROLS = 72
_RIVALS = 3  # for one bucket, until they are known to be feasible
_BUCKET = 0.6  # of a step
_BECALMED = 1e-6  # units: what stands for the stride while most states cannot move
_SHARP = 0.5  # a change of velocity, relative to the speed, that counts as a turn
_TURN_PRICE = 1e-3  # of the whole time
_STALE = 0.5  # of the time since its bucket was first reached: the price of coming late
_PATIENCE = 3  # times the steps that were expected


class Track(NamedTuple):
    points: Float[np.ndarray, "3 steps+1"]  # columns `(t, x)`
    controls: Float[np.ndarray, "steps m"]


class _States(NamedTuple):
    xs: Rows
    velocities: Rows
    prices: np.ndarray
    parents: np.ndarray
    controls: np.ndarray

    def take(self, rows: np.ndarray) -> "_States":
        return _States(*(array[rows] for array in self))


class Isochrones:
    """For a problem with two states. It keeps `width` of them at each step."""

    def __init__(
        self,
        model: Model,
        surface: Surface,
        unit: Float[np.ndarray, " 2"],
        ground: Ground,
        width: int,
    ) -> None:
        self.width = width
        self.model, self.surface, self.unit = model, surface, unit
        self.terrain = Terrain(ground.solid, model.periods, unit)
        self.dynamics, controls = Formula.of(model.dynamics), model.system.controls
        self.options = control_samples(model, controls.continuous, _CONTROLS)

    def search(
        self, starts: Rows, ends: Rows, time: float, steps: int, clock: Clock
    ) -> Track | None:
        """To within a step of one of `ends`, which should take about `time`."""
        length, goal = time / steps, scipy.spatial.KDTree(ends / self.unit)
        none = np.zeros(len(starts), int)
        layers = [_States(starts, 0 * starts, 0.0 * none, none, none)]
        seen: dict[int, int] = {}
        for k in range(int(min(_PATIENCE * steps, np.ceil(self.model.horizon / length)))):
            if clock.expired():
                return None
            states = self._advance(layers[-1], k * length, length, time, seen, k)
            if len(states.xs) == 0:
                return None
            layers.append(states.take(np.arange(min(len(states.xs), self.width))))
            distances, nearest = goal.query(layers[-1].xs / self.unit)
            strides = length * np.linalg.norm(layers[-1].velocities / self.unit, axis=1)
            near = np.flatnonzero(distances <= _BUCKET * strides)
            near = near[self.is_clear(layers[-1].xs[near], ends[nearest[near]])]
            if len(near):
                lateness = layers[-1].prices[near] + length * distances[near] / strides[near]
                return self._trace(layers, int(near[lateness.argmin()]), length)
        return None

    def _advance(
        self, states: _States, t: float, length: float, time: float, seen: dict[int, int], k: int
    ) -> _States:
        """The best state in each bucket after one step, and the best of those first."""
        parents, picks = np.indices((len(states.xs), len(self.options))).reshape(2, -1)
        begin, us = states.xs[parents], self.options[picks]
        velocities = self._rates(t + length / 2, states.xs[:, None], self.options).reshape(-1, 2)
        velocities = np.nan_to_num(velocities, posinf=0, neginf=0)  # such a step is refused below
        before, after = states.velocities[parents] / self.unit, velocities / self.unit
        is_turn = np.linalg.norm(after - before, axis=1) > _SHARP * np.linalg.norm(before, axis=1)
        prices = states.prices[parents] + _TURN_PRICE * time * is_turn
        heights, slopes = self.surface(states.xs)
        scores = heights[parents] + length * np.sum(slopes[parents] * velocities, axis=1) - prices
        stride = length * np.median(np.linalg.norm(after, axis=1).reshape(len(heights), -1).max(1))
        if not stride < np.inf:
            return states.take(np.zeros(0, int))
        side = 2.0 ** np.round(np.log2(_BUCKET * (stride or _BECALMED)))
        cells = np.floor((begin + length * velocities) / self.unit / side).astype(int)
        # Both tacks must survive in one place, as either may be the one to hold.
        places = (cells[:, 0] << 32) + (cells[:, 1] << 8) + int(np.log2(side)) % 64 * 4
        buckets = places + (
            np.sum(after * slopes[parents][:, ::-1] * [1, -1] * self.unit[::-1], 1) > 0
        )
        rows = _leaders(buckets, np.nan_to_num(scores, nan=-np.inf), _RIVALS)
        begin, us = begin[rows], us[rows]
        middle = begin + length / 2 * velocities[rows]
        velocities = self._rates(t + length / 2, middle, us)
        end = begin + length * velocities
        is_allowed = self._is_allowed(t, length, begin, end, us)
        found = _States(end, velocities, prices[rows], parents[rows], picks[rows]).take(is_allowed)
        rows = rows[is_allowed]
        ages = k - np.array([seen.get(place, k) for place in places[rows].tolist()])
        scores = self.surface(found.xs)[0] - found.prices - _STALE * length * ages
        best = _leaders(buckets[rows], scores, 1)
        best = best[np.argsort(-scores[best])]
        for place in places[rows[best[: self.width]]].tolist():
            seen.setdefault(place, k)
        return found.take(best)

    def is_clear(self, begin: Rows, end: Rows) -> Bool[np.ndarray, " count"]:
        """Whether these straight steps miss the obstacles."""
        return ~np.isin(np.arange(len(begin)), self.terrain.depths(begin, end)[0][0])

    def _rates(self, t: float, xs: Rows, us: np.ndarray) -> Rows:
        inputs = [np.array(min(t, self.model.horizon)), *np.moveaxis(xs, -1, 0), *us.T]
        return np.moveaxis(self.dynamics.broadcast(inputs), 0, -1)

    def _is_allowed(self, t: float, length: float, begin: Rows, end: Rows, us: Rows) -> np.ndarray:
        system = self.model.system
        is_allowed = np.all((system.lower <= end) & (end <= system.upper), axis=1)
        for share in (0.25, 0.5, 0.75, 1.0):
            points = np.vstack(
                [
                    np.full(len(end), min(t + share * length, self.model.horizon)),
                    (begin + share * (end - begin)).T,
                ]
            )
            is_allowed &= np.all(system.constraint.on_host(points) <= 0, axis=0)
        is_allowed &= np.all(system.mixed.on_host(np.vstack([points, us.T])) <= 0, axis=0)
        is_allowed[is_allowed] = self.is_clear(begin[is_allowed], end[is_allowed])
        return is_allowed

    def _trace(self, layers: list[_States], row: int, length: float) -> Track:
        xs, picks = [], []
        for layer in layers[::-1]:
            xs.append(layer.xs[row])
            picks.append(layer.controls[row])
            row = layer.parents[row]
        points = np.vstack([length * np.arange(len(xs)), np.transpose(xs[::-1])])
        return Track(points, self.options[picks[-2::-1]])


def _leaders(buckets: np.ndarray, scores: np.ndarray, count: int) -> np.ndarray:
    """The rows of the `count` best in each bucket."""
    order = np.lexsort([-scores, buckets])
    is_same = buckets[order[count:]] == buckets[order[:-count]]
    return order[np.r_[np.ones(min(count, len(order)), bool), ~is_same]]
