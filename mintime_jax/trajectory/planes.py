"""Obstacles as half-spaces, one for each pair of an interval and an obstacle near it.

A plane touches the obstacle where it is nearest the interval's chord. All the nodes must stay
beyond it, so no wall is too thin to be felt, and the cost does not grow with the obstacles.
"""

import numpy as np

from ..model import periodic
from ..model.crowd import Crowd, Pairs, Rows
from .collocation import Motion, Planes

_BISECTIONS = 24
_NEAREST = 3  # obstacles for each interval at first; any other that it meets is added


class Terrain:
    def __init__(self, crowd: Crowd, periods: np.ndarray, unit: np.ndarray) -> None:
        self.crowd, self.periods, self.unit = crowd, periods, unit

    def nearest(self, motion: Motion) -> Pairs:
        """The few obstacles that are nearest each interval, within about its own length."""
        begin, end = motion.nodes[:, 0, 1:], motion.nodes[:, -1, 1:]
        reach = np.linalg.norm((end - begin) / self.unit, axis=1, keepdims=True) * self.unit
        pairs = self.crowd.near(np.minimum(begin, end) - reach, np.maximum(begin, end) + reach)
        order = np.lexsort([self.clearance(begin, end, pairs)[0], pairs[0]])
        intervals, shapes = pairs[0][order], pairs[1][order]
        is_kept = np.arange(len(order)) - np.searchsorted(intervals, intervals) < _NEAREST
        return intervals[is_kept], shapes[is_kept]

    def depths(self, begin: Rows, end: Rows) -> tuple[Pairs, np.ndarray]:
        """The chords and the obstacles that meet, and how many units they overlap."""
        pairs = self.crowd.near(np.minimum(begin, end), np.maximum(begin, end))
        clearance = self.clearance(begin, end, pairs)[0]
        meets = clearance < 0
        return (pairs[0][meets], pairs[1][meets]), -clearance[meets]

    def planes(self, motion: Motion, pairs: Pairs) -> Planes:
        _, normals, offsets = self.clearance(motion.nodes[:, 0, 1:], motion.nodes[:, -1, 1:], pairs)
        return Planes(pairs[0], normals, offsets)

    def clearance(self, begin: Rows, end: Rows, pairs: Pairs) -> tuple[np.ndarray, Rows, np.ndarray]:
        """For each pair: how many units the chord is beyond its plane, and that plane."""
        begin, step = begin[pairs[0]], (end - begin)[pairs[0]]
        lower, upper, radius = (array[pairs[1]] for array in self.crowd.shapes)
        for i in np.flatnonzero(self.periods):
            around = periodic.middle(np, lower[:, i], upper[:, i], (begin[:, i], begin[:, i]))
            shift = periodic.nearest(np.floor, around, begin[:, i], self.periods[i]) - around
            lower[:, i], upper[:, i] = lower[:, i] + shift, upper[:, i] + shift
        # A ball is round in the user's units. For a box, the states' own units are as good.
        scale = np.where(radius[:, None] > 0, 1.0, self.unit)
        share = np.full((len(begin), 1), 0.5)
        for k in range(_BISECTIONS):  # the distance to a box is convex along a chord
            point = begin + share * step
            away = (point - np.clip(point, lower, upper)) / scale
            share -= np.sign(np.sum(away * step / scale, axis=1, keepdims=True)) / 2 ** (k + 2)
        # A chord that touches or crosses has no direction away, so the faces and its sides compete.
        across = np.zeros_like(step)
        bounded = np.argsort(~(np.isfinite(lower) | np.isfinite(upper)), axis=1, kind="stable")[:, :2]
        turned = np.take_along_axis(step / scale, bounded, 1)[:, ::-1] * [1, -1][: bounded.shape[1]]
        np.put_along_axis(across, bounded, turned, 1)
        faces = np.broadcast_to(np.eye(step.shape[1])[:, None], (step.shape[1], *step.shape))
        normals = np.concatenate([[away, across, -across], faces, -faces]) / scale
        normals /= np.maximum(np.linalg.norm(normals * self.unit, axis=2, keepdims=True), 1e-300)
        with np.errstate(invalid="ignore"):
            terms = np.where(normals == 0, 0, normals * np.where(normals > 0, upper, lower))
        offsets = terms.sum(axis=2) + radius * np.linalg.norm(normals, axis=2)
        beyond = np.sum(normals * begin, axis=2) + np.minimum(np.sum(normals * step, axis=2), 0) - offsets
        beyond = np.where(normals.any(axis=2), beyond, -np.inf)
        best = beyond.argmax(axis=0), np.arange(len(begin))
        return beyond[best], normals[best], offsets[best]
