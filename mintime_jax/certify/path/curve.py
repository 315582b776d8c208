"""A path as polynomials, and Taylor models of expressions along any pieces of it.

    z(s) = sum_j coefficients[j] s**j   on each step,  for 0 <= s <= 1  and  z = (t, x, u)

Periodic states run on past their ends, and are wrapped when an expression reads them.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...expression.enclosure import Enclosure
from ...expression.grid import Ranges
from ...expression.interval import ARITHMETIC, Interval, Sharp
from ...expression.node import Node, variable
from ...model import periodic
from ...model.system import System
from .. import tape, taylor
from ..taylor import SLACK

Curve = Float[np.ndarray, "degree+1 1+n+m steps"]
Boxes = Float[np.ndarray, "2 1+n+m count"]

_AT_ONCE = 8192  # pieces, so that the registers stay in the cache
_NO_SHIFTS = np.zeros(2)


class Pieces(NamedTuple):
    """Stretches of `s`, each within one step."""

    step: Int[np.ndarray, " pieces"]
    first: Float[np.ndarray, " pieces"]
    last: Float[np.ndarray, " pieces"]

    @classmethod
    def whole(cls, steps: np.ndarray) -> "Pieces":
        return cls(steps, np.zeros(len(steps)), np.ones(len(steps)))

    def pick(self, chosen: np.ndarray | slice) -> "Pieces":
        return Pieces(*(field[chosen] for field in self))

    def middles(self) -> "Pieces":
        """Pieces without length."""
        return Pieces(self.step, *[self.first / 2 + self.last / 2] * 2)

    def joined(self, other: "Pieces") -> "Pieces":
        return Pieces(*map(np.concatenate, zip(self, other, strict=True)))

    def divided(self, parts: np.ndarray | int) -> tuple["Pieces", np.ndarray]:
        """Equal parts that leave no gap, in order; and the piece that each came from."""
        parts = np.broadcast_to(parts, self.step.shape)
        parents = np.repeat(np.arange(len(parts)), parts)
        places = np.arange(len(parents)) - (np.cumsum(parts) - parts)[parents]
        step, first, last = self.pick(parents)
        firsts = np.minimum(first + (last - first) * (places / parts[parents]), last)
        lasts = np.where(places + 1 == parts[parents], last, np.roll(firsts, -1))
        return Pieces(step, firsts, lasts), parents


class Quadratic(NamedTuple):
    """Within `remainder` of `constant + linear xi + square xi**2`, as `xi` runs from -1 to 1 over
    a piece; and between `lower` and `upper`, which are infinite where it may be undefined.
    """

    constant: Float[np.ndarray, "rows pieces"]
    linear: Float[np.ndarray, "rows pieces"]
    square: Float[np.ndarray, "rows pieces"]
    remainder: Float[np.ndarray, "rows pieces"]
    lower: Float[np.ndarray, "rows pieces"]
    upper: Float[np.ndarray, "rows pieces"]

    @property
    def size(self) -> np.ndarray:
        """A bound on the magnitude of the polynomial."""
        return abs(self.constant) + abs(self.linear) + abs(self.square)

    @property
    def boxes(self) -> np.ndarray:
        return np.stack([self.lower, self.upper])


def points_on(curve: Curve, step: np.ndarray, s: np.ndarray) -> np.ndarray:
    return np.polynomial.polynomial.polyval(s, curve[..., step], tensor=False)


def along(
    curve: Curve,
    pieces: Pieces,
    radius: np.ndarray | float = 0.0,
    shifts: Float[np.ndarray, "2 ..."] = _NO_SHIFTS,
) -> Quadratic:
    """All within `radius` of the curve, moved by a shift that is linear between a piece's ends."""
    middle, half = taylor.coordinates(np, pieces.first, pieces.last)
    origin, terms = curve[0][:, pieces.step], curve[1:, :, pieces.step]
    value, slope, bend = np.zeros((3, *origin.shape))
    for term in (*terms[::-1], 0.0):  # Horner's rule, with two derivatives
        value, slope, bend = value * middle + term, slope * middle + value, bend * middle + slope
    orders = np.arange(1, len(curve))
    weights = np.array([[math.comb(j, 3) for j in orders], orders**2], float)
    third, size = np.tensordot(weights, abs(terms), 1)
    size += abs(shifts[0]) + abs(shifts[1])
    value += (shifts[0] + shifts[1]) / 2
    linear, square = slope * half + (shifts[1] - shifts[0]) / 2, bend * half**2
    # The origin stays out of the allowance as far as it can, and a constant stays exact.
    remainder = (third * half**3 + radius) * (1 + SLACK) + SLACK * size
    remainder += ARITHMETIC * abs(origin) * (remainder > 0)
    constant, reach = origin + value, abs(linear) + remainder
    lower, upper = constant - reach + square.clip(None, 0), constant + reach + square.clip(0)
    return Quadratic(constant, linear, square, remainder, lower, upper)


def readings(system: System, boxes: Boxes) -> Iterator[periodic.Reading]:
    """`periodic.readings`, but a box within the range of every periodic state stays exact."""
    circles = {1 + i: (system.lower[i], system.upper[i]) for i in system.periodic}
    is_plain = np.ones(boxes.shape[2], bool)
    for row, (lower, upper) in circles.items():
        is_plain &= (lower < boxes[0, row]) & (boxes[1, row] < upper)
    if len(plain := np.flatnonzero(is_plain)):
        nothing = np.zeros((boxes.shape[1], len(plain)))
        yield periodic.Reading(plain, boxes[..., plain], nothing, ~is_plain[plain])
    if len(others := np.flatnonzero(~is_plain)):
        for reading in periodic.readings(boxes[..., others], circles):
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
        self.machine, tables, self.code = tape.assemble(
            outputs, [variable(i) for i in range(inputs)], tape.Machine()
        )
        self.tables: list[Ranges] = [Sharp(*ranges) for ranges in tables]
        self.count, self.length = len(outputs), int(self.code.length) + inputs

    def __call__(self, inputs: Quadratic) -> Quadratic:
        constant, linear, square, remainder, lower, upper = inputs
        known = Interval(lower, upper, ~(np.isfinite(lower) & np.isfinite(upper)))
        terms = constant, linear[None], square[None], np.zeros_like(linear)[None], remainder
        packed = taylor.pack(np, taylor.Taylor(*terms, abs(linear), abs(square), known))
        parts = []
        for first in range(0, constant.shape[1], _AT_ONCE):
            some = packed[..., first : first + _AT_ONCE].swapaxes(0, 1)
            registers = tape.run(np, self.machine, self.tables, self.code, some, 1)
            parts.append(registers[self.code.outputs[: self.count]])
        model = taylor.unpack(np.concatenate(parts, axis=2).swapaxes(0, 1), 1)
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
            both = _hull(Quadratic(*result[..., chosen]), found)
            result[..., chosen], is_read[chosen] = np.where(is_read[chosen], both, found), True
        return Quadratic(*result)


def _hull(a: Quadratic, b: Quadratic) -> Quadratic:
    apart = abs(np.subtract(a[:3], b[:3])).sum(axis=0)
    return a._replace(
        remainder=np.maximum(a.remainder, (b.remainder + apart) * (1 + SLACK)),
        lower=np.minimum(a.lower, b.lower),
        upper=np.maximum(a.upper, b.upper),
    )
