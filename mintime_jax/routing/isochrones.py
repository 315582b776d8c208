"""About when a boat can be at each place: shortest paths on a grid. It proves nothing.

They tell how much of a forecast a voyage needs, and are drawn on its chart.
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
_NORMALS = 48
_SLOWEST = 0.02  # of the boat's top speed: where it would make no way, it waits for a change


class Arrivals(NamedTuple):
    places: Float[np.ndarray, "2 east north"]
    hours: Float[np.ndarray, "east north"]  # `inf` on land, and beyond it

    def at(self, place: Place) -> float:
        return float(self.hours.flat[_nearest(self.places, place, np.isfinite(self.hours), 2)])


def arrivals(sea: Sea, boat: Boat, start: Place, side: int) -> Arrivals:
    """On a grid of `side` points each way."""
    places = np.stack(
        np.meshgrid(*np.linspace(sea.window[0], sea.window[1], side).T, indexing="ij")
    )
    xs, step, is_sea = (
        places.reshape(2, -1),
        np.ptp(sea.window, axis=0) / (side - 1),
        sea.inland(places) <= 0,
    )
    moves = np.array([m for m in itertools.product(range(-3, 4), repeat=2) if math.gcd(*m) == 1])
    ends = np.indices((side, side)).reshape(2, -1, 1) + moves.T[:, None]
    is_open = np.all((ends >= 0) & (ends < side), axis=0)
    for share in np.linspace(0, 1, 5):
        is_open &= sea.inland(xs[..., None] + share * (moves * step).T[:, None]) <= 0
    sources, kinds = np.nonzero(is_open)
    targets = np.ravel_multi_index(tuple(ends[:, is_open]), (side, side))
    angles = np.linspace(0, 2 * np.pi, _NORMALS, endpoint=False)
    normals = np.stack([np.cos(angles), np.sin(angles)])
    for coast in sea.coasts:  # the nearest water may be a lake
        is_sea &= coast.water_at(places) == coast.water_at(np.array(start))
    first, hours = _nearest(places, start, is_sea, side), np.zeros(side * side)
    for _ in range(_PASSES):
        times = np.minimum(hours, sea.hours)[:, None]
        rates = (
            np.stack(
                np.broadcast_arrays(
                    *sea.rates(np, boat, times, xs[..., None], boat.courses(72)[:, None])
                ),
                -1,
            )
            / step
        )
        # The time for a move is the most that any of its components takes, tacking included.
        reach = np.stack([(rates @ normal).max(axis=1) for normal in normals.T], axis=1)
        reach = np.maximum(reach, _SLOWEST * boat.top_speed / 60 / step.max())
        costs = np.stack([(move @ normals / reach).max(axis=1) for move in moves], axis=1)
        lengths = (costs[sources, kinds] + costs[targets, kinds]) / 2
        graph = scipy.sparse.csr_array((lengths, (sources, targets)), (side * side,) * 2)
        hours = scipy.sparse.csgraph.dijkstra(graph, indices=first)
    return Arrivals(places, hours.reshape(side, side))


def _nearest(places: np.ndarray, place: Place, is_fit: np.ndarray, within: float) -> int:
    """The nearest fit point, if one is within so many steps; else the nearest of all."""
    step = places[:, 1, 1] - places[:, 0, 0]
    distances = np.linalg.norm((places.T - place) / step, axis=-1).T
    return int(np.argmin(distances + within * ~is_fit))
