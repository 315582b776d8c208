"""The linear method's certificate for several phases: boxes of durations, each with multipliers.

minimal time >= the sum over spans of (the least bound of any of its boxes)
"""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from ...model.links import handed_on
from ...model.model import Model
from ...runtime.clock import Clock
from ..memory import Memory
from .span import MOST_LINKED, STEPS, Boxes, Multipliers, Prices, may_begin, may_go_on, span_of


class Cover(NamedTuple):
    """A tree of boxes for one span. Split `j` makes the boxes `2 j + 1` and `2 j + 2`."""

    first: int
    splits: Int[np.ndarray, "splits 2"]  # the box, and the duration
    multipliers: Multipliers  # of the boxes that are never split, in their order
    price: tuple[float, ...] = ()  # on its first state, if the span before has it on its last

    def leaves(self) -> Boxes | None:
        count = self.multipliers.shape[1] - 1
        boxes = np.zeros((1 + 2 * len(self.splits), 2, count), int)
        boxes[0, 1], is_leaf = STEPS, np.ones(len(boxes), bool)
        for j, (box, axis) in enumerate(self.splits.tolist()):
            if not (0 <= box <= 2 * j and 0 <= axis < count and is_leaf[box]):
                return None
            boxes[2 * j + 1 : 2 * j + 3], is_leaf[box] = boxes[box], False
            boxes[2 * j + 1, 1, axis] = boxes[2 * j + 2, 0, axis] = boxes[box, :, axis].sum() // 2
        return boxes[is_leaf].swapaxes(0, 1)


def may_be_priced(model: Model, cover: Cover) -> bool:
    is_shaped = len(cover.price) == model.size and np.isfinite(cover.price).all()
    return bool(is_shaped and handed_on(model.linked[cover.first - 1]).all())


def prices_of(model: Model, first: tuple[float, ...], last: tuple[float, ...]) -> Prices:
    nothing = (0.0,) * model.size
    is_shaped = {len(first), len(last)} <= {0, model.size}
    return (first or nothing, last or nothing) if is_shaped and (first or last) else ()


class DurationsCertificate(NamedTuple):
    lower_bound: float
    horizon: float  # it speaks of the paths that arrive by then
    phase_count: int
    covers: tuple[Cover, ...]  # of spans that share no phase, so that their bounds add up

    def check(self, memory: Memory, certifier: str, clock: Clock) -> float | None:
        """No program is solved, so `certifier` plays no part."""
        model, total, free = memory.model, Fraction(0), 0
        if not (self.phase_count == len(model.linked) and 0 < self.horizon < math.inf):
            return None
        for cover, after in zip(self.covers, (*self.covers[1:], None), strict=False):
            count, is_shaped = (
                cover.multipliers.shape[1] - 1,
                cover.multipliers.shape[::2] == (len(cover.splits) + 1, model.size),
            )
            own = model.linked[cover.first : cover.first + count]
            is_placed = cover.first >= free and 0 < len(own) == count <= MOST_LINKED
            if not (
                is_shaped
                and is_placed
                and all(map(may_begin, own))
                and all(map(may_go_on, own[:-1]))
            ):
                return None
            if (boxes := cover.leaves()) is None or clock.is_overdue():
                return None
            if cover.price and not (free == cover.first > 0 and may_be_priced(model, cover)):
                return None
            prices = prices_of(model, cover.price, after.price if after else ())
            span, free = (
                span_of(memory, cover.first, count, self.horizon, prices),
                cover.first + count,
            )
            if (least := span.bounds(boxes, cover.multipliers.astype(float)).min()) == -math.inf:
                return None
            total += Fraction(least)
        holds = total >= self.lower_bound and self.lower_bound <= self.horizon
        return self.lower_bound if holds else None
