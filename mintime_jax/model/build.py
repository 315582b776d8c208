"""From a `Problem` to its `Model`."""

import copy
import dataclasses
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .. import limits
from ..expression.algebra.expansion import expanded
from ..expression.calculus import derivative, is_expressed, substitute, variables
from ..expression.formula import Formula, Function
from ..expression.node import Node, operations, variable
from ..expression.special import signs_of_infinities
from . import fidelity, geometry, periodic
from .controls import control_set, finite_part
from .cost import by_cost
from .derived import Derived
from .links import ends_of, naming, next_start, next_starts, phases_of
from .model import WITH_CONTROL, Model
from .parameters import bound, takes
from .sets import Ball, Box, assign, bounds
from .shaving import shaved
from .statement import Statement
from .system import System
from .tracing import trace
from .windows import at_their_scale

# Beyond this a function, such as a network, compiles faster in its own array form; unless that is
# longer still, as a physics engine's is with all its constants and dead branches.
_LARGEST_UNROLLED = 500
_NO_BOUND = 1e60  # a proof must show that no path gets this far
_LIKELY_HORIZON = 64  # times the survey's time


def build_model(
    problem: Statement, near: np.ndarray | None = None, *, is_plain: bool = False
) -> Model:
    """Trace afresh, so that the model is the function as it behaves now.

    Of a box of starts, the one nearest to `near` stands for all in scales and guesses.
    A plain one has every formula in scalars, as it was traced: proofs up to format 3 are of that.
    """
    model = _build(problem, near, is_plain=is_plain)
    if model.size > limits.STATES and not model.is_linear:
        advice = f"Reduce the model; only a linear one may have up to {limits.LINEAR_STATES}."
        limits.require_at_most("States of a nonlinear model", model.size, limits.STATES, advice)
    if problem.via or problem.cyclic:
        model = dataclasses.replace(
            model, linked=build_phases(phases_of(problem), is_plain=is_plain)
        )
    if problem.running_cost is None:
        return model
    costed = build_phases([*map(by_cost, model.linked)])
    pairs = zip(costed, model.linked, strict=True)
    return dataclasses.replace(
        _build(by_cost(model)),
        in_time=model,
        linked=tuple(dataclasses.replace(own, in_time=plain) for own, plain in pairs),
    )


def build_phases(statements: Sequence[Statement], *, is_plain: bool = False) -> tuple[Model, ...]:
    """Each but the first starts wherever the one before may end."""
    models: list[Model] = []
    for k, statement in enumerate(statements):
        with naming(k, len(statements)):
            near = None
            if models:
                before, statement = models[-1], copy.copy(statement)
                assign(statement, start=next_starts(before, ends_of(before), before.horizon))
                near = next_start(before)
            alike = (own for own in models if own.problem.dynamics is statement.dynamics)
            models.append(_build(statement, near, next(alike, None), is_plain=is_plain))
    return tuple(models)


def _build(
    problem: Statement,
    near: np.ndarray | None = None,
    alike: Model | None = None,
    *,
    is_plain: bool = False,
) -> Model:
    size, controls = problem.states.lower.size, control_set(problem.controls).size
    functions, formulas = dict[str, Function](), dict[str, list[Node]]()
    stated = bound(problem)
    is_mixed = stated.constraint is not None and _takes_control(stated.constraint)
    for name, argument, outputs in (
        ("dynamics", "dynamics", size),
        ("mixed" if is_mixed else "constraint", "constraint", None),
        ("target", "target", None),
        ("jump", "jump", size),
        ("cost", "running_cost", 1),
        ("terminal", "terminal_cost", 1),
    ):
        if isinstance(given := getattr(stated, argument), Derived):
            functions[name], formulas[name] = Formula.of(given.rows), list(given.rows)
        elif alike and name == "dynamics":
            functions[name], formulas[name] = alike.functions[name], alike.formulas[name]
        elif callable(given):
            given = _with_time(given) if name in ("target", "terminal") else given
            traced = trace(
                argument, given, size, controls if name in WITH_CONTROL else None, outputs
            )
            functions[name], formulas[name] = traced, traced.expressions(is_plain=is_plain)
    rates = formulas["dynamics"]
    if not (is_plain or isinstance(stated.dynamics, Derived)):
        rates = expanded(rates)
    model = dataclasses.replace(_assemble(problem, functions, formulas, rates, near), alike=alike)
    # The horizon is only a guess here. Every proof compares them again, on its own.
    horizon = problem.horizon or _LIKELY_HORIZON * (alike or model).survey.time
    refused = model.unfaithful(horizon, model.surroundings, but=["dynamics"] * bool(alike))
    for name in refused:
        inputs = 1 + size + controls * (name in WITH_CONTROL)
        formulas[name] = fidelity.unexpressed(name, len(formulas[name]), inputs)
    rates = formulas["dynamics"] if "dynamics" in refused else rates
    return _assemble(problem, functions, formulas, rates, near) if refused else model


