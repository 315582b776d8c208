"""A proved enclosure of every path that reaches the target within the horizon.

    box(t + h) holds box(t) + h * rates(guess),   if no path can reach the faces of the guess

Interval bounds on the rates are integrated forward from the start and backward from the
target. Each sweep only ever intersects the last, so any number of them is valid.
"""

from typing import NamedTuple

import numpy as np

from ..errors import UnsupportedError
from ..expression.enclosure import Enclosure
from ..model.domain import Boxes
from ..model.model import Model

SLABS = 32
_SUBSTEPS = 2
ROUNDING = 1e-12
OUTWARD = np.array([[-1.0], [1.0]])


class Reach(NamedTuple):
    """Each has one box per slab of time."""

    onward: Boxes  # of every path, for as long as it keeps within the state box
    arriving: Boxes  # of those that arrive within the horizon, until they do


def plain_reach(model: Model, horizon: float) -> Reach:
    system, periodic = model.system, model.periods > 0
    times = np.linspace(0, horizon, SLABS * _SUBSTEPS + 1)
    whole = np.stack([system.lower, system.upper])
    boxes = np.tile(whole, (len(times) - 1, 1, 1))
    start = np.where(periodic, whole, model.starts)
    target = np.stack([system.target_lower, system.target_upper])
    target = np.where(periodic, whole, np.clip(target, *whole))
    rates = Enclosure(model.dynamics)
    for sweep, (seed, sign) in enumerate(((start, 1), (target, -1), (start, 1))):
        box, margin, swept = seed, np.zeros_like(seed), boxes.copy()
        for k in range(len(boxes))[::sign]:
            if sign < 0:  # the path may arrive at any time, so the target keeps feeding the sweep
                box = np.stack([np.minimum(box[0], target[0]), np.maximum(box[1], target[1])])
            step = Faces(model, rates, times[k : k + 2], sign)
            swept[k], box, margin = step.advance(np.clip(box, *boxes[k]), boxes[k], margin)
        if sweep == 0:
            require_bounded(model, swept)
            onward = grouped(times, np.where(periodic, whole, swept))
        before, boxes = boxes, np.where(periodic, whole, swept)
        if sweep == 1 and np.all(np.ptp(boxes, axis=(0, 1)) > 0.3 * np.ptp(before, axis=(0, 1))):
            break  # the first sweep had nearly as small a region to bound the rates on
    return Reach(onward, grouped(times, boxes))


def grouped(times: np.ndarray, boxes: np.ndarray) -> Boxes:
    """From a box for each step to one for each slab."""
    groups, edges = boxes.reshape(SLABS, -1, *boxes.shape[1:]), times[:: len(boxes) // SLABS]
    return Boxes(
        np.column_stack([edges[:-1], groups[:, :, 0].min(axis=1)]),
        np.column_stack([edges[1:], groups[:, :, 1].max(axis=1)]),
    )


def require_bounded(model: Model, boxes: np.ndarray) -> None:
    """A face that stands for no bound may be assumed only if no path can reach it."""
    whole = np.stack([model.system.lower, model.system.upper])
    for i in np.flatnonzero(
        np.any((OUTWARD * boxes >= OUTWARD * whole) & model.is_open, axis=(0, 1))
    ):
        name = model.names[0][i] if model.names[0] else f"x[{i}]"
        raise UnsupportedError(
            f"the dynamics give no bound on the state {name}; give it one in `states`"
            + (", as `horizon`" if model.in_time and i == model.size - 1 else "")
        )


class Faces:
    """One step. Boxes are arrays `[lower, upper]`, and so are margins, with both rows positive."""

    def __init__(self, model: Model, rates: Enclosure, times: np.ndarray, sign: int) -> None:
        self.model, self.rates, self.times, self.sign = model, rates, times, sign
        self.length = (times[1] - times[0]) * (1 + ROUNDING)

    def advance(
        self, box: np.ndarray, known: np.ndarray, margin: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Boxes that hold the paths during the step and at its end, and the next margin to try.

        The paths start in `box` and are known to stay in `known`.
        """
        floor = ROUNDING * abs(box).max(axis=0) + 1e-290
        # Motion spreads along a chain of states by one link for each attempt.
        last = 6 + self.model.size
        for attempt in range(last + 1):
            guess = np.clip(box + OUTWARD * (margin + 4 * floor), *known)
            guess = np.where((self.model.periods > 0) | (attempt == last), known, guess)
            outer, overall = self.speeds(box, guess)
            growth = self.length * np.maximum(outer, 0) * (1 + ROUNDING) + floor
            # No path can be first to leave a guess whose faces none can reach.
            swept = box + OUTWARD * growth
            if np.all((OUTWARD * (guess - swept) > 0) | (guess == known)):
                break
            margin = np.maximum(margin, 1.3 * growth)
        end = box + OUTWARD * self.moves(overall, growth, floor)
        # Sorting keeps a box where no path is left; any box then holds them all.
        return np.clip(swept, *known), np.sort(np.clip(end, *known), axis=0), 1.3 * growth

    def moves(self, overall: np.ndarray, growth: np.ndarray, floor: np.ndarray) -> np.ndarray:
        """Of each face by the step's end. One from which all paths retreat follows them.

        But not on a circle, where the paths that leave by one face come back by the other.
        """
        retreat = (self.times[1] - self.times[0]) * (1 - ROUNDING) * overall + floor
        return np.where((overall < 0) & (self.model.periods == 0), retreat, growth)

    def speeds(self, box: np.ndarray, guess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Outward speeds at each face: in the shell between `box` and `guess`, and anywhere."""
        size, controls = self.model.size, self.model.system.controls
        index = np.arange(size)
        ends = np.empty((2, 1 + size + controls.size, 2 * size + 1))
        whole = np.hstack([self.times[:, None], guess, [controls.lower, controls.upper]])
        ends[:] = whole[..., None]
        ends[1, 1 + index, index], ends[0, 1 + index, size + index] = box[0], box[1]
        lower, upper, _ = self.rates(*ends)
        down, up = (-lower, upper) if self.sign > 0 else (upper, -lower)
        outer = np.stack([down[index, index], up[index, size + index]])
        return outer, np.stack([down[:, -1], up[:, -1]])
