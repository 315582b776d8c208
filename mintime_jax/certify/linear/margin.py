"""The times at which one costate `p` shows that no path arrives. They are those with

    least of p(t) . x on the target  -  most of p(0) . x at the start  -  integral of h to t  >  0

where `h` bounds the rate of `p . x` along any path: the most that the controls can give, and the
residual `p' + A' p` times a bound on the state. If nothing depends on the time, a path may as well
begin at `t` and arrive at the costate's own end, which rules out more. docs/proof.md has the rest.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...model.controls import Controls
from ...model.linear import Linear
from ...model.model import Model
from ...model.sets import Ball, counted_axes
from .. import chebyshev
from ..chebyshev import EPSILON, Series, size_of
from ..taylor import SLACK, times
from .pairing import Pairing, States, paired

Spans = Float[np.ndarray, "count 2"]  # closed intervals of time
Bernstein = Float[np.ndarray, "slabs cells terms"]

_CELLS = 4096  # in all, about; a margin is bounded on each
_AT_ONCE = 2**21  # numbers


class Costate(NamedTuple):
    horizon: float  # of the bound on the states, which is no shorter than the last knot
    knots: Float[np.ndarray, " slabs+1"]
    series: Float[np.ndarray, "slabs terms n"]
    prices: Float[np.ndarray, "slabs 2 limits"]  # a line for the multiplier of each limit
    end_prices: Float[np.ndarray, " ends"]  # and those of the target's function


def ruled_out(model: Model, linear: Linear, costate: Costate, states: States) -> Spans:
    """`states` hold, on each slab, every path that arrives within the costate's horizon."""
    knots, series, slabs = costate.knots, costate.series, len(costate.series)
    cells = int(np.clip(2 ** np.floor(np.log2(_CELLS / slabs)), 4, 64))
    far = abs(states).max(axis=0)
    gains = _gains(model, linear, costate, states, cells)
    leaps = np.cumsum(times(np, chebyshev.jumps(series), far).sum(axis=1)) * (1 + 1e-9)
    target = np.stack([model.system.target_lower, model.system.target_upper])[:, None]
    target = np.stack([np.maximum(target[0], states[0]), np.minimum(target[1], states[1])])
    ends = paired(model, linear.ends, np.tile(costate.end_prices, (slabs, 1, 1)), knots, states)
    terms, kept = gains.shape[2] + 1, [*range(model.size), -1]
    ends = Pairing(-chebyshev.padded(ends.series[..., kept], terms), ends.error[:, kept])
    own = Pairing(np.pad(chebyshev.padded(series, terms), [(0, 0), (0, 0), (0, 1)]), 0 * ends.error)
    arrived = _least(own.minus(ends), target, model.target, cells)
    starts = np.broadcast_to(model.starts[:, None], target.shape)
    begun = -_least(own._replace(series=-own.series), starts, None, cells)
    is_out = _exceeds(arrived, begun[0, 0, 0] + leaps[:, None, None], _integral(gains))
    spans = _spans(knots, is_out | np.any(target[0] > target[1], axis=1)[:, None])
    if not linear.is_steady or np.any(states != states[:, :1]):
        return spans
    to_go = np.flip(_integral(np.flip(gains)))
    beginnings = _spans(knots, _exceeds(arrived[-1, -1, -1], begun + leaps[-1], to_go))[:, ::-1]
    durations, is_exact = knots[-1] - beginnings, (beginnings == 0) | (beginnings == knots[-1])
    return np.vstack([spans, np.where(is_exact, durations, np.nextafter(durations, [np.inf, 0]))])


def steering(model: Model, linear: Linear, costate: Costate, states: States) -> Pairing:
    """`p . rates - prices . limits`, which is at least `p . rates` wherever the limits hold."""
    moving = paired(model, linear.rates, costate.series, costate.knots, states)
    held = paired(model, linear.limits, costate.prices, costate.knots, states)
    return moving.minus(held._replace(series=chebyshev.padded(held.series, moving.series.shape[1])))