def _assemble(
    problem: Statement,
    functions: dict[str, Function],
    formulas: dict[str, list[Node]],
    rates: list[Node],
    near: np.ndarray | None,
) -> Model:
    given, size = np.stack([problem.states.lower, problem.states.upper]), problem.states.lower.size
    with np.errstate(over="ignore"):
        is_open = np.isinf(given) | (np.isinf(given[1] - given[0]) & (abs(given) > _NO_BOUND))
    states = Box(*np.where(is_open, np.sign(given) * _NO_BOUND, given))
    periods = periodic.periods_of(states, problem.periodic)
    x = [variable(1 + i) for i in range(size)]
    nodes = {
        name: rows
        if name in ("dynamics", "cost", "terminal")
        else list(map(signs_of_infinities, rows))
        for name, rows in (formulas | {"dynamics": rates}).items()
    }
    dynamics, constraint, mixed, target_function = (
        nodes.get(name, []) for name in ("dynamics", "constraint", "mixed", "target")
    )
    horizon = problem.horizon or np.inf
    whole = Box(*np.where(is_open, np.copysign(np.inf, given), given))
    controls = shaved(control_set(problem.controls, dynamics), mixed, whole, horizon)
    fast = {name: _fastest(traced, nodes[name]) for name, traced in functions.items()}
    if mixed and is_expressed(mixed):
        steered = [node for node in mixed if max(variables([node]), default=0) > size]
        constraint = [node for node in mixed if node not in steered]
        fast["constraint"] = Formula.of(constraint, differentiable=True)
        fast["mixed"] = Formula.of(steered)
    gains = None
    if isinstance(fast["dynamics"], Formula):
        gains = Formula.of([g for i in controls.affine for g in derivative(dynamics, 1 + size + i)])

    def level(shape: Box | Ball) -> Node:
        return geometry.nearest_level(shape, x, states, periods)

    obstacles = tuple(
        periodic.settled(f"obstacles[{i}]", obstacle, states, problem.periodic)
        for i, obstacle in enumerate(problem.obstacles)
    )
    few = obstacles if len(obstacles) <= limits.OBSTACLES_IN_FORMULAS else ()
    obstacle_levels = [-level(obstacle) for obstacle in few]
    target, target_levels = None, target_function
    if isinstance(problem.target, Box | Ball):
        target = periodic.settled("target", problem.target, states, problem.periodic)
        target_levels = [level(target)] if isinstance(target, Ball) and target.radius else []
    elif problem.ends is not None:
        target = periodic.settled("target", problem.ends, states, problem.periodic)
    target_box = bounds(target or Box(np.full(size, -np.inf), np.inf), size)
    ends = (
        [problem.start] * 2 if not isinstance(problem.start, Box) else bounds(problem.start, size)
    )
    starts = np.stack(ends)
    if isinstance(problem.start, Box):  # like any set, it counts only within the state box
        starts = np.stack(
            [np.maximum(starts[0], states.lower), np.minimum(starts[1], states.upper)]
        )
    system = System(
        start=starts[0],
        lower=states.lower.copy(),
        upper=states.upper.copy(),
        target_lower=target_box[0].copy(),
        target_upper=target_box[1].copy(),
        controls=controls,
        candidates=controls.candidates(),
        dynamics=fast["dynamics"],
        gains=gains,
        obstacles=tuple(geometry.Obstacle.of(o, states, periods) for o in few),
        obstacle_levels=Formula.of(obstacle_levels),
        constraint=fast.get("constraint") or Formula.of([]),
        mixed=fast.get("mixed") or Formula.of([]),
        target_levels=fast.get("target") or Formula.of(target_levels, differentiable=True),
        periodic=problem.periodic,
    )
    finite = finite_part(np.where(abs(starts) < _NO_BOUND, starts, np.copysign(np.inf, starts)))
    middle = starts[0] if np.array_equal(*starts) else finite[0] / 2 + finite[1] / 2
    likely = np.clip(middle, *target_box) if near is None else near
    start = np.array(system.wrap(np, list(np.clip(likely, *starts))))
    system = dataclasses.replace(system, start=start)
    if problem.usual_controls is not None:
        system = system.steered_by(controls.usually_in(problem.usual_controls))
    elif not controls.is_bounded:
        system = system.steered_by(at_their_scale(system, functions))
    return Model(
        problem=problem,
        system=system,
        is_open=is_open,
        starts=starts
        if isinstance(problem.start, Box) and not np.array_equal(*starts)
        else np.stack([start] * 2),
        mixed=mixed,
        states=states,
        target=target,
        obstacles=obstacles,
        horizon=horizon,
        names=(problem.state_names or (), problem.control_names or ()),
        functions=functions,
        formulas=formulas,
        dynamics=dynamics,
        constraint=constraint,
        target_function=target_function,
        obstacle_levels=obstacle_levels,
        target_levels=target_levels,
        terminal_cost=nodes.get("terminal", []),
    )


def _takes_control(constraint: Callable[..., Any]) -> bool:
    """Only if it must, as a third parameter with a default is usually a constant."""
    if isinstance(constraint, Derived):
        return constraint.takes_control
    return not takes(constraint, 2)


def _with_time(target: Callable[..., Any]) -> Callable[..., Any]:
    try:
        inspect.signature(target).bind(None)
    except (TypeError, ValueError):
        return target
    return lambda t, x: target(x)


def _fastest(traced: Function, nodes: Sequence[Node]) -> Function:
    longest = np.inf if isinstance(traced, Formula) else max(_LARGEST_UNROLLED, traced.length / 2)
    if is_expressed(nodes) and operations(nodes) <= longest:
        return Formula.of(substitute(nodes, {}), differentiable=True)
    return traced
