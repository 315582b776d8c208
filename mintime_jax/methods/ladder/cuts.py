"""The pool of cuts. A cut is a point `(t, x, u)`, so it outlives the basis that found it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...model.system import System
from ...value.function import ValueFunction
from .ascent import PATH
from .master import Rows

_UNTRIED = 2.0  # above every leverage, so that a new cut takes part at least once
_BLOCK = 128  # rows that share a window of the basis


class Cuts(NamedTuple):
    """One cut per row of each field."""

    points: Float[np.ndarray, "cuts 1+n+m"]
    kinds: Int[np.ndarray, " cuts"]
    scores: Float[
        np.ndarray, " cuts"
    ]  # leverage, with memory: rows dropped by the present one alone cycle
    multipliers: Float[np.ndarray, " cuts"]

    def take(self, rows: np.ndarray) -> "Cuts":
        return Cuts(*(field[rows] for field in self))


def new_cuts(points: np.ndarray, kinds: np.ndarray) -> Cuts:
    return Cuts(points, kinds, np.full(len(points), _UNTRIED), np.zeros(len(points)))


class Pool:
    """Cuts with their rows in one basis, for coefficients in units of `time_unit`."""

    def __init__(
        self, system: System, value: ValueFunction, active: np.ndarray, time_unit: float
    ) -> None:
        self.system, self.value, self.active, self.time_unit = system, value, active, time_unit
        self.capacity = 8 * value.size + 600  # smaller pools cycle
        start = np.r_[0, system.start][:, None]
        self.anchor = value.rows(start, start)[0, :, 0] * active
        self.width = value.window(start)[1]
        self.cuts = new_cuts(np.zeros((0, len(start) + system.controls.size)), np.zeros(0, int))
        # The functions and their rates, a column per cut. It is large, so it is edited in place.
        self._table = np.zeros((2, self.width, self.capacity))
        self._places = np.zeros(0, int)

    def add(self, cuts: Cuts) -> None:
        """When the pool is full, they take the places of the cuts with the lowest scores."""
        if len(cuts.points) == 0:
            return
        count, rows = len(self.cuts.kinds), self._rows(cuts.points.T, cuts.kinds)
        usable = np.r_[np.ones(count, bool), abs(rows).max(axis=(0, 1)) < 1e12]  # false for NaN
        cuts = Cuts(*map(np.concatenate, zip(self.cuts, cuts, strict=True)))
        ranking = np.argsort(-np.where(usable, cuts.scores, -1), kind="stable")
        kept = ranking[: min(self.capacity - 1, usable.sum())]
        order, new = np.arange(len(kept)), kept[kept >= count]
        free = np.setdiff1d(order, kept[kept < count], assume_unique=True)
        order[free], self._table[..., free] = new, rows[..., new - count]
        self.cuts = cuts.take(order)

    def _rows(self, points: np.ndarray, kinds: np.ndarray) -> np.ndarray:
        """Each cut's window of the functions and of their rates, as `(2, width, cuts)`."""
        z = points[: 1 + self.system.size]
        velocity = np.vstack([np.ones(z.shape[1]), self.system.dynamics.on_host(points)])
        velocity = np.where(kinds == PATH, self.time_unit * velocity, 0)
        offsets, parts = self.value.window(z)[0], []
        for first in range(0, len(offsets), 1024):
            part = slice(first, first + 1024)
            rows = self.value.rows(z[:, part], velocity[:, part])
            rows[:, ~self.active] = 0
            if self.width < self.value.size:
                columns = offsets[part] + np.arange(self.width)[:, None]
                rows = np.take_along_axis(rows, columns[None], axis=1)
            parts.append(rows)
        return np.concatenate(parts, axis=2)

    def keep(self, rows: np.ndarray) -> None:
        self.cuts, self._table[..., : len(rows)] = self.cuts.take(rows), self._table[..., rows]

    def master_rows(self, coefficients: np.ndarray, cap: float, focus: float) -> Rows:
        """The cuts, and `V(0, start) <= cap`, with the focus term replaced by its tangent."""
        count, on_target = len(self.cuts.kinds), self.cuts.kinds != PATH
        (values, rates), is_dense = self._table[..., :count], self.width == self.value.size
        firsts = self.value.window(self.cuts.points.T)[0]
        if is_dense:
            heights = coefficients @ values
        else:
            columns = firsts + np.arange(self.width)[:, None]
            heights = np.einsum("ij,ij->j", values, coefficients[columns])
        times = self.cuts.points[:, 0] / self.time_unit
        off_front = times + heights - self.anchor @ coefficients
        tangent = np.where(on_target, 0, 2 * focus * off_front)
        bounds = np.where(on_target, 0, 1 + tangent * (times - off_front / 2))
        blocks, length, offsets, self._places = self._arrange(firsts)
        matrix = np.zeros((blocks, self.width, length))
        local = matrix[0, :, :count] if is_dense else np.empty_like(values)
        np.multiply(values, np.where(on_target, 1, -tangent), out=local)
        local -= rates
        if not is_dense:
            matrix[self._places[:-1] // length, :, self._places[:-1] % length] = local.T

        def placed(array: np.ndarray, last: float, filler: float = 0) -> np.ndarray:
            result = np.full(blocks * length, filler, array.dtype)
            result[self._places[:-1]], result[self._places[-1]] = array, last
            return result.reshape(blocks, length)

        used, anchors = placed(np.ones(count, bool), True), placed(tangent, 1)
        rows = Rows(matrix, offsets, anchors, self.anchor, placed(bounds, cap, 1), used)
        if is_dense:
            matrix[0] += np.outer(self.anchor, anchors)
        return rows._replace(anchors=None) if is_dense else rows

    def _arrange(self, firsts: np.ndarray) -> tuple[int, int, np.ndarray, np.ndarray]:
        """Deal the rows, the cap last, into a fixed number of blocks of one window each."""
        offsets = np.r_[firsts, 0]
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
