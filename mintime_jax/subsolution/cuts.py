"""The pool of cuts. A cut is a point `(t, x, u)`, so it outlives the basis that found it."""

from typing import NamedTuple

import numpy as np

from ..model.system import System
from ..value.function import ValueFunction, rows_on_host
from .ascent import PATH
from .master import Rows

_UNTRIED = 2.0  # above every leverage, so that a new cut takes part at least once
_BLOCK = 128  # rows that share a window of the basis


class Cuts(NamedTuple):
    """One cut per row of each field."""

    points: np.ndarray
    kinds: np.ndarray
    scores: np.ndarray  # leverage, with memory: rows dropped by the present one alone cycle
    multipliers: np.ndarray

    def take(self, rows: np.ndarray) -> "Cuts":
        return Cuts(*(field[rows] for field in self))


def new_cuts(points: np.ndarray, kinds: np.ndarray) -> Cuts:
    return Cuts(points, kinds, np.full(len(points), _UNTRIED), np.zeros(len(points)))


class Pool:
    """Cuts with their rows in one basis, for coefficients in units of `time_unit`."""

    def __init__(self, system: System, value: ValueFunction, time_unit: float) -> None:
        self.system, self.value, self.time_unit = system, value, time_unit
        self.capacity = 8 * value.size + 600
        start = np.r_[0, system.start][:, None]
        self.anchor = rows_on_host(value, start, start)[0, 0]
        self.width = value.window(start)[1]
        self.cuts = new_cuts(np.zeros((0, len(start) + system.controls.size)), np.zeros(0, int))
        self.rows = np.zeros((0, 2, self.width))  # the functions, and their rates
        self.offsets = np.zeros(0, int)
        self._places = np.zeros(0, int)

    def add(self, cuts: Cuts) -> None:
        if len(cuts.points) == 0:
            return
        z = cuts.points[:, : 1 + self.system.size].T
        velocity = np.vstack([np.ones(z.shape[1]), self.system.dynamics.on_host(cuts.points.T)])
        velocity = np.where(cuts.kinds == PATH, self.time_unit * velocity, 0)
        offsets, rows = self.value.window(z)[0], []
        for first in range(0, len(offsets), 1024):
            part = slice(first, first + 1024)
            dense = rows_on_host(self.value, z[:, part], velocity[:, part]).swapaxes(0, 1)
            if self.width < self.value.size:
                columns = offsets[part, None, None] + np.arange(self.width)
                dense = np.take_along_axis(dense, columns, axis=2)
            rows.append(dense)
        self.cuts = Cuts(*map(np.concatenate, zip(self.cuts, cuts, strict=True)))
        self.rows = np.concatenate([self.rows, *rows])
        self.offsets = np.concatenate([self.offsets, offsets])
        usable = abs(self.rows).max(axis=(1, 2)) < 1e12  # false for NaN too
        ranking = np.argsort(-np.where(usable, self.cuts.scores, -1), kind="stable")
        self.keep(np.sort(ranking[: min(self.capacity - 1, usable.sum())]))

    def keep(self, rows: np.ndarray) -> None:
        self.cuts, self.rows, self.offsets = (
            self.cuts.take(rows),
            self.rows[rows],
            self.offsets[rows],
        )

    def master_rows(
        self, coefficients: np.ndarray, active: np.ndarray, cap: float, focus: float
    ) -> Rows:
        """The cuts, and `V(0, start) <= cap`, with the focus term replaced by its tangent."""
        columns = self.offsets[:, None] + np.arange(self.width)
        values, rates, on_target = self.rows[:, 0], self.rows[:, 1], self.cuts.kinds != PATH
        times = self.cuts.points[:, 0] / self.time_unit
        off_front = times + np.einsum("ij,ij->i", values, coefficients[columns])
        off_front -= self.anchor @ coefficients
        tangent = np.where(on_target, 0, 2 * focus * off_front)
        local = np.where(on_target, 1, -tangent)[:, None] * values - rates
        bounds = np.where(on_target, 0, 1 + tangent * (times - off_front / 2))
        blocks, length, offsets, self._places = self._arrange()

        def placed(array: np.ndarray, last: float, filler: float = 0) -> np.ndarray:
            result = np.full((blocks * length, *array.shape[1:]), filler, array.dtype)
            result[self._places[:-1]], result[self._places[-1]] = array, last
            return result.reshape(blocks, length, *array.shape[1:])

        return Rows(
            placed(local if active.all() else local * active[columns], 0).swapaxes(1, 2),
            offsets,
            placed(tangent, 1),
            self.anchor * active,
            placed(bounds, cap, 1),
            placed(np.ones(len(bounds), bool), True),
        )

    def _arrange(self) -> tuple[int, int, np.ndarray, np.ndarray]:
        """Deal the rows, the cap last, into a fixed number of blocks of one window each."""
        offsets = np.r_[self.offsets, 0]
        if self.width == self.value.size:
            return 1, self.capacity, np.zeros(1, int), np.arange(len(offsets))
        leading = self.value.basis.layout.leading or 0
        blocks = -(-self.capacity // _BLOCK) + self.value.basis.axes[leading].cells
        places = np.empty(len(offsets), int)
        block_offsets: list[int] = []
        for offset in np.unique(offsets):
            members = np.flatnonzero(offsets == offset)
            places[members] = len(block_offsets) * _BLOCK + np.arange(len(members))
            block_offsets += [offset] * -(-len(members) // _BLOCK)
        return blocks, _BLOCK, np.pad(block_offsets, (0, blocks - len(block_offsets))), places

    def rescore(self, leverages: np.ndarray, multipliers: np.ndarray) -> None:
        places = self._places[:-1]
        earlier = np.where(self.cuts.scores == _UNTRIED, 0, self.cuts.scores)
        scores = np.maximum(0.9 * earlier, np.clip(np.nan_to_num(leverages[places]), 0, 1))
        self.cuts = self.cuts._replace(scores=scores, multipliers=multipliers[places])
