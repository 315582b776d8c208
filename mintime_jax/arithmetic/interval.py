"""Interval arithmetic with outward rounding, for NumPy and JAX arrays alike.

An `Interval` holds every value that an expression takes where it is defined, and says
whether it might be undefined (NaN) somewhere. docs/proof.md gives the assumptions.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from ..runtime.kernel import library
from .allowances import ARITHMETIC, HUGE, LIBRARY, TINY
from .backend import Array
from .operations import INCREASING, TESTS
from .rounding import after, before


class Interval(NamedTuple):
    lower: Array
    upper: Array
    undefined: Array

    def magnitude(self, xp: Any) -> Array:
        return xp.maximum(abs(self.lower), abs(self.upper))

    @classmethod
    def rounded(cls, nearest: Array) -> "Interval":
        """Whatever has `nearest` as its nearest float."""
        return cls(before(nearest), after(nearest), np.False_)

    # The operators are for NumPy. A kernel calls the functions below with its own `xp`.

    def __neg__(self) -> "Interval":
        return Interval(-self.upper, -self.lower, self.undefined)

    def __add__(self, other: "Interval") -> "Interval":  # type: ignore[override]
        return add(np, self, other)

    def __sub__(self, other: "Interval") -> "Interval":
        return add(np, self, -other)

    def __mul__(self, other: "Interval") -> "Interval":  # type: ignore[override]
        return mul(np, self, other)

    def __truediv__(self, other: "Interval") -> "Interval":
        return mul(np, self, unary(np, "reciprocal", other))


def outward(xp: Any, lower: Array, upper: Array, relative: Array, absolute: Array = 0.0) -> Any:
    """Widen computed end points. One that is NaN becomes infinite."""
    lower, upper = xp.minimum(lower, HUGE), xp.maximum(upper, -HUGE)
    lower = lower - (abs(lower) * relative + absolute)
    upper = upper + (abs(upper) * relative + absolute)
    return xp.fmax(lower, -np.inf), xp.fmin(upper, np.inf)


def point(xp: Any, value: Array) -> Interval:
    bad = ~xp.isfinite(value)
    return Interval(xp.where(bad, -np.inf, value), xp.where(bad, np.inf, value), bad)


def add(xp: Any, a: Interval, b: Interval) -> Interval:
    ends = outward(xp, a.lower + b.lower, a.upper + b.upper, ARITHMETIC)
    return Interval(ends[0], ends[1], a.undefined | b.undefined)


def mul(xp: Any, a: Interval, b: Interval) -> Interval:
    if isinstance(a.lower, float) and a.lower == a.upper and 0 < abs(a.lower) < HUGE:
        return _scaled(xp, a, b)
    p, q, r, s = a.lower * b.lower, a.lower * b.upper, a.upper * b.lower, a.upper * b.upper
    least = xp.minimum(xp.minimum(p, q), xp.minimum(r, s))
    most = xp.maximum(xp.maximum(p, q), xp.maximum(r, s))
    rounds = ~((a.lower == a.upper) & (abs(a.lower) == 1))  # a change of sign is exact
    lower, upper = outward(xp, least, most, ARITHMETIC * rounds, TINY * rounds)
    # A known sign survives rounding, so that a root of the product is known to exist.
    a_up, a_down, b_up, b_down = a.lower >= 0, a.upper <= 0, b.lower >= 0, b.upper <= 0
    lower = xp.where((a_up & b_up) | (a_down & b_down), xp.maximum(lower, 0), lower)
    upper = xp.where((a_up & b_down) | (a_down & b_up), xp.minimum(upper, 0), upper)
    return Interval(lower, upper, a.undefined | b.undefined)


def _scaled(xp: Any, a: Interval, b: Interval) -> Interval:
    """`mul` by one known number, in a third of the steps. Most products are of this kind."""
    least, most = (b.lower, b.upper) if a.lower > 0 else (-b.upper, -b.lower)
    factor, rounds = abs(a.lower), float(abs(a.lower) != 1)
    lower, upper = outward(xp, factor * least, factor * most, ARITHMETIC * rounds, TINY * rounds)
    if rounds:
        lower = xp.where(least >= 0, xp.maximum(lower, 0), lower)
        upper = xp.where(most <= 0, xp.minimum(upper, 0), upper)
    return Interval(lower, upper, a.undefined | b.undefined)


def maximum(xp: Any, a: Interval, b: Interval) -> Interval:
    lower, upper = xp.maximum(a.lower, b.lower), xp.maximum(a.upper, b.upper)
    return Interval(lower, upper, a.undefined | b.undefined)


def select(xp: Any, condition: Interval, a: Interval, b: Interval) -> Interval:
    may_a, may_b = ~(condition.upper < 0.5), ~(condition.lower > 0.5)
    return Interval(
        xp.minimum(xp.where(may_a, a.lower, np.inf), xp.where(may_b, b.lower, np.inf)),
        xp.maximum(xp.where(may_a, a.upper, -np.inf), xp.where(may_b, b.upper, -np.inf)),
        (may_a & a.undefined) | (may_b & b.undefined),
    )


def test(xp: Any, op: str, a: Interval) -> Interval:
    never = xp.zeros_like(a.undefined)
    if op == "isnan":
        may_overflow = xp.isinf(a.lower) | xp.isinf(a.upper)
        return Interval(xp.zeros_like(a.lower), 1.0 * (a.undefined | may_overflow), never)
    surely, possibly = {
        "positive": (a.lower > 0, a.upper > 0),
        "nonnegative": (a.lower >= 0, a.upper >= 0),
        "zero": ((a.lower == 0) & (a.upper == 0), (a.lower <= 0) & (a.upper >= 0)),
    }[op]
    return Interval(1.0 * (surely & ~a.undefined), 1.0 * (possibly | a.undefined), never)


def elementary(xp: Any, op: str, z: Array, exponent: Array = None) -> Array:
    """The plain floating-point value of a function of one argument."""
    if op == "power":
        return z**exponent
    if op == "erf":
        return (library("scipy.special") if xp is np else jax.lax).erf(z)
    return getattr(xp, {"asin": "arcsin", "atan": "arctan"}.get(op, op))(z)


def unary(xp: Any, op: str, a: Interval, exponent: Array = None) -> Interval:
    if op in TESTS:
        return test(xp, op, a)
    if op == "floor":
        return Interval(xp.floor(a.lower), xp.floor(a.upper), a.undefined)
    if op in ("abs", "square"):
        nearest = xp.maximum(xp.maximum(a.lower, -a.upper), 0)
        size = Interval(nearest, a.magnitude(xp), a.undefined)
        return size if op == "abs" else mul(xp, size, size)
    if op == "reciprocal":
        pole = ~((a.lower > 0) | (a.upper < 0))
        lower, upper = outward(xp, 1 / a.upper, 1 / a.lower, 4 * ARITHMETIC, TINY)
        # A range that only ends at the pole keeps its sign, as `minimum(1, 1 / v)` needs at rest.
        lower = xp.where(pole & ~((a.lower == 0) & (a.upper > 0)), -np.inf, lower)
        upper = xp.where(pole & ~((a.upper == 0) & (a.lower < 0)), np.inf, upper)
        return Interval(lower, upper, a.undefined | pole)
    if op in ("sin", "cos"):
        return _wave(xp, op, a)
    domain, image = INCREASING[op]
    ends = [elementary(xp, op, xp.clip(end, *domain), exponent) for end in a[:2]]
    lower, upper = outward(xp, ends[0], ends[1], LIBRARY, LIBRARY if op == "log" else TINY)
    outside = (a.lower < domain[0]) | (a.upper > domain[1]) | (op == "log") & (a.lower <= 0)
    return Interval(xp.maximum(lower, image[0]), xp.minimum(upper, image[1]), a.undefined | outside)


def _wave(xp: Any, op: str, a: Interval) -> Interval:
    left, right = elementary(xp, op, a.lower), elementary(xp, op, a.upper)
    slack = LIBRARY * (1 + a.magnitude(xp))
    # Near 0 a sine errs in proportion, so a heading that stays 0 moves nothing sideways.
    error = xp.minimum(slack, 2 * LIBRARY * a.magnitude(xp) + TINY) if op == "sin" else slack
    lower, upper = outward(xp, xp.minimum(left, right), xp.maximum(left, right), 0.0, error)

    def holds(phase: float) -> Array:
        first = xp.ceil(a.lower / math.tau - phase - slack)
        return ~(first > a.upper / math.tau - phase + slack)

    crest = 0.25 if op == "sin" else 0.0
    lower = xp.where(holds(crest + 0.5), -1.0, xp.maximum(lower, -1.0))
    return Interval(lower, xp.where(holds(crest), 1.0, xp.minimum(upper, 1.0)), a.undefined)


def product(xp: Any, matrix: np.ndarray, terms: Interval) -> Interval:
    """By end points, as a midpoint would lose the finite side of a half-line."""
    ends = xp.stack([terms.lower, terms.upper])
    is_open, up, down = ~(abs(ends) < HUGE), np.maximum(matrix, 0), np.minimum(matrix, 0)
    ends = xp.where(is_open, 0, ends)
    sums = up @ ends + (down @ ends)[::-1]
    if xp is not np:  # a kernel gives up the finite sides, and saves two products
        sums = xp.where(is_open.any(axis=(0, 1)), np.nan, sums)
    elif is_open.any():
        is_open = np.sign(up) @ is_open - (np.sign(down) @ is_open)[::-1] > 0
        sums = np.where(is_open, [[[-np.inf]], [[np.inf]]], sums)
    error = ARITHMETIC * matrix.shape[1] * (abs(matrix) @ abs(ends).max(axis=0)) + TINY
    lower, upper = outward(xp, sums[0], sums[1], ARITHMETIC, error)
    return Interval(lower, upper, terms.undefined.any(axis=0))
