"""A polygon for each cell that about holds the velocities at its three corners.

Its vertices are the fastest samples in a fan of directions. They crowd round the gradient that the
cell last had, since only that side of the polygon is likely to bind.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..expression.formula import Formula
from ..model.model import Model
from ..model.plane import Plane

_SAMPLES = 120  # of the free variables
_CELLS = 512  # at once, so that their samples stay in the cache


class Polygons(NamedTuple):
    vertices: Float[np.ndarray, "cells count 2"]
    spread: Float[np.ndarray, " cells"]  # between the corners, of their speeds along the gradient


class Sampler:
    """Velocities are in `unit`s of each state."""

    def __init__(self, model: Model, plane: Plane, unit: Float[np.ndarray, " 2"]) -> None:
        self.plane, self.unit, self.formula = plane, unit, Formula.of(plane.formulas)
        self.samples = _free_samples(model, plane)

    def columns(self, times: np.ndarray, points: np.ndarray) -> Float[np.ndarray, "at k 2 columns"]:
        """`g0` and each `g_j`, for each sample of the free variables."""
        inputs = list(self.samples[:, None])
        inputs[0] = np.clip(times, *self.plane.box[:, 0])[:, None]
        for row, coordinate in zip(self.plane.rows, points.T, strict=True):
            inputs[row] = np.clip(coordinate, *self.plane.box[:, row])[:, None]
        values = np.moveaxis(self.formula.broadcast(inputs), 0, -1)
        values = values.reshape(len(times), -1, 2, values.shape[-1] // 2) / self.unit[:, None]
        return np.nan_to_num(values, posinf=0, neginf=0)

    def polygons(
        self,
        times: Float[np.ndarray, " points"],
        points: Float[np.ndarray, "points 2"],
        cells: Int[np.ndarray, "cells 3"],
        slopes: Float[np.ndarray, "cells 2"],
        count: int,
        crowding: float,
    ) -> Polygons:
        even = np.pi * (np.arange(count) / count - (count // 2) / count)
        fan = 2 * np.arctan(np.tan(even) / crowding)
        spacing = (np.roll(fan, -1) - np.roll(fan, 1)) % (2 * np.pi) / 2
        angles = np.arctan2(slopes[:, 1], slopes[:, 0])[:, None] + fan
        directions = np.stack([np.cos(angles), np.sin(angles)], axis=-1)
        vertices, spread = np.empty_like(directions), np.empty(len(cells))
        order = np.argsort(cells.min(axis=1))  # neighbours share their corners' samples
        for some in np.split(order, range(_CELLS, len(cells), _CELLS)):
            used, local = np.unique(cells[some], return_inverse=True)
            columns = self.columns(times[used], points[used])[local]
            vertices[some], speeds = self._fastest(columns, directions[some], count // 2)
            spread[some] = np.ptp(speeds, axis=1) / (abs(speeds).max(axis=1) + 1e-300)
        # Between two vertices a round set bulges out by this much.
        return Polygons(vertices / np.cos(np.minimum(spacing, 1) / 2)[:, None], spread)

    def _fastest(
        self, columns: Float[np.ndarray, "cells 3 k 2 columns"], directions: np.ndarray, ahead: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The fastest velocity in each direction; and each corner's speed in the one `ahead`."""
        columns = columns.reshape(len(columns), -1, *columns.shape[3:])
        along = [directions @ g.transpose(0, 2, 1) for g in np.moveaxis(columns, -1, 0)]
        speeds = along[0]
        for group in self.plane.groups:
            speeds = speeds + np.sqrt(sum(part**2 for part in along[group]))
        chosen = columns[np.arange(len(columns))[:, None], speeds.argmax(axis=2)]
        gains = np.einsum("cdi,cdij->cdj", directions, chosen)
        gains[..., 0] = 1
        for group in self.plane.groups:
            gains[..., group] /= np.linalg.norm(gains[..., group], axis=-1, keepdims=True) + 1e-300
        at_corners = speeds[:, ahead].reshape(len(columns), 3, -1).max(axis=2)
        return np.einsum("cdij,cdj->cdi", chosen, gains), at_corners


def _free_samples(model: Model, plane: Plane) -> Float[np.ndarray, "1+n+m k"]:
    controls, size = model.system.controls, 1 + model.size
    states = [i for i in plane.free if i < size]
    steered = [i - size for i in plane.free if i - size in controls.continuous]
    each = _SAMPLES ** (1 / max(len(states) + len(steered), 1))
    us = controls.lattice(steered, round(each ** len(steered)))
    sides = [np.linspace(*plane.box[:, i], max(round(each), 2)) for i in states]
    picks, *values = (a.ravel() for a in np.meshgrid(np.arange(len(us)), *sides, indexing="ij"))
    samples = np.vstack([np.zeros((size, len(picks))), us[picks].T])
    samples[states] = np.reshape(values, (len(states), len(picks)))
    return samples
