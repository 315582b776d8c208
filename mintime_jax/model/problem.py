"""The problem as the user states it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import limits
from ..errors import InputError
from ..runtime.kernel import numerics
from .build import build_model
from .checks import check_cost, check_problem, check_terminal_cost
from .course_checks import check_phases
from .inputs import indices, scalar, show, vector
from .links import naming, phases_of
from .parameters import read_parameters
from .phase import Phase, read_controls, read_target
from .sets import Ball, Box, Finite, Product, assign
from .statement import Statement


@dataclasses.dataclass(frozen=True, eq=False, init=False)
class Problem(Statement):
    """Steer `x' = dynamics(t, x, u)` from `start`, at time 0, into `target` in least time.

    Args:
        dynamics: A pure JAX function of `(t, x, u)` that returns one rate per state.
        start: The state at time 0; or a `Box` of states, from which the best is chosen. A side may
            be infinite.
        states: A `Box` that the state must stay in. A side may be infinite.
        controls: A `Box`, `Ball` or `Finite` set, or a `Product` of these. A side of a `Box` may
            be infinite.
        target: A `Box`, a `Ball`, a point, or a function of `x` or of `(t, x)` whose values
            are all `<= 0` on the target.
        horizon: The latest arrival of interest. With `None` the solver finds one.
        obstacles: `Box`es and `Ball`s whose interior the state may not enter.
        constraint: A function of `(t, x)` or of `(t, x, u)` whose values must all stay `<= 0`.
        periodic: Indices of the states that wrap around their interval in `states`.
        state_names: Labels for pictures and exported files.
        control_names: Likewise.
        running_cost: A positive function of `(t, x, u)`. Both bounds are then on its integral.
        via: Sets to pass in this order, before the target. Each takes any form that `target`
            takes, or is a `Phase`.
        cyclic: Indices of the states that must end as they began.
        terminal_cost: A function of `(t, x)` that is never negative. Its value at the end is added
            to the time, or to the running cost. Both bounds are then on the sum.
        parameters: Any pytree. Each function then takes it as its last argument. Its floats are
            traced, so new values compile nothing, and a planner can vary them.
    """

    def __init__(
        self,
        dynamics: Callable[..., Any],
        start: Any,
        states: Box,
        controls: Any,
        target: Any,
        *,
        horizon: float | None = None,
        obstacles: Any = (),
        constraint: Callable[..., Any] | None = None,
        periodic: Any = (),
        state_names: Any = None,
        control_names: Any = None,
        running_cost: Callable[..., Any] | None = None,
        via: Any = (),
        cyclic: Any = (),
        terminal_cost: Callable[..., Any] | None = None,
        parameters: Any = None,
    ) -> None:
        assign(
            self,
            dynamics=dynamics,
            start=start if isinstance(start, Box) else vector("start", start),
            running_cost=running_cost,
            terminal_cost=terminal_cost,
            parameters=read_parameters(parameters),
            states=states,
            controls=read_controls(controls),
            target=read_target("target", target),
            via=_phases(via),
            cyclic=indices("cyclic", cyclic),
            horizon=None if horizon is None else scalar("horizon", horizon),
            obstacles=tuple(obstacles) if isinstance(obstacles, list | tuple) else (obstacles,),
            constraint=constraint,
            periodic=indices("periodic", periodic),
            state_names=_names(state_names),
            control_names=_names(control_names),
        )
        _check_kinds(self)
        _check_sizes(self)
        for k, phase in enumerate(phases_of(self)[:-1]):
            with naming(k, 1 + len(self.via)):
                _check_kinds(phase)
                _check_sizes(phase)
        with numerics():
            model = build_model(self)
            (check_phases if model.linked else check_problem)(model.in_time or model)
            for costed in model.linked or [model] if model.in_time else ():
                check_cost(costed)
            check_terminal_cost((model.in_time or model).phases[-1])


def require_problem(problem: Any) -> Problem:
    if not isinstance(problem, Problem):
        raise InputError(
            f"problem={problem!r} is not a Problem. Build one with Problem(...), "
            "or take one from the gallery with problems.get(name)."
        )
    return problem


def _phases(via: Any) -> tuple[Phase, ...]:
    is_list = isinstance(via, list | tuple) or np.ndim(via) > 0
    phases = []
    for k, given in enumerate(via if is_list else [] if via is None else [via]):
        phases.append(given if isinstance(given, Phase) else Phase(read_target(f"via[{k}]", given)))
    advice = "Solve the course in parts."
    limits.require_at_most("Sets in `via`", len(phases), limits.VIA, advice)
    return tuple(phases)


def _names(names: Any) -> tuple[str, ...] | None:
    return None if names is None else tuple(map(str, np.atleast_1d(names)))


def _check_kinds(problem: Statement) -> None:
    def require(name: str, value: Any, valid: bool, wanted: str) -> None:
        if not valid:
            raise InputError(f"{name}={value!r} is not allowed. Give {wanted}.")

    dynamics, controls, target = problem.dynamics, problem.controls, problem.target
    constraint, horizon = problem.constraint, problem.horizon
    require("dynamics", dynamics, callable(dynamics), "a function of (t, x, u)")
    require("states", problem.states, isinstance(problem.states, Box), "a Box(lower, upper)")
    is_control_set = isinstance(controls, Box | Ball | Finite | Product)
    require("controls", controls, is_control_set, "a Box, Ball, Finite or Product")
    is_target = callable(target) or isinstance(target, Box | Ball)
    require("target", target, is_target, "a Box, a Ball, a point or a function")
    is_function = constraint is None or callable(constraint)
    require("constraint", constraint, is_function, "one function of (t, x) or of (t, x, u)")
    require(
        "jump", problem.jump, problem.jump is None or callable(problem.jump), "a function of (t, x)"
    )
    cost = problem.running_cost
    require("running_cost", cost, cost is None or callable(cost), "a function of (t, x, u)")
    cost = problem.terminal_cost
    require("terminal_cost", cost, cost is None or callable(cost), "a function of (t, x)")
    require("horizon", horizon, horizon is None or 0 < horizon < np.inf, "a positive time, or None")
    for i, obstacle in enumerate(problem.obstacles):
        wanted = "a Box or a Ball; other shapes, and moving ones, go in `constraint`"
        require(f"obstacles[{i}]", obstacle, isinstance(obstacle, Box | Ball), wanted)


def _check_sizes(problem: Statement) -> None:
    states, size = problem.states, problem.states.lower.size
    limits.require_at_most("States", size, limits.LINEAR_STATES, "Reduce the model.")
    advice = "Merge them, or give a mask as a Table in `constraint`."
    limits.require_at_most("Obstacles", len(problem.obstacles), limits.OBSTACLES, advice)
    if np.any(states.lower == states.upper):
        raise InputError(f"states={states!r} has no width in some state. Make lower < upper.")
    start = problem.start.lower if isinstance(problem.start, Box) else problem.start
    if start.size != size:
        raise InputError(
            f"start={show(start)} has {start.size} entries, but states has "
            f"{size}. Give one entry per state."
        )
    for name, chosen in (("periodic", problem.periodic), ("cyclic", problem.cyclic)):
        if any(i >= size for i in chosen):
            raise InputError(f"{name}={chosen} is out of range. Use indices 0 to {size - 1}.")
    for i in problem.periodic:
        if not np.isfinite([states.lower[i], states.upper[i]]).all():
            raise InputError(f"The periodic state {i} is unbounded. Give one period as its bounds.")
    shapes = {"target": problem.target} | {
        f"obstacles[{i}]": o for i, o in enumerate(problem.obstacles)
    }
    for name, shape in shapes.items():
        if isinstance(shape, Box):
            fits = shape.lower.size == size
        elif isinstance(shape, Ball) and shape.axes is not None:
            fits = max(shape.axes) < size and shape.center.size in (size, len(shape.axes))
        else:
            fits = not isinstance(shape, Ball) or shape.center.size == size
        if not fits:
            raise InputError(
                f"{name}={shape!r} does not fit {size} states. Give one entry per state; "
                "infinite Box bounds, or Ball(..., axes=...), leave a coordinate free."
            )
