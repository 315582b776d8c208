"""Boxes of `(t, x, u)` that each lie in one cell of a spline, and what limits leave of them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ...arithmetic.magnitude import Magnitude
from ...arithmetic.rounding import up
from ...expression.calculus import is_expressed, variables, written_out
from ...expression.enclosure import Enclosure
from ...expression.node import Node
from ...model.model import Model
from ...model.sets import Box, counted_axes
from ...runtime.clock import Clock
from ...value.spline import Spline

Corners = Float[np.ndarray, "2 1+n+m count"]
Mask = Bool[np.ndarray, " count"]

_AT_ONCE = 2**13  # boxes, as the bounds of every operation stay in memory
_MOST_HALVINGS = 24
_SHAVINGS = (4, 16)  # bisections of a state's side, and of a control's


class Pieces(NamedTuple):
    cells: Int[np.ndarray, "axes count"]
    boxes: Corners
    owners: Int[np.ndarray, " count"]  # the boxes that they were cut from

    @classmethod
    def of(cls, spline: Spline, boxes: Corners) -> "Pieces":
        """They cover what the boxes share with the spline's."""
        count = boxes.shape[2]
        found = cls(np.zeros((len(spline.axes), count), int), boxes, np.arange(count))
        for j, (axis, i) in enumerate(zip(spline.axes, spline.variables, strict=True)):
            (lower, upper), breaks = found.boxes[:, i], axis.breaks
            first = np.searchsorted(breaks[1:-1], lower, "right")
            counts = 1 + np.maximum(np.searchsorted(breaks[1:-1], upper, "left") - first, 0)
            counts *= np.maximum(lower, breaks[0]) <= np.minimum(upper, breaks[-1])
            found = found.taken(np.repeat(np.arange(len(counts)), counts))
            cells = np.arange(found.size) + np.repeat(first - counts.cumsum() + counts, counts)
            found.cells[j] = cells
            found.boxes[:, i] = found.boxes[:, i].clip(breaks[cells], breaks[cells + 1])
        return found

    @classmethod
    def joined(cls, parts: Sequence["Pieces"]) -> "Pieces":
        return cls(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))

    @property
    def size(self) -> int:
        return len(self.owners)

    def taken(self, chosen: np.ndarray) -> "Pieces":
        """A copy."""
        return Pieces(*(array[..., chosen] for array in self))

    def ends(self, axis: int) -> "Pieces":
        first, last = self.boxes.copy(), self.boxes.copy()
        first[1, axis], last[0, axis] = self.boxes[:, axis]
        return Pieces.joined([self._replace(boxes=first), self._replace(boxes=last)])

    def halved(self, axes: np.ndarray | int) -> "Pieces":
        below, above, each = self.boxes.copy(), self.boxes.copy(), np.arange(self.size)
        below[1, axes, each] = above[0, axes, each] = _middle(*self.boxes[:, axes, each])
        return Pieces.joined([self._replace(boxes=below), self._replace(boxes=above)])


class Limits:
    """Rows that must be at most 0, and the model's obstacles."""

    def __init__(self, model: Model, rows: Sequence[Node]) -> None:
        rows = written_out([row for row in rows if is_expressed([row])])
        self.model, self.rows = model, Enclosure(rows, is_sharp=True)
        self.reads = variables(rows) | {*(1 + model.obstacle_tree.axes).tolist()}
        # A ball is all that lies within its radius of this box.
        self.shapes = np.tile([[-np.inf], [np.inf]], (len(model.obstacles), 1, model.size))
        for own, shape in zip(self.shapes, model.obstacles, strict=True):
            if isinstance(shape, Box):
                own[:] = shape.lower, shape.upper
            else:
                axes, own[:, axes] = counted_axes(shape, model.size)

    def judge(self, boxes: Corners) -> tuple[Mask, Mask]:
        """Which are surely forbidden, edges included; and which seem to be in part."""
        verdicts = np.zeros((2, boxes.shape[2]), bool)
        for first in range(0, boxes.shape[2], _AT_ONCE):
            some, (is_barred, is_cut) = (
                a[..., first : first + _AT_ONCE] for a in (boxes, verdicts)
            )
            for least, most, undefined in self.rows.each(*some):
                is_barred |= (least > 0) & np.logical_not(undefined)
                is_cut |= most > 0
            inside, meeting = self._by_obstacles(some[:, 1 : 1 + self.model.size].mT)
            is_barred[inside] = is_cut[meeting] = True
        return verdicts[0], verdicts[1]

    def free_parts(
        self, pieces: Pieces, axes: Sequence[int], most: int, clock: Clock, *, of_all: bool = False
    ) -> Pieces:
        """Those that are cut are halved along the `axes` in turn, up to `most` pieces, and shaved.

        With `of_all`, the others are halved too. Whatever the clock cuts short is only coarser.
        """
        whole: list[Pieces] = []
        for level in range(_MOST_HALVINGS + 1):
            is_barred, is_cut = self.judge(pieces.boxes)
            whole.append(pieces.taken(~(is_barred | is_cut | of_all)))
            pieces = pieces.taken((is_cut | of_all) & ~is_barred)
            is_full = sum(own.size for own in whole) + 2 * pieces.size > most
            if is_full or level == _MOST_HALVINGS or not (axes and pieces.size) or clock.expired():
                break
            axis = axes[level % len(axes)]
            is_wide = pieces.boxes[0, axis] < pieces.boxes[1, axis]
            pieces = Pieces.joined([pieces.taken(is_wide).halved(axis), pieces.taken(~is_wide)])
        for axis in sorted(self.reads):
            for side in (0, 1) if np.isfinite(pieces.boxes[:, axis]).all() else ():
                self._shave(pieces.boxes, axis, side, clock)
        return Pieces.joined([*whole, pieces])

    def _shave(self, boxes: Corners, axis: int, side: int, clock: Clock) -> None:
        """That side moves in over forbidden slabs."""
        slabs, doubtful = boxes.copy(), boxes[1 - side, axis]
        for _ in range(_SHAVINGS[axis > self.model.size]):
            if clock.expired():
                return
            slabs[side, axis] = boxes[side, axis]
            slabs[1 - side, axis] = middle = _middle(boxes[side, axis], doubtful)
            is_barred = self.judge(slabs)[0]
            boxes[side, axis, is_barred] = middle[is_barred]
            doubtful = np.where(is_barred, doubtful, middle)

    def _by_obstacles(self, states: Float[np.ndarray, "2 count n"]) -> tuple[np.ndarray, ...]:
        boxes, near = self.model.obstacle_tree.near(*states)
        (low, high), (lower, upper) = states[:, boxes], self.shapes[near].swapaxes(0, 1)
        radius = self.model.obstacle_tree.shapes.radius[near]
        with np.errstate(invalid="ignore"):  # where both are infinite, nothing sticks out
            beyond = np.fmax(np.fmax(lower - low, high - upper), -np.inf)
        furthest = Magnitude(up(beyond.clip(0))).norm(-1).upper
        is_inside = np.where(radius > 0, furthest < radius, np.all(beyond < 0, axis=1))
        nearest = np.linalg.norm(np.maximum(lower - high, low - upper).clip(0), axis=1)
        return boxes[is_inside], boxes[nearest <= radius]


def _middle(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.clip(a / 2 + b / 2, np.minimum(a, b), np.maximum(a, b))
