"""Following a path by its phase: each call plans the rest of the way anew, on a linear model.

    minimise  the time left + stiffness/2 |changes of the controls|^2 + misses^2 / (2 softness)

The time left may stretch. The plan's first control has its whole range, but the later ones keep a
reserve. So the plant runs flat out while errors can still be mended, and brakes a little early.
There are only a few conditions, so Newton's method on their multipliers finds the plan.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ..expression.grid import Array
from ..model.controls import Controls
from ..runtime import flow
from .reference import Phase

_ITERATIONS = 10
_STRIDES = np.array([2, 1, 0.5, 0.2, 0.07, 0.02, 0.004, 0.0005, 0])  # of Newton's step
_STRETCH = (-0.7, 3.0)  # of the time left
_STIFFNESS_OF_TIME = 2.0
_LEAK = 1e-3  # the share of its gain that a saturated control keeps in the Hessian


class Tables(NamedTuple):
    """Time is in that of the path. Columns are controls, then choices of finite controls."""

    lengths: Float[np.ndarray, " steps"]
    responses: Float[np.ndarray, "steps rows 1+n"]  # of each plan's conditions, to an offset
    effects: Float[np.ndarray, "steps rows steps columns+1"]  # per time; the last is the stretch's
    levels: Float[np.ndarray, "steps rows"]
    softness: Float[np.ndarray, "steps rows"]
    is_equation: Bool[np.ndarray, "steps rows"]
    nominal: Float[np.ndarray, "steps columns"]
    lower: Float[np.ndarray, "steps columns"]
    upper: Float[np.ndarray, "steps columns"]
    reach: Float[np.ndarray, "steps columns"]
    bends: Float[np.ndarray, "steps columns"]
    choices: Float[np.ndarray, "choices listed"]


class Manner(NamedTuple):
    reserve: float  # of half a control's range
    stiffness: float


def track(controls: Controls, tables: Tables, manner: Manner, phase: Phase, held: Array) -> Array:
    """The control for one state. `held` is the reference's own at its phase."""
    step, ahead = phase.step, jnp.arange(len(tables.lengths)) - phase.step
    lengths = tables.lengths * jnp.where(ahead == 0, jnp.maximum(1 - phase.share, 0.2), ahead > 0)
    effects, left = tables.effects[step], lengths.sum()
    stretching = effects[..., -1] @ lengths
    gains = jnp.moveaxis(effects[..., :-1], 2, 1).reshape(len(effects), -1)
    levels = tables.levels[step] + tables.responses[step] @ phase.offset
    softness, is_equation = tables.softness[step], tables.is_equation[step]
    reserve = manner.reserve * jnp.clip(ahead / 2, 0, 1)
    nominal, stiffness = tables.nominal.T, manner.stiffness + tables.bends.T
    inset = reserve * (tables.upper - tables.lower).T / 2
    inset *= np.array([[not any(i in ball for ball in controls.balls)] for i in range(len(inset))])
    lower = jnp.maximum(tables.lower.T + inset, nominal - tables.reach.T)
    upper = jnp.minimum(tables.upper.T - inset, nominal + tables.reach.T)

    def plan(pulls: Array) -> Array:
        """The best controls, of shape `(columns, steps)`, against these prices."""
        wished = nominal - pulls / stiffness
        rows = list(wished)
        for ball in controls.balls:
            size = jnp.sqrt(jnp.maximum(sum(wished[i] ** 2 for i in ball), (1 - reserve) ** 2))
            for i in ball:
                rows[i] = wished[i] * (1 - reserve) / size
        return jnp.clip(jnp.stack(rows), lower, upper)

    def stretch(prices: Array) -> Array:
        return jnp.clip(-(1 + prices @ stretching / left) / _STIFFNESS_OF_TIME, *_STRETCH)

    def dual(prices: Array) -> Array:
        pulls, longer = (prices @ gains).reshape(nominal.shape), stretch(prices)
        changes = plan(pulls) - nominal
        spent = jnp.sum(lengths * changes * (stiffness / 2 * changes + pulls))
        spent += longer * (left * (1 + _STIFFNESS_OF_TIME / 2 * longer) + prices @ stretching)
        return spent + prices @ (levels - softness * prices / 2)

    def improve(_: Array, prices: Array) -> Array:
        planned, change = jax.linearize(plan, (prices @ gains).reshape(nominal.shape))
        longer, each = stretch(prices), gains.reshape(-1, *nominal.shape)
        misses = levels + gains @ (lengths * (planned - nominal)).ravel() + longer * stretching
        misses -= softness * prices
        answers = lengths * (_LEAK * each / stiffness - jax.vmap(change)(each))
        is_loose = (longer > _STRETCH[0]) & (longer < _STRETCH[1])
        hessian = gains @ answers.reshape(gains.shape).T + jnp.diag(softness)
        hessian += (
            jnp.outer(stretching, stretching) * (is_loose + _LEAK) / left / _STIFFNESS_OF_TIME
        )
        scale = (is_equation | (prices > 0) | (misses > 0)) / jnp.sqrt(jnp.diag(hessian))
        hessian = hessian * scale * scale[:, None] + jnp.diag(1e-6 + (scale == 0))
        move = scale * _solved(hessian, scale * misses)
        trials = prices + _STRIDES[:, None].astype(prices.dtype) * jnp.nan_to_num(move)
        trials = jnp.where(is_equation, trials, jnp.maximum(trials, 0))
        return trials[jnp.nanargmax(jax.vmap(dual)(trials))]

    prices = flow.fori_loop(0, _ITERATIONS, improve, jnp.zeros_like(levels))
    first = plan((prices @ gains).reshape(nominal.shape))[:, step]
    return _as_control(controls, tables, first, held)


def _solved(matrix: Array, vector: Array) -> Array:
    """Gauss and Jordan's elimination, for a small matrix that is positive definite."""
    both = jnp.column_stack([matrix, vector])
    for i in range(len(vector)):
        row = both[i] / both[i, i]
        both = jnp.where(np.arange(len(vector))[:, None] == i, row, both - both[:, [i]] * row)
    return both[:, -1]


def _as_control(controls: Controls, tables: Tables, first: Array, held: Array) -> Array:
    size, listed = controls.size, np.array(controls.listed, int)
    u = controls.center + first[:size] * (controls.upper - controls.lower) / 2
    chosen = held[listed]
    if len(tables.choices):
        chosen = jnp.where(first[size:].max() > 0.5, tables.choices[first[size:].argmax()], chosen)
    return u.at[listed].set(chosen)
