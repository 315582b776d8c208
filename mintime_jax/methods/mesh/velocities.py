"""A polygon for each cell that about holds the velocities at its three corners.

Its vertices are the fastest samples in a fan of directions. They crowd round the gradient that the
cell last had, since only that side of the polygon is likely to bind.
"""

from collections.abc import Iterator

import numpy as np
import scipy.spatial
from jaxtyping import Float, Int

from ...expression.formula import Formula
from ...model.model import Model
from ...model.plane import Plane, control_samples

_SAMPLES = 72  # of the free variables
_CELLS = 512  # at once, so that their samples stay in the cache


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
        padding: Float[np.ndarray, " cells"],
        count: int,
        crowding: float,
    ) -> Float[np.ndarray, "cells count 2"]:
        fan = 2 * np.arctan(np.tan(np.pi * (np.arange(count) / count - 0.5)) / crowding)
        spacing = (np.roll(fan, -1) - np.roll(fan, 1)) % (2 * np.pi) / 2
        angles = np.arctan2(slopes[:, 1], slopes[:, 0])[:, None] + fan
        directions = np.stack([np.cos(angles), np.sin(angles)], axis=-1)
        vertices = np.empty_like(directions)
        for some, columns in self._by_cell(times, points, cells):
            fastest = self._along(columns, directions[some]).argmax(axis=2)
            chosen = columns[np.arange(len(some))[:, None], fastest]
            gains = np.einsum("cdi,cdij->cdj", directions[some], chosen)
            gains[..., 0] = 1
            for group in self.plane.groups:
                gains[..., group] /= (
                    np.linalg.norm(gains[..., group], axis=2, keepdims=True) + 1e-300
                )
            vertices[some] = np.einsum("cdij,cdj->cdi", chosen, gains)
        # Between two vertices a round set bulges out by this much.
        bulge = 1 / np.cos(np.minimum(spacing, 1) / 2)[:, None]
        return (vertices + padding[:, None, None] * directions) * bulge

    def speeds(
        self, times: np.ndarray, points: np.ndarray, cells: np.ndarray, slopes: np.ndarray
    ) -> Float[np.ndarray, "cells 3"]:
        """How fast each corner can climb its cell's slope."""
        speeds = np.empty(cells.shape)
        for some, columns in self._by_cell(times, points, cells):
            speeds[some] = self._along(columns, slopes[some, None]).reshape(len(some), 3, -1).max(2)
        return speeds

    def _by_cell(
        self, times: np.ndarray, points: np.ndarray, cells: np.ndarray
    ) -> Iterator[tuple[np.ndarray, Float[np.ndarray, "cells 3k 2 columns"]]]:
        # Cells that are taken together lie together, and so share their corners.
        order = scipy.spatial.KDTree(points[cells[:, 0]] / self.unit).indices
        for some in np.split(order, range(_CELLS, len(cells), _CELLS)):
            used, local = np.unique(cells[some], return_inverse=True)
            columns = self.columns(times[used], points[used])[local]
            yield some, columns.reshape(len(some), -1, *columns.shape[3:])

    def _along(self, columns: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """The greatest speed in each direction, for each sample."""
        along = [directions @ np.ascontiguousarray(g.mT) for g in np.moveaxis(columns, -1, 0)]
        lengths = (np.sqrt(sum(part**2 for part in along[group])) for group in self.plane.groups)
        return sum(lengths, along[0])


def _free_samples(model: Model, plane: Plane) -> Float[np.ndarray, "1+n+m k"]:
    controls, size = model.system.controls, 1 + model.size
    states = [i for i in plane.free if i < size]
    steered = [i - size for i in plane.free if i - size in controls.continuous]
    each = _SAMPLES ** (1 / max(len(states) + len(steered), 1))
    us = control_samples(model, steered, round(each ** len(steered)))
    sides = [np.linspace(plane.box[0, i], plane.box[1, i], max(round(each), 2)) for i in states]
    picks, *values = (a.ravel() for a in np.meshgrid(np.arange(len(us)), *sides, indexing="ij"))
    samples = np.vstack([np.zeros((size, len(picks))), us[picks].T])
    samples[states] = np.reshape(values, (len(states), len(picks)))
    return samples