def _gains(model: Model, linear: Linear, costate: Costate, states: States, cells: int) -> Bernstein:
    """Coefficients of a polynomial above `h` times the cell's length. A maximum is convex."""
    size, controls, lengths = model.size, model.system.controls, np.diff(costate.knots)[:, None]
    series, error = steering(model, linear, costate, states)
    moves = lengths[:, None] * series[..., :size]
    change, rounding = chebyshev.change(costate.series)
    residual = size_of(moves + chebyshev.padded(change, moves.shape[1]))
    residual += rounding + 4 * EPSILON * size_of(moves) + lengths * error[:, :size]
    charge = times(np, residual, abs(states).max(axis=0)).sum(axis=1, keepdims=True)
    pulls, doubt = _on_cells(series[..., size:], cells)
    largest = np.r_[np.maximum(abs(controls.lower), abs(controls.upper)), 1]
    charge += lengths * ((error[:, size:] + doubt) @ largest)[:, None]
    most = most_of(controls, pulls[..., :-1]) + pulls[..., -1]
    return (lengths[:, None] * most + charge[:, None] * (1 + 1e-9)) / cells


def most_of(controls: Controls, pulls: np.ndarray) -> np.ndarray:
    """Of `pulls . u`, but for rounding."""
    listed, balls = list(controls.listed), [list(ball) for ball in controls.balls]
    alone = sorted(set(controls.continuous).difference(*balls))
    most = np.maximum(pulls * controls.lower, pulls * controls.upper)[..., alone].sum(axis=-1)
    for ball, radius in zip(balls, controls.radii, strict=True):
        most += pulls[..., ball] @ controls.center[ball] + radius * _length(pulls[..., ball])
    best = np.full(most.shape, -np.inf)
    for point in controls.points:
        best = np.maximum(best, pulls[..., listed] @ point)
    return most + best


def _least(weights: Pairing, boxes: States, shape: object, cells: int) -> Bernstein:
    """Coefficients of a polynomial below `weights . (x, 1)` in the boxes, and in `shape` if that
    is a ball. A minimum is concave.
    """
    (slabs, terms, width), found = weights.series.shape, []
    axes, center = counted_axes(shape, width - 1) if isinstance(shape, Ball) else ([], np.zeros(0))
    radius = shape.radius if isinstance(shape, Ball) else 0.0
    boxes = np.pad(boxes, [(0, 0), (0, 0), (0, 1)], constant_values=1)
    boxes[..., axes] = center
    largest = abs(boxes).max(axis=0)
    largest[:, axes] += radius
    for some in np.array_split(
        np.arange(slabs), min(slabs, 1 + slabs * cells * terms * width // _AT_ONCE)
    ):
        values, doubt = _on_cells(weights.series[some], cells)
        lower, upper = np.nan_to_num(boxes[:, some, None, None], posinf=0, neginf=0)
        least = np.minimum(values * lower, values * upper).sum(axis=-1)
        error = times(np, doubt + weights.error[some], largest[some]).sum(axis=1) * (1 + 1e-9)
        found.append(least - radius * _length(values[..., axes]) - error[:, None, None])
    return np.concatenate(found)


def _on_cells(series: Series, cells: int) -> tuple[np.ndarray, np.ndarray]:
    """Bernstein coefficients; and a bound that covers their rounding, and that of a sum of them."""
    table = chebyshev.on_cells(series.shape[1], cells)
    values = table.reshape(-1, series.shape[1]) @ series
    doubt = SLACK * abs(table).max(axis=(0, 1)) @ abs(series)
    return values.reshape(len(series), cells, *series.shape[1:]), doubt + 1e-150 * (doubt > 0)


def _length(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.sum(vectors**2, axis=-1))


def _integral(gains: Bernstein) -> Bernstein:
    """Coefficients of a polynomial above their running sum. It has one more term."""
    flat = gains.ravel() / gains.shape[2]
    sums = np.r_[0, np.cumsum(flat) + (len(flat) + 16) * 2 * EPSILON * np.cumsum(abs(flat))]
    firsts = np.arange(0, len(flat), gains.shape[2]).reshape(*gains.shape[:2], 1)
    return sums[firsts + np.arange(gains.shape[2] + 1)]


def _exceeds(
    needed: np.ndarray, given: np.ndarray, gained: Bernstein
) -> Bool[np.ndarray, "slabs cells"]:
    rounding = 8 * EPSILON * (abs(needed) + abs(given) + abs(gained)) + 1e-140
    return np.all(needed - given - gained > rounding, axis=2)


def _spans(knots: np.ndarray, is_out: Bool[np.ndarray, "slabs cells"]) -> Spans:
    """The runs of such cells, rounded inward."""
    edges = np.flatnonzero(np.diff(np.r_[False, is_out.ravel(), False])).reshape(-1, 2)
    slab, cell = np.divmod(edges, is_out.shape[1])
    spans = knots[slab] + np.r_[np.diff(knots), 0][slab] * cell / is_out.shape[1]
    return spans * (1 + 8 * EPSILON * (cell > 0) * [1, -1])
