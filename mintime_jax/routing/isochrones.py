"""About when a boat can be at each place, along the edges of a grid. It proves nothing.

That tells how much of a forecast a voyage needs, and is drawn on its chart.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
from jaxtyping import Float

from .boat import Boat
from .places import Place
from .sea import Sea

_PASSES = 4  # each reads the weather at the times that the last one found
_MOVES = np.array([m for m in itertools.product(range(-3, 4), repeat=2) if math.gcd(*m) == 1])
_NORMALS = np.stack([f(np.linspace(0, 2 * np.pi, 48, endpoint=False)) for f in (np.cos, np.sin)])
_SLOWEST = 0.02  # of the boat's top speed: where it would make no way, it waits for a change


class Arrivals(NamedTuple):
    places: Float[np.ndarray, "2 east north"]
    hours: Float[np.ndarray, "east north"]  # `inf` on land, and beyond it

    def at(self, place: Place) -> float:
        return float(self.hours.flat[_nearest(self.places, place, np.isfinite(self.hours), 2)])


class Graph:
    """On a grid of `side` points each way."""

    def __init__(self, sea: Sea, boat: Boat, start: Place, side: int) -> None:
        lines = np.linspace(sea.window[0], sea.window[1], side).T
        self.sea, self.boat, self.places = sea, boat, np.stack(np.meshgrid(*lines, indexing="ij"))
        self.xs, self.step = self.places.reshape(2, -1), np.ptp(sea.window, axis=0) / (side - 1)
        ends = np.indices((side, side)).reshape(2, -1, 1) + _MOVES.T[:, None]
        is_open = np.all((ends >= 0) & (ends < side), axis=0)
        for share in np.linspace(0, 1, 5):
            passed = self.xs[..., None] + share * (_MOVES * self.step).T[:, None]
            is_open[is_open] = sea.inland(passed[:, is_open]) <= 0
        self.sources, self.kinds = np.nonzero(is_open)
        self.targets = np.ravel_multi_index(tuple(ends[:, is_open]), (side, side))
        is_sea = sea.inland(self.places) <= 0
        for coast in sea.coasts:  # the nearest water may be a lake
            is_sea &= coast.water_at(self.places) == coast.water_at(np.array(start))
        self.first = _nearest(self.places, start, is_sea, side)

    def shortest(self) -> Arrivals:
        """Each move takes the weather of one moment. So it can guess beyond the sea's hours."""
        count, hours = self.xs.shape[1], np.zeros(self.xs.shape[1])
        for _ in range(_PASSES):
            costs = self._costs(np.minimum(hours, self.sea.hours)[:, None], self.xs)
            lengths = (costs[self.sources, self.kinds] + costs[self.targets, self.kinds]) / 2
            graph = scipy.sparse.csr_array((lengths, (self.sources, self.targets)), (count, count))
            hours = scipy.sparse.csgraph.dijkstra(graph, indices=self.first)
        return Arrivals(self.places, hours.reshape(self.places.shape[1:]))

    def sailed(self, until: float, to: Place | None = None) -> Arrivals:
        """All moves advance together, in the weather as it changes. Later places get `inf`."""
        last = None if to is None else _nearest(self.places, to, np.True_, 0)
        hours, done = np.full(self.xs.shape[1], np.inf), np.zeros(len(self.sources))
        hours[self.first] = 0
        for t, later in itertools.pairwise(np.linspace(0, until, 1 + 2 * self.places.shape[1])):
            if last is not None and hours[last] <= t:
                break
            moves = np.flatnonzero((hours[self.sources] < later) & (hours[self.targets] > t))
            ends = np.stack([self.sources[moves], self.targets[moves]])
            points, own = np.unique(ends, return_inverse=True)
            costs = self._costs(np.array([[(t + later) / 2]]), self.xs[:, points])
            lengths = costs[own.reshape(ends.shape), self.kinds[moves]].mean(axis=0)
            # A move that has just set out makes up for the rest of the last step.
            since = np.where(done[moves] == 0, hours[ends[0]], t)
            arrivals = since + (1 - done[moves]) * lengths
            done[moves] += (later - since) / lengths
            np.minimum.at(hours, ends[1], np.where(arrivals <= later, arrivals, np.inf))
        return Arrivals(self.places, hours.reshape(self.places.shape[1:]))

    def _costs(self, times: np.ndarray, xs: np.ndarray) -> Float[np.ndarray, "points moves"]:
        rates = self.sea.rates(np, self.boat, times, xs[..., None], self.boat.courses(72)[:, None])
        rates = np.stack(np.broadcast_arrays(*rates, xs[0, :, None])[:2], -1) / self.step
        # The time for a move is the most that any of its components takes, tacking included.
        reach = (rates @ _NORMALS).max(axis=1)
        reach = np.maximum(reach, _SLOWEST * self.boat.top_speed / 60 / self.step.max())
        return ((_MOVES @ _NORMALS) / reach[:, None]).max(axis=2)


def _nearest(places: np.ndarray, place: Place, is_fit: np.ndarray | np.bool, within: float) -> int:
    """The nearest fit point, if one is within so many steps; else the nearest of all."""
    step = places[:, 1, 1] - places[:, 0, 0]
    distances = np.linalg.norm((places.T - place) / step, axis=-1).T
    return int(np.argmin(distances + within * ~is_fit))
