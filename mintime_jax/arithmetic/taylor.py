"""Second-order Taylor models with rigorous remainders, for a batch of boxes.

A model is one array with a column per box. With `xi` in `[-1, 1]**d` as the box's own
coordinates, its rows say that a function lies within `remainder` of a quadratic in `xi`, and
also within an interval. Every operation has the form

    offset + weights . (a - shift, b, c) + product * (a - shift) * (b - shift) +- error

with numbers chosen box by box (see `rules`), so one routine does all the bookkeeping.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from . import interval
from .allowances import ARITHMETIC, SLACK, TINY
from .backend import Array, once
from .interval import Interval, outward

_MOST_BLAME = 1e30


@functools.cache
def pairs(dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """The two axes of each quadratic term; the squares come first."""
    first, second = np.triu_indices(dimension, 1)
    return np.r_[np.arange(dimension), first], np.r_[np.arange(dimension), second]


class Taylor(NamedTuple):
    constant: Array
    linear: Array
    quadratic: Array
    blame: Array  # each axis's part in the remainder; it only steers the splitting
    remainder: Array
    linear_size: Array  # the sums of the absolute coefficients
    quadratic_size: Array
    range: Interval

    @property
    def size(self) -> Array:
        """A bound on the magnitude of the quadratic."""
        return abs(self.constant) + self.linear_size + self.quadratic_size

    @property
    def influence(self) -> Array:
        """How much each axis moves the function."""
        return abs(self.linear) + abs(self.quadratic[: len(self.linear)]) + self.blame

    def shares(self, xp: Any) -> Array:
        total = self.linear_size + self.quadratic_size + xp.minimum(self.remainder, _MOST_BLAME)
        return xp.minimum(self.influence / (total + TINY), 1)


def pack(xp: Any, model: Taylor) -> Array:
    tail = [model.remainder, model.linear_size, model.quadratic_size, *model.range]
    rows = (row[None] for row in xp.broadcast_arrays(*tail))
    return xp.concatenate([model.constant[None], *model[1:4], *rows])


def unpack(rows: Array, dimension: int) -> Taylor:
    linear, quadratic = rows[1 : 1 + dimension], rows[1 + dimension : -6 - dimension]
    enclosure = Interval(rows[-3], rows[-2], rows[-1] > 0)
    blame = rows[-6 - dimension : -6]
    return Taylor(rows[0], linear, quadratic, blame, rows[-6], rows[-5], rows[-4], enclosure)


def sum_rows(rows: Array) -> Array:
    """As a product, which XLA computes once; a fused sum is redone for every row that reads it."""
    if isinstance(rows, np.ndarray):
        return rows.sum(axis=0)
    return (np.ones((1, len(rows))) @ rows.reshape(len(rows), -1)).reshape(rows.shape[1:])


def finish(
    xp: Any,
    constant: Array,
    linear: Array,
    quadratic: Array,
    blame: Array,
    remainder: Array,
    known: Interval,
) -> Taylor:
    """Tighten the interval by the model; where the model is no better, keep just the interval."""
    dimension = len(linear)
    linear_size, quadratic_size = sum_rows(abs(linear)), sum_rows(abs(quadratic))
    squares = sum_rows(quadratic[:dimension])  # these move the value one way only
    reach = linear_size + quadratic_size + remainder
    squares_size = sum_rows(abs(quadratic[:dimension]))
    low = constant - reach + (squares_size + squares) / 2
    high = constant + reach - (squares_size - squares) / 2
    low, high = outward(xp, low, high, 0.0, SLACK * (abs(constant) + reach))
    low, high = xp.maximum(low, known.lower), xp.minimum(high, known.upper)
    middle = low / 2 + high / 2
    bounded = xp.isfinite(middle)
    radius = xp.where(bounded, abs(high / 2 - low / 2) + SLACK * (abs(low) + abs(high)), xp.inf)
    useful = (remainder <= 2 * radius) & xp.isfinite(constant + reach)
    useful, radius, low, high = once(xp, (useful, radius, low, high))
    blame = xp.where(useful, blame, (blame + abs(linear)) * xp.fmin(radius / (reach + TINY), 1))
    return Taylor(
        xp.where(useful, constant, xp.where(bounded, middle, 0)),
        xp.where(useful, linear, 0),
        xp.where(useful, quadratic, 0),
        xp.where(blame < _MOST_BLAME, blame, _MOST_BLAME),
        xp.where(useful, remainder, radius),
        xp.where(useful, linear_size, 0),
        xp.where(useful, quadratic_size, 0),
        Interval(low, high, known.undefined),
    )


class Recipe(NamedTuple):
    """The numbers of one operation. `culprits` divide the blame for `error` among the operands."""

    range: Interval
    offset: Array = 0.0
    weights: tuple[Array, Array, Array] = (0.0, 0.0, 0.0)
    error: Array = 0.0
    culprits: tuple[Array, Array, Array] = (1.0, 0.0, 0.0)
    shift: Array = 0.0
    product: Array = 0.0
    is_unary: Array = 0.0  # then `b` is `a`, and is shifted like it


def times(xp: Any, factor: Array, size: Array) -> Array:
    """A product in which zero wins over an unbounded size."""
    if isinstance(factor, float):
        return abs(factor) * size if factor else 0.0
    return xp.where(factor == 0, 0, abs(factor) * size)


def combine(xp: Any, recipe: Recipe, a: Taylor, b: Taylor, c: Taylor) -> Taylor:
    first, second = pairs(len(a.linear))
    a = a._replace(constant=a.constant - recipe.shift)
    b = b._replace(constant=b.constant - recipe.shift * recipe.is_unary)
    constant, product = recipe.offset, recipe.product
    linear, quadratic, blame = (xp.zeros_like(rows) for rows in a[1:4])
    magnitude, dropped = abs(constant), 0.0
    slopes, through = list(recipe.weights), [0.0, 0.0, 0.0]
    if not _is_absent(product):
        constant = constant + product * a.constant * b.constant
        slopes[:2] = slopes[0] + product * b.constant, slopes[1] + product * a.constant
        mixed = a.linear[first] * b.linear[second] + a.linear[second] * b.linear[first]
        quadratic = product * (np.where(first == second, 0.5, 1)[:, None] * mixed)
        # The terms of third and fourth order, and what else each remainder is multiplied by.
        a_varies, b_varies = a.linear_size + a.quadratic_size, b.linear_size + b.quadratic_size
        dropped = times(xp, product, a.quadratic_size * b_varies + a.linear_size * b.quadratic_size)
        through[:2] = times(xp, product, b_varies + b.remainder), times(xp, product, a_varies)
        magnitude = magnitude + times(xp, product, (a.size + a.remainder) * (b.size + b.remainder))
    remainder = recipe.error + dropped + TINY
    for i, operand in enumerate((a, b, c)):
        if _is_absent(slopes[i]) and _is_absent(recipe.culprits[i]):
            continue
        constant = constant + recipe.weights[i] * operand.constant
        linear, quadratic = (
            linear + slopes[i] * operand.linear,
            quadratic + slopes[i] * operand.quadratic,
        )
        factor = abs(slopes[i]) + through[i]
        magnitude = magnitude + times(xp, recipe.weights[i], operand.size)
        remainder = remainder + times(xp, factor, operand.remainder)
        fault = xp.fmin(
            times(xp, recipe.culprits[i], recipe.error) + (i < 2) * dropped / 2, _MOST_BLAME
        )
        blame = blame + xp.fmin(factor, _MOST_BLAME) * operand.blame
        blame = blame if _is_absent(fault) else blame + fault * operand.shares(xp)
    remainder = remainder * (1 + SLACK) + SLACK * magnitude
    blame, remainder = once(xp, (blame, remainder))
    return finish(xp, constant, linear, quadratic, blame, remainder, recipe.range)


def _is_absent(number: Array) -> bool:
    return isinstance(number, float) and number == 0


def of_numbers(numbers: np.ndarray, dimension: int) -> Taylor:
    known, zero = interval.point(np, numbers), np.zeros(numbers.shape)
    linear, quadratic = (np.zeros((n, *zero.shape)) for n in (dimension, len(pairs(dimension)[0])))
    constant, remainder = (
        np.where(known.undefined, 0, numbers),
        np.where(known.undefined, np.inf, 0),
    )
    return Taylor(constant, linear, quadratic, linear, remainder, zero, zero, known)


def of_quadratics(constant: np.ndarray, linear: np.ndarray, quadratic: np.ndarray) -> Taylor:
    """Each exactly, with no remainder."""
    zero, anything = np.zeros(constant.shape), np.full(constant.shape, np.inf)
    return finish(
        np, constant, linear, quadratic, 0 * linear, zero, Interval(-anything, anything, zero > 0)
    )


def shifted(xp: Any, a: Taylor, numbers: np.ndarray) -> Taylor:
    """Plus known, finite numbers, at a small part of the cost of `combine`."""
    constant = a.constant + numbers
    remainder = a.remainder * (1 + ARITHMETIC) + ARITHMETIC * abs(constant) + TINY
    known = interval.add(xp, a.range, Interval(numbers, numbers, np.False_))
    return a._replace(constant=constant, remainder=remainder, range=known)


def scaled(xp: Any, a: Taylor, numbers: np.ndarray) -> Taylor:
    """Likewise, times such numbers."""
    size, known = abs(numbers), interval.mul(xp, Interval(numbers, numbers, np.False_), a.range)
    remainder = times(xp, size, a.remainder + SLACK * a.size) * (1 + SLACK) + TINY
    terms = (numbers * a.constant, numbers * a.linear, numbers * a.quadratic, size * a.blame)
    return Taylor(*terms, remainder, size * a.linear_size, size * a.quadratic_size, known)


def product(xp: Any, matrix: np.ndarray, terms: Taylor) -> Taylor:
    """Of a known, finite matrix and a vector, whose last axes are entries and boxes."""
    rounding = ARITHMETIC * matrix.shape[1] + SLACK
    remainder = abs(matrix) @ (terms.remainder + rounding * terms.size) * (1 + rounding) + TINY
    constant, linear, quadratic = (matrix @ field for field in terms[:3])
    known = interval.product(xp, matrix, terms.range)
    return finish(xp, constant, linear, quadratic, abs(matrix) @ terms.blame, remainder, known)


def coordinates(xp: Any, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The centre and radius that define `xi`. They may cover a hair more than the box."""
    center = lower / 2 + upper / 2
    return center, xp.maximum(upper - center, center - lower) * (1 + 2.0**-50)


def variables(xp: Any, lower: Array, upper: Array) -> Array:
    """The packed model of each coordinate."""
    dimension, (center, radius) = len(lower), coordinates(xp, lower, upper)
    rows = np.arange(1 + 2 * dimension + len(pairs(dimension)[0]) + 6)[None, :, None]
    own = (rows == 1 + np.arange(dimension)[:, None, None]) | (rows == rows.size - 5)
    places = [rows == 0, own, rows == rows.size - 3, rows == rows.size - 2]
    return sum(
        xp.where(at, v[:, None], 0)
        for at, v in zip(places, (center, radius, lower, upper), strict=True)
    )
