"""A running cost, as the minimal time of another problem.

With the cost so far, `s`, in the place of time, and time as one more state:

    dx/ds = f / L,    dt/ds = 1 / L

The paths are the same, so every strategy and every proof serves unchanged.
"""

import copy
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .sets import Ball, Box, assign, counted_axes
from .statement import Statement
from .tracing import Traced


def at_its_time(function: Traced, cost: jax.Array, state: jax.Array) -> jax.Array:
    """A function of `(t, x)`, as one of the cost and of `(x, t)`."""
    return function.at_point(jnp.roll(state, 1))


def by_cost(problem: Statement, functions: dict[str, Traced], cost: Traced) -> Statement:
    """The problem whose minimal time is the least cost. `functions` are those of `problem`."""
    size = problem.states.lower.size

    def of_state(name: str) -> Callable[..., Any]:
        return functools.partial(at_its_time, functions[name])

    def dynamics(s: jax.Array, y: jax.Array, u: jax.Array) -> jax.Array:
        point = jnp.append(jnp.roll(y, 1), u)
        return jnp.append(functions["dynamics"].at_point(point), 1.0) / cost.at_point(point)

    def mixed(s: jax.Array, y: jax.Array, u: jax.Array) -> jax.Array:
        return functions["mixed"].at_point(jnp.append(jnp.roll(y, 1), u))

    def jump(s: jax.Array, y: jax.Array) -> jax.Array:
        return jnp.append(at_its_time(functions["jump"], s, y), y[-1])

    def at_any_time(shape: Box | Ball) -> Box | Ball:
        if isinstance(shape, Box):
            return Box(np.r_[shape.lower, -np.inf], np.r_[shape.upper, np.inf])
        axes, center = counted_axes(shape, size)
        return Ball(center, shape.radius, axes=axes)

    start, states, result = problem.start, problem.states, copy.copy(problem)
    constraint = of_state("constraint") if "constraint" in functions else None
    assign(
        result,
        dynamics=dynamics,
        start=Box(np.r_[start.lower, 0], np.r_[start.upper, 0])
        if isinstance(start, Box)
        else np.r_[start, 0],
        states=Box(np.r_[states.lower, 0], np.r_[states.upper, problem.horizon or np.inf]),
        target=of_state("target") if callable(problem.target) else at_any_time(problem.target),
        horizon=None,
        obstacles=tuple(map(at_any_time, problem.obstacles)),
        constraint=mixed if "mixed" in functions else constraint,
        running_cost=None,
        jump=jump if "jump" in functions else None,
        state_names=(*(problem.state_names or (f"x[{i}]" for i in range(size))), "time"),
    )
    return result
