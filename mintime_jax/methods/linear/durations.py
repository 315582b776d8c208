"""Branch and bound over the durations of some linear phases, the lowest boxes first."""

import numpy as np

from ...certify.durations.proof import Cover
from ...certify.durations.span import STEPS, Boxes, Multipliers, Span
from .multipliers import MultiplierFit
from .settings import SETTINGS

_SCALES = np.r_[0, 2.0 ** np.arange(-6, 16, 0.25)]  # of the multipliers, in horizons
_SHARES = np.r_[0, 2.0 ** np.arange(-16, 0.1, 0.25)]  # of those that were fitted to prices


class Durations:
    """It grows in place. Its arrays are about the boxes that have not been split."""

    def __init__(self, first: int, span: Span, windows: np.ndarray, enough: float = np.inf) -> None:
        """With prices, `enough` is what the best path costs."""
        self.first, self.span, self.fit, count = (
            first,
            span,
            MultiplierFit(span, windows),
            len(span.phases),
        )
        self.numbers, self.splits = np.zeros(1, int), np.zeros((0, 2), int)
        self.boxes = np.array([0, STEPS])[:, None, None] * np.ones((1, count), int)
        self.multipliers: Multipliers = np.zeros((1, count + 1, windows.shape[2]))
        self.bounds = span.bounds(self.boxes, self.multipliers)
        self.directions = self.multipliers  # the best ones, even where they are worth nothing yet
        self.likely = np.full(count, np.inf)  # the shortest durations that seem long enough
        self.enough, self.effort = enough, 0

    @property
    def bound(self) -> float:
        return float(self.bounds.min())

    @property
    def cover(self) -> Cover:
        price = tuple(self.span.prices[0].tolist()) if self.span.prices[0].any() else ()
        return Cover(self.first, self.splits, self.multipliers.astype(np.float32), price)

    def deepen(self, goal: float) -> int:
        """Split the lowest boxes that are below `goal`, and say how many."""
        order = np.argsort(self.bounds, kind="stable")[
            : min(SETTINGS.wave, 8 + len(self.bounds) // 4)
        ]
        widths = (self.boxes[1] - self.boxes[0])[order]
        is_open = (self.bounds[order] < goal) & (widths.max(axis=1) > 1)
        if not is_open[0] or len(self.bounds) > SETTINGS.most_boxes:
            return 0
        order, axes = order[is_open], widths[is_open].argmax(axis=1)
        halves, rows = self.boxes[:, order].repeat(2, axis=1), 2 * np.arange(len(order))
        halves[1, rows, axes] = halves[0, rows + 1, axes] = (
            self.boxes[:, order, axes].sum(axis=0) // 2
        )
        # With prices the scale matters, and a fit to durations that were too short has run away.
        before = self.multipliers if self.fit.is_priced else self.directions
        with np.errstate(all="ignore"):
            directions, is_enough = self.fit(halves, before[order].repeat(2, axis=0))
            multipliers, bounds = self._scaled(
                halves, directions, self.multipliers[order].repeat(2, axis=0)
            )
        middles = np.vstack([self.likely, halves.mean(axis=0)[is_enough] * self.span.step])
        self.likely = middles[middles.sum(axis=1).argmin()]
        self.enough, self.effort = min(self.enough, self.likely.sum()), self.effort + len(order)
        # A half keeps its whole's multipliers, if those prove more.
        is_worse = bounds < self.bounds[order].repeat(2)
        if is_worse.any():
            kept = self.multipliers[order].repeat(2, axis=0)[is_worse]
            multipliers[is_worse], bounds[is_worse] = (
                kept,
                self.span.bounds(halves[:, is_worse], kept),
            )
        numbers = 1 + 2 * len(self.splits) + np.arange(len(bounds))
        self.splits = np.r_[self.splits, np.c_[self.numbers[order], axes]]
        self.boxes = np.concatenate([np.delete(self.boxes, order, axis=1), halves], axis=1)
        self.numbers, self.multipliers, self.directions, self.bounds = (
            np.concatenate([np.delete(old, order, axis=0), new])
            for old, new in (
                (self.numbers, numbers),
                (self.multipliers, multipliers),
                (self.directions, directions),
                (self.bounds, bounds),
            )
        )
        return len(order)

    def _margins(self, boxes: Boxes, multipliers: Multipliers) -> tuple[np.ndarray, np.ndarray]:
        durations, margins = self.span.at_corners(boxes, multipliers)
        margins = margins - self.span.allowance(boxes, multipliers)[:, None]
        return durations, np.nan_to_num(margins, nan=-1e9)

    def _scaled(
        self, boxes: Boxes, directions: Multipliers, before: Multipliers
    ) -> tuple[Multipliers, np.ndarray]:
        """The multiple of each that proves the most, as it will be stored; and what it proves."""
        durations, margins = self._margins(boxes, directions)
        scales = _SCALES * self.span.horizon
        base = before * self.fit.is_priced
        if self.fit.is_priced:  # on the way from those `before`, where the margin is concave
            first, scales, directions = self._margins(boxes, base)[1], _SHARES, directions - base
            durations, margins = durations + first, margins - first
        bounds = (durations[:, None] + scales[:, None] * margins[:, None]).min(axis=2)
        best = np.minimum(bounds, 2 * self.span.horizon).argmax(axis=1)
        multipliers = (
            (base + scales[best, None, None] * directions).astype(np.float32).astype(float)
        )
        multipliers = np.nan_to_num(multipliers, posinf=0, neginf=0)
        return multipliers, self.span.bounds(boxes, multipliers)
