"""One phase, stated anew for a method that knows nothing of the others."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..arithmetic.rounding import after
from ..expression.formula import Function
from .build import build_model, build_phases
from .cost import by_cost
from .model import Model
from .parameters import bound
from .sets import Ball, Box, assign, counted_axes


def starting_in(phase: Model, starts: Box) -> Model:
    corners = np.clip([starts.lower, starts.upper], phase.system.lower, phase.system.upper)
    system = dataclasses.replace(phase.system, start=np.clip(phase.system.start, *corners))
    return dataclasses.replace(phase, system=system, starts=corners)


def delayed(phase: Model, time: float) -> Model:
    """With a clock that starts at `time`."""
    if time == 0 or (phase.is_autonomous and phase.horizon == np.inf):
        return phase
    left = max(float(after(phase.horizon - time)), np.finfo(float).tiny)
    if phase.is_autonomous:
        return dataclasses.replace(phase, horizon=left)
    fields: dict[str, Any] = {"horizon": left if left < np.inf else None, "jump": None}
    for name, function in phase.functions.items():
        if name in ("dynamics", "mixed"):
            fields[name.replace("mixed", "constraint")] = _with_control(function, time)
        elif name in ("constraint", "target"):
            fields[name] = _without_control(function, time)
    return _rebuilt(phase, **fields)


def without_costs(model: Model) -> Model:
    """A running cost that is its clock stays."""
    problem, names = copy.copy(model.problem), ("cost", "terminal")
    assign(problem, running_cost=None, terminal_cost=None)
    return dataclasses.replace(
        model,
        problem=problem,
        functions={k: own for k, own in model.functions.items() if k not in names},
        formulas={k: own for k, own in model.formulas.items() if k not in names},
        terminal_cost=[],
        linked=tuple(map(without_costs, model.linked)),
    )


def autonomous_phases(model: Model) -> tuple[Model, ...]:
    """If anything reads the time, that becomes one more state. So each may count from 0."""
    phases = model.linked
    if all(phase.is_autonomous for phase in phases):
        return phases
    return build_phases([*map(by_cost, phases)])


def ending_near(phase: Model, end: np.ndarray, room: np.ndarray) -> Model:
    """With only that part of its target which is within `room` of `end`."""
    system, target = phase.system, phase.target
    end = np.array(system.near_target(np, list(end)))
    near = np.stack([end - room, end + room])
    if isinstance(target, Box) or (target is not None and target.radius == 0):
        return _rebuilt(phase, target=Box(*np.clip(near, system.target_lower, system.target_upper)))
    aside, periods = np.flatnonzero(room < np.inf), phase.periods

    def offsets(x: jax.Array, centre: np.ndarray) -> jax.Array:
        apart = x - centre
        return (
            apart - periods * jnp.floor(apart / np.where(periods > 0, periods, 1) + 0.5)
            if periods.any()
            else apart
        )

    def levels(t: jax.Array, x: jax.Array) -> jax.Array:
        if isinstance(target, Ball):
            axes, centre = counted_axes(target, phase.size)
            whole = np.zeros(phase.size)
            whole[axes] = centre
            own = jnp.sum(offsets(x, whole)[np.array(axes)] ** 2) / target.radius**2 - 1
        else:
            own = phase.functions["target"].at_point(jnp.append(t, x))
        shares = offsets(x, end)[aside] / room[aside]
        return jnp.hstack([own, shares - 1, -shares - 1])

    return _rebuilt(phase, target=levels)


def _rebuilt(phase: Model, **fields: Any) -> Model:
    problem = copy.copy(bound(phase.problem))
    assign(problem, running_cost=None, terminal_cost=None, **fields)
    built = build_model(problem, near=phase.system.start)
    return dataclasses.replace(starting_in(built, Box(*phase.starts)), in_time=phase.in_time)


def _with_control(function: Function, time: float) -> Callable[..., Any]:
    return lambda t, x, u: function.at_point(jnp.hstack([t + time, x, u]))


def _without_control(function: Function, time: float) -> Callable[..., Any]:
    return lambda t, x: function.at_point(jnp.hstack([t + time, x]))
