"""Bounds on expressions over boxes, and along pieces of a curve.

Periodic states run on past their ends, and are wrapped when an expression reads them.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float

from ...arithmetic import circle, taylor
from ...arithmetic.curve import Quadratic, hull
from ...arithmetic.interval import Interval
from ...expression.enclosure import Enclosure
from ...expression.node import Node, ordered, variable
from ...model.system import System
from ..models import Batched

Boxes = Float[np.ndarray, "2 1+n+m count"]

_LONG = 2000  # operations. With fewer, a kernel does not repay its compilation


def readings(system: System, boxes: Boxes) -> Iterator[circle.Reading]:
    """`circle.readings`, but a box within the range of every periodic state stays exact."""
    circles = {1 + i: (system.lower[i], system.upper[i]) for i in system.periodic}
    is_plain = np.ones(boxes.shape[2], bool)
    for row, (lower, upper) in circles.items():
        is_plain &= (lower < boxes[0, row]) & (boxes[1, row] < upper)
    if len(plain := np.flatnonzero(is_plain)):
        nothing = np.zeros((boxes.shape[1], len(plain)))
        yield circle.Reading(plain, boxes[..., plain], nothing, ~is_plain[plain])
    if len(others := np.flatnonzero(~is_plain)):
        for reading in circle.readings(boxes[..., others], circles):
            yield reading._replace(chosen=others[reading.chosen])


def on_boxes(
    system: System, outputs: Sequence[Node], boxes: Boxes, *, is_sharp: bool = False
) -> Interval:
    """Plain interval bounds, which are infinite where an output may be undefined."""
    enclosure = Enclosure(outputs, is_sharp=is_sharp)
    lower = np.full((len(outputs), boxes.shape[2]), np.inf)
    upper = -lower
    for chosen, moved, _, _ in readings(system, boxes):
        least, most, undefined = enclosure(*moved)
        lower[:, chosen] = np.minimum(lower[:, chosen], np.where(undefined, -np.inf, least))
        upper[:, chosen] = np.maximum(upper[:, chosen], np.where(undefined, np.inf, most))
    return Interval(lower, upper, ~(np.isfinite(lower) & np.isfinite(upper)))


class Expressions:
    """Some functions of the first `inputs` variables, to be modelled along pieces."""

    def __init__(self, outputs: Sequence[Node], inputs: int) -> None:
        variables, is_long = [variable(i) for i in range(inputs)], len(ordered(outputs)) > _LONG
        self.models = Batched(outputs, variables, 1, is_sharp=True, may_compile=is_long)
        self.count, self.length = len(outputs), self.models.length + inputs

    def __call__(self, inputs: Quadratic) -> Quadratic:
        constant, linear, square, remainder, lower, upper = inputs
        known = Interval(lower, upper, ~(np.isfinite(lower) & np.isfinite(upper)))
        terms = constant, linear[None], square[None], np.zeros_like(linear)[None], remainder
        packed = taylor.pack(np, taylor.Taylor(*terms, abs(linear), abs(square), known))
        model = taylor.unpack(self.models(packed.swapaxes(0, 1)).swapaxes(0, 1), 1)
        is_lost = model.range.undefined | ~np.isfinite(model.size + model.remainder)
        return Quadratic(
            constant=np.where(is_lost, 0, model.constant),
            linear=np.where(is_lost, 0, model.linear[0]),
            square=np.where(is_lost, 0, model.quadratic[0]),
            remainder=np.where(is_lost, np.inf, model.remainder),
            lower=np.where(model.range.undefined, -np.inf, model.range.lower),
            upper=np.where(model.range.undefined, np.inf, model.range.upper),
        )

    def wrapped(self, system: System, inputs: Quadratic) -> Quadratic:
        """A piece across a seam is read on both sides of it, and the result holds both."""
        if not system.periodic:
            return self(inputs)
        boxes, rows = inputs.boxes, [1 + i for i in system.periodic]
        result = np.zeros((6, self.count, boxes.shape[2]))
        is_read = np.zeros(boxes.shape[2], bool)
        for chosen, moved, slack, is_whole in readings(system, boxes):
            own = Quadratic(*(field[:, chosen] for field in inputs))
            own.constant[rows] += (moved[:, rows] - own.boxes[:, rows]).mean(axis=0)
            width = np.ptp(moved[:, rows], axis=0) + np.ptp(own.boxes[:, rows], axis=0)
            own.remainder[rows] += slack[rows] + np.where(is_whole, 2 * width, 0)
            found = self(own._replace(lower=moved[0], upper=moved[1]))
            both = hull(Quadratic(*result[..., chosen]), found)
            result[..., chosen], is_read[chosen] = np.where(is_read[chosen], both, found), True
        return Quadratic(*result)
