"""The verdict on a batch of boxes, from the Taylor models of a claim's expressions.

objective >= min over the box of (objective + sum of weight * constraint),   for weights >= 0
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from ...expression.grid import Array
from ...expression.interval import TINY
from .. import taylor
from ..backend import loop, once
from ..taylor import SLACK, Taylor, sum_rows
from .claims import BAND
from .semidefinite import semidefinite_bound


class Verdict(NamedTuple):
    bound: Array  # on the objectives where the constraints hold; inf if they hold nowhere
    urgency: Array  # of splitting each axis
    point: Array  # in the box's own coordinates: where the least objective seems lowest
    violated: Array  # whether the claim seems false there, or at the centre


class _Quadratic(NamedTuple):
    constant: Array
    linear: Array
    quadratic: Array
    blame: Array
    remainder: Array


def _minimiser(xp: Any, linear: Array, squares: Array) -> Array:
    """Of `linear * xi + squares * xi**2` on [-1, 1]."""
    inside = abs(linear) < 2 * squares
    return xp.where(inside, -linear / (2 * squares), xp.where(linear > 0, -1, 1))


def _lower_bound(xp: Any, q: _Quadratic) -> Array:
    """Exact on each axis alone; the mixed terms count in full."""
    squares, mixed = q.quadratic[: len(q.linear)], q.quadratic[len(q.linear) :]
    inside = abs(q.linear) < 2 * squares
    lowest = xp.where(inside, -q.linear * (q.linear / (4 * squares)), squares - abs(q.linear))
    loss = q.remainder + (sum_rows(abs(mixed)) if len(mixed) else 0)
    size = abs(q.constant) + sum_rows(abs(q.linear) + abs(squares)) + loss
    bound = q.constant + sum_rows(lowest) - loss - SLACK * size - TINY
    return xp.where(xp.isnan(bound), -xp.inf, bound)


def _multiplier(xp: Any, q: _Quadratic, g: Taylor) -> Array:
    """The weight of a constraint that about maximises the bound, by bisection. Any is valid."""
    d = len(q.linear)
    squares, bends = q.quadratic[:d], g.quadratic[:d]
    scale = sum_rows(abs(q.linear) + abs(squares)) / (g.linear_size + g.quadratic_size + TINY)
    floor = g.constant - g.remainder - (g.quadratic_size - sum_rows(abs(bends)))

    def halve(i: Array, share: Array) -> Array:
        weight = scale * share / (1 - share)
        xi = _minimiser(xp, q.linear + weight * g.linear, squares + weight * bends)
        return (
            share
            + xp.where(floor + sum_rows(xi * (g.linear + bends * xi)) > 0, 0.25, -0.25) * 0.5**i
        )

    share = loop(xp, 0, 12, halve, xp.full_like(scale, 0.5))
    weight = scale * share / (1 - share)
    # A constraint that may be undefined in the box says nothing about those points.
    return xp.where(
        (share > 2.0**-12) & xp.isfinite(weight * g.remainder) & ~g.range.undefined, weight, 0
    )


def _at(model: Taylor, xi: Array) -> Array:
    first, second = taylor.pairs(len(xi))
    return (
        model.constant
        + sum_rows(model.linear * xi)
        + sum_rows(model.quadratic * xi[first] * xi[second])
    )


def judge(
    xp: Any,
    registers: Array,
    outputs: Array,
    objectives: Array,
    total: Array,
    band: Array,
    dimension: int,
) -> Verdict:
    """`outputs[:objectives]` hold the objectives; the rest, up to `total`, the constraints."""
    first, second = taylor.pairs(dimension)
    incidence = (np.eye(dimension)[first] + np.eye(dimension)[second]).T / 2

    def read(i: Array) -> Taylor:
        return taylor.unpack(registers[outputs[i]], dimension)

    # In the band, the first constraint's linear part is nearly zero.
    front = read(objectives)
    width = (front.quadratic_size + front.remainder + BAND + SLACK * front.size) * (1 + SLACK)
    slab = xp.concatenate([front.linear, front.constant[None]]) / width
    slab = xp.where((band > 0) & xp.isfinite(width) & ~front.range.undefined, slab, 0)

    def relax(i: Array, carry: tuple[_Quadratic, Array, Array]) -> tuple[_Quadratic, Array, Array]:
        (q, bound, pressure), g = carry, read(i)
        weight = once(xp, _multiplier(xp, q, g))
        size = (
            abs(q.constant) + sum_rows(abs(q.linear)) + sum_rows(abs(q.quadratic)) + weight * g.size
        )
        remainder = q.remainder + taylor.times(xp, weight, g.remainder)
        q = _Quadratic(*(a + weight * b for a, b in zip(q, g, strict=False)))
        q = q._replace(remainder=remainder * (1 + SLACK) + SLACK * size)
        excluded = (g.range.lower > 0) & ~g.range.undefined
        # A split may also cut off the part of the box in which the constraint fails.
        outside = xp.clip(g.range.upper / (g.range.upper - g.range.lower + TINY), 0, 1)
        pressure += xp.where(outside > 0, outside, 0) * g.shares(xp)
        return q, xp.where(excluded, xp.inf, xp.maximum(bound, _lower_bound(xp, q))), pressure

    def case(i: Array, worst: Verdict) -> Verdict:
        objective = read(i)
        q = _Quadratic(*objective[:5])
        bound = xp.maximum(objective.range.lower, _lower_bound(xp, q))
        q, bound, pressure = loop(xp, objectives, total, relax, (q, bound, 0 * q.linear))
        if dimension >= 4:
            refined = semidefinite_bound(xp, q.linear, q.quadratic, slab)
            rounding = SLACK * (abs(q.constant) + abs(refined) + q.remainder)
            bound = xp.fmax(bound, q.constant + refined - q.remainder - rounding)
        bound = xp.where(xp.isnan(bound), -xp.inf, bound)
        xi = _minimiser(xp, q.linear, q.quadratic[:dimension])
        # The remainder is what a split cures. The other terms only keep the boxes in shape.
        urgency = q.blame + 0.2 * incidence @ abs(q.quadratic) + 0.01 * abs(q.linear)
        urgency += 0.02 * xp.clip(-bound, 0, 1e20) * pressure
        below = xp.stack([_at(objective, xi), objective.constant]) + objective.remainder
        new = Verdict(bound, urgency, xi, below < 0)
        return jax.tree.map(lambda a, b: xp.where(bound <= worst.bound, a, b), new, worst)

    blank = xp.zeros_like(registers[0, :dimension])
    verdict = loop(xp, 0, objectives, case, Verdict(blank[0] + xp.inf, blank, blank, blank[:2] > 0))

    def feasible(i: Array, violated: Array) -> Array:
        g = read(i)
        # No point of a box is surely in the thin band, so a small miss is forgiven there.
        allowed = xp.where((i < objectives + band) & (g.linear_size < 1e-3), g.linear_size, 0)
        return violated & (xp.stack([_at(g, verdict.point), g.constant]) + g.remainder < allowed)

    violated = loop(xp, objectives, total, feasible, verdict.violated)
    return verdict._replace(point=verdict.point * violated[0], violated=violated[0] | violated[1])
