"""The reach of `x' = A x + g`, for a rest `g` that has a box on each of many equal steps:

    x(k h) = exp(A k h) x(0) + sum over j < k of exp(A (k - 1 - j) h) (what step j adds)

No box is turned and boxed again, so a rotation does not inflate it, and stiffness costs nothing.
"""

import math
from typing import NamedTuple

import numpy as np

from ..expression import interval
from ..expression.interval import Interval
from ..model.model import Model
from .taylor import SLACK
from .terms import Terms

_SHORT = 1 / 64  # the norm of `h A` up to which the series serves
_TERMS = 8
_TAIL = 1e-20  # above the rest of that series
_UNDERFLOW = 1e-200


class Around(NamedTuple):
    """All arrays within `radius` of `middle`."""

    middle: np.ndarray
    radius: np.ndarray

    @classmethod
    def of(cls, lower: np.ndarray, upper: np.ndarray) -> "Around":
        middle = lower / 2 + upper / 2
        return cls(middle, np.maximum(upper - middle, middle - lower) * (1 + SLACK))

    @classmethod
    def exactly(cls, middle: np.ndarray) -> "Around":
        return cls(middle, np.zeros_like(middle))

    @property
    def size(self) -> np.ndarray:
        return (abs(self.middle) + self.radius) * (1 + SLACK)

    @property
    def ends(self) -> np.ndarray:
        """Infinite where anything is NaN."""
        ends = self.middle - self.radius, self.middle + self.radius
        return np.array(interval.outward(np, *ends, interval.ARITHMETIC, _UNDERFLOW))

    def plus(self, other: "Around") -> "Around":
        middle = self.middle + other.middle
        return Around(middle, (self.radius + other.radius) * (1 + SLACK) + 2.0**-52 * abs(middle))

    def times(self, other: "Around") -> "Around":
        rounding = (self.middle.shape[-1] + 2) * 2.0**-53 * abs(other.middle)
        radius = abs(self.middle) @ (other.radius + rounding) + self.radius @ other.size
        return Around(self.middle @ other.middle, radius * (1 + SLACK) + _UNDERFLOW)


class Step(NamedTuple):
    """Of `exp(A s)`, for `s` from 0 to the step's length."""

    end: Around
    throughout: Around
    integral: Around
    absolute_integral: np.ndarray

    def doubled(self) -> "Step":
        end, throughout, integral, absolute = self
        first, second = throughout.ends, end.times(throughout).ends
        return Step(
            end.times(end),
            Around.of(np.minimum(first[0], second[0]), np.maximum(first[1], second[1])),
            integral.plus(end.times(integral)),
            (absolute + end.size @ absolute) * (1 + SLACK),
        )


def step_of(matrix: np.ndarray, length: float) -> Step:
    halvings = max(math.frexp(abs(matrix).sum(axis=1).max() * length / _SHORT)[1], 0)
    short, identity = math.ldexp(length, -halvings), np.eye(len(matrix))
    small, mean, bound = short * matrix, identity, identity
    for order in range(_TERMS + 1, 1, -1):
        mean, bound = identity + small @ mean / order, identity + abs(small) @ bound / order
    change = abs(small) @ bound * (1 + 1e-9) + _TAIL  # above |exp(A s) - I|
    error = (len(matrix) + 8) * _TERMS * 2.0**-52 * change + 2.0**-51 * identity + _TAIL
    step = Step(
        Around(identity + small @ mean, error),
        Around(identity, change),
        Around(short * mean, short * error),
        short * (identity + change) * (1 + SLACK),
    )
    for _ in range(halvings):
        step = step.doubled()
    return step


class Convolution:
    """One sweep forward in time. Boxes are arrays `[lower, upper]`."""

    def __init__(self, model: Model, horizon: float, count: int) -> None:
        """`count` is a power of two."""
        self.model, self.rates, size = model, model.rates, model.size
        self.factors = Terms(self.rates.factors[self.rates.width :])
        # A coefficient that varies in time counts with its middle, and leaves the rest to `g`.
        whole = self._factors(np.array([0, horizon]), model.starts)
        self.counted = np.nan_to_num(whole.lower / 2 + whole.upper / 2, posinf=0, neginf=0)
        self.counted *= self.rates.places < size
        self.matrix = self.rates.frozen(self.counted)[:, :size]
        self.step = step_of(self.matrix, horizon / count)
        powers, power = Around.exactly(np.eye(size)[None]), self.step.end
        while len(powers.middle) < count:
            powers = Around(*map(np.concatenate, zip(powers, power.times(powers), strict=True)))
            power = power.times(power)
        self.sizes = np.hstack([power.size, *powers.size[::-1]])  # the latest comes last
        self.middle, self.added = Around.of(*model.starts)

    def during(self, times: np.ndarray, box: np.ndarray, guess: np.ndarray) -> np.ndarray:
        """Where paths from `box` get on the next step, for as long as they keep within `guess`."""
        rest, here, step = self._rest(times, guess), Around.of(*box), self.step
        rates = Around.exactly(self.matrix).times(here).plus(rest)
        carried, pushed = (
            origin.plus(
                Around(0 * here.middle, step.absolute_integral @ drive.size * (1 + SLACK))
            ).ends
            for origin, drive in ((step.throughout.times(here), rest), (here, rates))
        )
        return np.stack([np.maximum(carried[0], pushed[0]), np.minimum(carried[1], pushed[1])])

    def advance(self, times: np.ndarray, swept: np.ndarray) -> np.ndarray:
        """Take that step, on which all paths keep within `swept`. Returns the box at its end."""
        rest, step = self._rest(times, swept), self.step
        moved = step.end.times(Around.exactly(self.middle))
        self.middle, rounding = moved.plus(step.integral.times(Around.exactly(rest.middle)))
        self.added = np.r_[
            self.added, (rounding + step.absolute_integral @ rest.radius) * (1 + SLACK)
        ]
        return Around(self.middle, self.sizes[:, -len(self.added) :] @ self.added * (1 + 1e-9)).ends

    def _factors(self, times: np.ndarray, box: np.ndarray) -> Interval:
        found = self.factors(np.column_stack([times, self._inputs(box)])[..., None])
        lower, upper = (np.r_[np.ones(self.rates.width), end[:, 0]] for end in found)
        return Interval(lower, upper, np.False_)

    def _inputs(self, box: np.ndarray) -> np.ndarray:
        controls = self.model.system.controls
        return np.hstack([box, [controls.lower, controls.upper]])

    def _rest(self, times: np.ndarray, box: np.ndarray) -> Around:
        lower, upper = np.c_[self._inputs(box), [1, 1]][:, self.rates.places]
        z = Interval(lower, upper, np.False_)
        factors = self._factors(times, box)
        left = interval.mul(np, interval.add(np, factors, interval.point(np, -self.counted)), z)
        rest = Around.exactly(self.rates.matrix).times(Around.of(*left[:2]))
        sizes = z.magnitude(np) * np.maximum(factors.magnitude(np), abs(self.counted))
        rounding = len(sizes) * 2.0**-52 * abs(self.rates.matrix) @ (abs(self.counted) * sizes)
        return rest.plus(
            Around(0 * rest.middle, (self.rates.radius @ sizes + rounding) * (1 + SLACK))
        )
