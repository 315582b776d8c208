"""Interval arithmetic with outward rounding, for NumPy and JAX arrays alike.

An `Interval` holds every value that an expression takes where it is defined, and says
whether it might be undefined (NaN) somewhere. docs/proof.md gives the assumptions.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ..runtime.kernel import library
from .grid import Array, Ranges, extremes, interpolate
from .node import TESTS

ARITHMETIC = 2.0**-50  # covers a rounded sum or product, and the widening itself
LIBRARY = 2.0**-42  # the relative error allowed to an elementary function
TINY = 1e-290  # covers underflow, with subnormal numbers flushed to zero or not
HUGE = 1e300
_MOST_KNOTS = 4  # inside a small box, on each axis


class Interval(NamedTuple):
    lower: Array
    upper: Array
    undefined: Array

    def magnitude(self, xp: Any) -> Array:
        return xp.maximum(abs(self.lower), abs(self.upper))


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


# Where each increasing function is defined, and the values it can take.
INCREASING = {
    "sqrt": ((0.0, np.inf), (0.0, np.inf)),
    "power": ((0.0, np.inf), (0.0, np.inf)),
    "log": ((0.0, np.inf), (-np.inf, np.inf)),
    "exp": ((-np.inf, np.inf), (0.0, np.inf)),
    "asin": ((-1.0, 1.0), (-2.0, 2.0)),
    "atan": ((-np.inf, np.inf), (-2.0, 2.0)),
    "tanh": ((-np.inf, np.inf), (-1.0, 1.0)),
    "erf": ((-np.inf, np.inf), (-1.0, 1.0)),
}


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


class Sharp(Ranges):
    """Bounded exactly on small boxes. That costs more, and needs a row of boxes in NumPy."""

    __slots__ = ()


class Linearised(NamedTuple):
    """A table on a box: within `error` of `value + sum(slopes * (z - middle))`."""

    range: Interval
    middle: Array
    value: Array
    slopes: Array
    errors: Array  # one share per axis


def lookup(xp: Any, ranges: Ranges, args: Sequence[Interval]) -> Linearised:
    """The mean-value form, which holds across the kinks between cells."""
    lower, upper = (xp.stack(xp.broadcast_arrays(*(a[i] for a in args))) for i in (0, 1))
    lowest, highest = extremes(xp, ranges, lower, upper)
    middle = xp.nan_to_num(lower / 2 + upper / 2)
    radius = xp.maximum(upper - middle, middle - lower)
    value = interpolate(xp, ranges.axes, ranges.values, middle)
    slopes = lowest[1:] / 2 + highest[1:] / 2
    steepest = xp.maximum(abs(lowest), abs(highest))
    errors = (highest[1:] - lowest[1:]) / 2 * radius
    errors = errors + LIBRARY * (steepest[1:] * radius + steepest[0]) + TINY
    reach = (abs(slopes) * radius + errors).sum(axis=0)
    least, most = outward(xp, value - reach, value + reach, ARITHMETIC)
    missing = ~xp.isfinite(steepest[0])
    least = xp.where(missing, -np.inf, xp.maximum(least, lowest[0]))
    most = xp.where(missing, np.inf, xp.minimum(most, highest[0]))
    for arg in args:
        missing = missing | arg.undefined
    line = Linearised(Interval(least, most, missing), middle, value, slopes, errors)
    return (
        _sharpened(ranges, lower, upper, line, steepest[0]) if isinstance(ranges, Sharp) else line
    )


def slope(ranges: Ranges, axis: int, args: Sequence[Interval]) -> Interval:
    """Of a table along one axis, in every cell that the box meets."""
    ends = np.broadcast_arrays(*(a.lower for a in args), *(a.upper for a in args))
    bounds = extremes(np, ranges, ends[: len(args)], ends[len(args) :])
    least, most = (rows[1 + axis] for rows in bounds)
    undefined = functools.reduce(np.logical_or, (a.undefined for a in args), np.isnan(least + most))
    lower, upper = outward(np, least, most, LIBRARY, TINY)
    if isinstance(ranges, Sharp):  # within a cell, a slope is multilinear in the other axes
        sides, is_small = _knots_and_ends(ranges, ends[: len(args)], ends[len(args) :], ~undefined)
        slopes = interpolate(np, ranges.axes, ranges.values, sides, axis).reshape(-1, len(lower))
        size = np.maximum(abs(bounds[0][0]), abs(bounds[1][0])) / np.diff(ranges.axes[axis]).min()
        rounding = LIBRARY * (size + abs(slopes).max(axis=0)) + TINY
        lower = np.where(is_small, np.fmax(lower, slopes.min(axis=0) - rounding), lower)
        upper = np.where(is_small, np.fmin(upper, slopes.max(axis=0) + rounding), upper)
    return Interval(lower, upper, undefined)


def _knots_and_ends(
    ranges: Ranges, lower: Any, upper: Any, is_small: np.ndarray
) -> tuple[list[np.ndarray], np.ndarray]:
    """A grid on each box; and whether it has all the knots there, as it does on a small one."""
    sides, count = [], len(ranges.axes)
    for i, (axis, low, high) in enumerate(zip(ranges.axes, lower, upper, strict=True)):
        first = np.searchsorted(axis, low, "right")
        inside = np.searchsorted(axis, high) - first
        is_small = is_small & (inside <= _MOST_KNOTS)
        places = first + np.arange(inside.max(initial=0, where=is_small))[:, None]
        side = np.vstack([low, np.clip(axis[np.minimum(places, len(axis) - 1)], low, high), high])
        sides.append(np.expand_dims(side, [k for k in range(count) if k != i]))
    return sides, is_small


def _sharpened(
    ranges: Ranges, lower: np.ndarray, upper: np.ndarray, line: Linearised, size: np.ndarray
) -> Linearised:
    """A table less a line is multilinear between knots, so its extremes lie on knots or ends."""
    sides, is_small = _knots_and_ends(ranges, lower, upper, ~line.range.undefined)
    values, every = interpolate(np, ranges.axes, ranges.values, sides), tuple(range(len(sides)))
    rises = [np.diff(values.take([0, -1], i), axis=i).mean(axis=every) for i in every]
    slopes = np.where(upper > lower, rises / (upper - lower), 0)
    rest = values - sum(k * (z - c) for k, z, c in zip(slopes, sides, line.middle, strict=True))
    rounding = LIBRARY * (size + abs(slopes * (upper - lower)).sum(axis=0)) + TINY
    least, most = rest.min(axis=every), rest.max(axis=every)
    shares = ((most - least) / 2 + rounding) / line.errors.sum(axis=0)
    is_better = is_small & (shares < 1)
    ends = outward(np, values.min(axis=every), values.max(axis=every), 0.0, rounding)
    return Linearised(
        line.range._replace(
            lower=np.where(is_small, np.maximum(line.range.lower, ends[0]), line.range.lower),
            upper=np.where(is_small, np.minimum(line.range.upper, ends[1]), line.range.upper),
        ),
        line.middle,
        np.where(is_better, least / 2 + most / 2, line.value),
        np.where(is_better, slopes, line.slopes),
        np.where(is_better, shares, 1) * line.errors,
    )
