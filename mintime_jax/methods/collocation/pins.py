"""A mesh whose intervals end at given places along a track, and at whatever times they get there.

With an end on each knot, no interval holds a kink of the tables, and the program is smooth.
"""

import numpy as np

from ...model.track import Track
from ...paths.motion import NODES, Motion
from .settings import SETTINGS

_MOST_KNOTS = 1500  # with more, each kink is slight, and some are passed over
_ON_A_KNOT = 1e-3  # of the mean interval
_SHORT = 1e-3  # of the way: what a motion may lack


def pinned(track: Track, motion: Motion, *, keeps_ends: bool) -> Motion | None:
    """With an end on each knot, and its own too if wanted. `None` unless it goes right along."""
    times, places = motion.nodes[..., 0].ravel(), track.sign * motion.nodes[..., 1 + track.state]
    first, last, count = places[0, 0], places[-1, -1], len(places)
    if not last > track.knots[-1] - _SHORT * np.ptp(track.knots):
        return None
    if keeps_ends and np.any(places[:, -1] < places[:, 0]):
        return None
    near = _ON_A_KNOT * (last - first) / max(count, len(track.knots))
    knots = track.knots[:: 1 + len(track.knots) // _MOST_KNOTS]
    knots = np.r_[first, knots[(first + near < knots) & (knots < last - near)], last]
    if keeps_ends:
        ends = np.unique(places[1:, 0].clip(first, last))
        after = np.searchsorted(knots, ends).clip(1, len(knots) - 1)
        is_apart = np.minimum(ends - knots[after - 1], knots[after] - ends) > near
        ends = np.union1d(knots, ends[is_apart])
    else:
        pieces = np.ceil(np.diff(knots) / (last - first) * min(count, SETTINGS.intervals)).astype(
            int
        )
        ends = np.interp(np.arange(pieces.sum() + 1), np.r_[0, np.cumsum(pieces)], knots)
    ts = np.interp(ends, np.maximum.accumulate(places.ravel()), times)
    ts[[0, -1]] = 0, motion.time
    wanted = ts[:-1, None] + np.diff(ts)[:, None] * NODES
    owners = (np.searchsorted(motion.nodes[:, 0, 0], wanted.ravel(), "right") - 1).clip(0)
    shares = (wanted.ravel() - motion.nodes[owners, 0, 0]) / (motion.durations[owners] + 1e-300)
    nodes = motion.at(owners, shares[:, None].clip(0, 1)).reshape(*wanted.shape, -1)
    nodes[:, 0, 1 + track.state] = track.sign * ends[:-1]
    nodes[:, -1, 1 + track.state] = track.sign * ends[1:]
    return Motion(nodes, motion.controls[owners.reshape(wanted.shape)[:, 1]])
