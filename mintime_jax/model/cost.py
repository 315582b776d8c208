"""Two ways to state a running cost `L`, each with one more state.

    by cost:       dx/ds = f / L,    dt/ds = 1 / L      the cost so far, `s`, is the clock
    Mayer's form:  dx/dt = f,        ds/dt = L

The first makes the least cost a minimal time, so every proof serves unchanged. The second keeps the
structure of the dynamics, which an optimiser needs.
"""

import copy
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..expression.formula import Function
from .model import Model
from .sets import Ball, Box, assign, counted_axes
from .statement import Statement

Reading = Callable[[jax.Array, jax.Array], jax.Array]  # from the clock and the states to `(t, x)`


def at_its_time(function: Function, cost: jax.Array, state: jax.Array) -> jax.Array:
    """A function of `(t, x)`, as one of the cost and of `(x, t)`."""
    return function.at_point(jnp.roll(state, 1))


def by_cost(model: Model) -> Statement:
    """Without a running cost it is 1, and so the time only becomes one more state."""
    functions = model.functions

    def dynamics(s: jax.Array, y: jax.Array, u: jax.Array) -> jax.Array:
        point = jnp.append(jnp.roll(y, 1), u)
        rates = jnp.append(functions["dynamics"].at_point(point), 1.0)
        return rates / functions["cost"].at_point(point) if "cost" in functions else rates

    result = _extended(model, lambda s, y: jnp.roll(y, 1), Box(0, model.horizon), "time")
    assign(result, dynamics=dynamics, horizon=None)
    return result


def in_mayer_form(model: Model) -> Statement:
    def dynamics(t: jax.Array, y: jax.Array, u: jax.Array) -> jax.Array:
        point = jnp.hstack([t, y[:-1], u])
        return jnp.hstack([model.functions[name].at_point(point) for name in ("dynamics", "cost")])

    result = _extended(model, lambda t, y: jnp.append(t, y[:-1]), Box(-np.inf, np.inf), "cost")
    assign(result, dynamics=dynamics)
    return result


def _extended(model: Model, read: Reading, bounds: Box, name: str) -> Statement:
    """All but the dynamics, with one more state that starts at 0."""
    problem, functions, size = model.problem, model.functions, model.size

    def at(name: str, clock: jax.Array, y: jax.Array) -> jax.Array:
        return functions[name].at_point(read(clock, y))

    def of_state(name: str) -> Callable[..., Any] | None:
        return functools.partial(at, name) if name in functions else None

    def mixed(clock: jax.Array, y: jax.Array, u: jax.Array) -> jax.Array:
        return functions["mixed"].at_point(jnp.append(read(clock, y), u))

    def jump(clock: jax.Array, y: jax.Array) -> jax.Array:
        return jnp.append(at("jump", clock, y), y[-1])

    def widened(shape: Box | Ball) -> Box | Ball:
        if isinstance(shape, Box):
            return Box(np.r_[shape.lower, -np.inf], np.r_[shape.upper, np.inf])
        axes, center = counted_axes(shape, size)
        return Ball(center, shape.radius, axes=axes)

    start, states, result = problem.start, problem.states, copy.copy(problem)
    assign(
        result,
        start=Box(np.r_[start.lower, 0], np.r_[start.upper, 0])
        if isinstance(start, Box)
        else np.r_[start, 0],
        states=Box(np.r_[states.lower, bounds.lower], np.r_[states.upper, bounds.upper]),
        target=of_state("target") if callable(problem.target) else widened(problem.target),
        obstacles=tuple(map(widened, problem.obstacles)),
        constraint=mixed if "mixed" in functions else of_state("constraint"),
        running_cost=None,
        parameters=None,
        terminal_cost=of_state("terminal"),
        ends=problem.ends and widened(problem.ends),
        jump=jump if "jump" in functions else None,
        usual_controls=model.system.controls.usual,
        state_names=(*(problem.state_names or (f"x[{i}]" for i in range(size))), name),
    )
    return result
