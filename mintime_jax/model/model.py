"""From a `Problem` to the expressions and the `System` that the engines work with."""

import dataclasses
import functools
import hashlib
import inspect
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from .. import limits
from ..expression.calculus import derivative, is_expressed, substitute, variables
from ..expression.formula import Formula, Function
from ..expression.node import Node, ordered, variable
from ..expression.special import signs_of_infinities
from . import fidelity, geometry, periodic, scales
from .controls import control_set
from .cost import by_cost
from .crowd import Crowd, Shapes
from .sets import Ball, Box, bounds
from .shaving import shaved
from .statement import Statement
from .system import System
from .tracing import Traced, trace

# Beyond this a function, such as a network, compiles faster in its own array form.
_LARGEST_UNROLLED = 500
_NO_BOUND = 1e60  # a proof must show that no path gets this far
_PROBES = 256  # near the start, and as many over the whole state box
_WITH_CONTROL = ("dynamics", "mixed")
_LIKELY_HORIZON = 64  # times the survey's time


@dataclasses.dataclass(frozen=True)
class Model:
    """Expressions are in the variables `(t, *x, *u)`, numbered from 0."""

    problem: Statement  # for messages and results; the engines read the fields below
    system: System
    states: Box  # with a far face for each that the user left out
    is_open: Bool[np.ndarray, "2 n"]  # which faces those are: the lower ones, then the upper ones
    starts: Float[np.ndarray, "2 n"]  # the corners of their box; `system.start` is one of them
    target: Box | Ball | None  # settled, like the obstacles; None if it is given by a function
    obstacles: tuple[Box | Ball, ...]
    horizon: float  # inf if the problem has none
    names: tuple[tuple[str, ...], tuple[str, ...]]  # of the states and the controls, if given
    functions: dict[str, Traced]  # the user's, untouched by the walk: the replay evaluates these
    formulas: dict[str, list[Node]]  # of those, as they were traced
    dynamics: list[Node]
    constraint: list[Node]  # the rows that do not depend on the control
    mixed: list[Node]  # all the rows, if the constraint takes the control
    target_function: list[Node]
    obstacle_levels: list[Node]
    target_levels: list[Node]
    in_time: "Model | None" = None  # for a running cost, the user's problem without it

    @property
    def size(self) -> int:
        return self.system.size

    @property
    def state(self) -> list[Node]:
        return [variable(1 + i) for i in range(self.size)]

    @property
    def periods(self) -> np.ndarray:
        return self.system.periods

    @property
    def has_one_start(self) -> bool:
        return np.array_equal(*self.starts)

    def starting_at(self, start: np.ndarray) -> "Model":
        start = np.array(self.system.wrap(np, list(start)))
        system = dataclasses.replace(self.system, start=start)
        return dataclasses.replace(self, system=system, starts=np.stack([start, start]))

    @property
    def original(self) -> Traced:
        return self.functions["dynamics"]

    @functools.cached_property
    def established(self) -> dict[Hashable, Any]:
        """For `certify.memory` and the checkers alone. A copy of the model begins with nothing."""
        return {}

    @functools.cached_property
    def survey(self) -> scales.Survey:
        return scales.survey(self.system)

    @functools.cached_property
    def expressions(self) -> list[Node]:
        return [*self.dynamics, *self.constraint, *self.target_function]

    @functools.cached_property
    def is_steady(self) -> bool:
        """Whether surely nothing depends on the time."""
        nodes = [*self.expressions, *self.mixed]
        return is_expressed(nodes) and 0 not in variables(nodes)

    @functools.cached_property
    def crowd(self) -> Crowd:
        return Crowd(Shapes.of(self.obstacles, self.size), self.periods)

    @property
    def few_obstacles(self) -> tuple[Box | Ball, ...]:
        """Those that kernels and formulas hold: all of them, or none if they are many."""
        return self.obstacles[: len(self.obstacle_levels)]

    def obstacle_level(self, index: int) -> Node:
        """Positive inside it. The periodic states may be unwrapped."""
        return -geometry.nearest_level(self.obstacles[index], self.state, self.states, self.periods)

    def obstacle_depths(self, xs: np.ndarray) -> dict[int, float]:
        """How deep the rows `xs` get into each obstacle that is near one of them."""
        _, shapes, depths = self.crowd.depths(xs)
        return {i: float(depths[shapes == i].max()) for i in np.unique(shapes).tolist()}

    def is_free(self, points: np.ndarray) -> np.ndarray:
        """Whether the columns `(t, x)` are clear of the constraint and of every obstacle."""
        is_free, xs = np.all(self.path_levels(points) <= 0, axis=0), points[1 : 1 + self.size].T
        if len(self.few_obstacles) < len(self.obstacles):
            rows, _, depths = self.crowd.depths(xs)
            is_free[rows[depths > 0]] = False
        return is_free

    def path_levels(self, points: np.ndarray) -> np.ndarray:
        """The few obstacles, then the constraint, at the columns `(t, x)` of `points`."""
        parts = [self.system.obstacle_levels.on_host(points), self.constraint_values(points)]
        return np.concatenate(parts)

    def constraint_values(self, points: np.ndarray) -> np.ndarray:
        return self._of_state(self.functions.get("constraint", self.system.constraint), points)

    def mixed_values(self, points: np.ndarray) -> np.ndarray:
        """At the columns `(t, x, u)`."""
        xs = self.system.wrap(np, list(points[1 : 1 + self.size]))
        points = np.stack([points[0], *xs, *points[1 + self.size :]])
        return _finite(self.functions["mixed"].on_host(points))

    def target_values(self, points: np.ndarray) -> np.ndarray:
        """What the target asks beyond its box."""
        return self._of_state(self.functions.get("target", self.system.target_levels), points)

    def _of_state(self, function: Function, points: np.ndarray) -> np.ndarray:
        xs = self.system.wrap(np, list(points[1 : 1 + self.size]))
        return _finite(function.on_host(np.stack([points[0], *xs])))

    def unfaithful(self, horizon: float, box: tuple[np.ndarray, np.ndarray]) -> list[str]:
        """The functions that differ from their formulas, up to `horizon` and above all in `box`."""
        near = sample_domain(self.system, horizon, _PROBES, box)
        far = sample_domain(self.system, horizon, _PROBES)
        names = []
        for name, traced in self.functions.items():
            rows = slice(None if name in _WITH_CONTROL else 1 + self.size)
            if not fidelity.is_faithful(traced, self.formulas[name], near[rows], far[rows]):
                names.append(name)
        return names

    def digest(self) -> str:
        """Equal for two models only if they are the same problem."""
        outputs = [*self.expressions, *self.mixed, *self.obstacle_levels, *self.target_levels]
        position = {node: i for i, node in enumerate(ordered(outputs))}
        digest = hashlib.sha256(repr([position[node] for node in outputs]).encode())
        for node in position:
            data = node.data.content if node.op == "lookup" else node.data
            digest.update(repr((node.op, [position[arg] for arg in node.args], data)).encode())
        system, controls = self.system, control_set(self.problem.controls)  # before any shaving
        arrays = [system.start, system.lower, system.upper, system.target_lower]
        arrays += [system.target_upper, controls.lower, controls.upper, controls.points]
        structure = [system.periodic, controls.balls, controls.listed, self.problem.horizon]
        structure += [len(self.constraint), len(self.obstacle_levels)]
        if not self.has_one_start or self.mixed or self.in_time:
            structure += [self.starts.tolist(), len(self.mixed), self.in_time is None]
        digest.update(repr([[array.tolist() for array in arrays], structure]).encode())
        if len(self.few_obstacles) < len(self.obstacles):
            digest.update(b"".join(array.tobytes() for array in self.crowd.shapes))
        return digest.hexdigest()


def build_model(problem: Statement) -> Model:
    """Trace afresh, so that the model is the function as it behaves now."""
    if problem.running_cost is None:
        return _build(problem)
    in_time = _build(problem)
    sizes = in_time.size, in_time.system.controls.size
    cost = trace("running_cost", problem.running_cost, *sizes, outputs=1)
    return dataclasses.replace(_build(by_cost(problem, in_time.functions, cost)), in_time=in_time)


def _build(problem: Statement) -> Model:
    size, controls = problem.states.lower.size, control_set(problem.controls).size
    functions = {"dynamics": trace("dynamics", problem.dynamics, size, controls, outputs=size)}
    if problem.constraint is not None and _takes_control(problem.constraint):
        functions["mixed"] = trace("constraint", problem.constraint, size, controls)
    elif problem.constraint is not None:
        functions["constraint"] = trace("constraint", problem.constraint, size)
    if callable(problem.target):
        functions["target"] = trace("target", _with_time(problem.target), size)
    formulas = {name: traced.expressions() for name, traced in functions.items()}
    model = _assemble(problem, functions, formulas)
    # The horizon is only a guess here. Every proof compares them again, on its own.
    horizon = problem.horizon or _LIKELY_HORIZON * model.survey.time
    refused = model.unfaithful(horizon, (model.survey.lower, model.survey.upper))
    for name in refused:
        inputs = 1 + size + controls * (name in _WITH_CONTROL)
        formulas[name] = fidelity.unexpressed(name, len(formulas[name]), inputs)
    return _assemble(problem, functions, formulas) if refused else model


def _assemble(
    problem: Statement, functions: dict[str, Traced], formulas: dict[str, list[Node]]
) -> Model:
    given, size = np.stack([problem.states.lower, problem.states.upper]), problem.states.lower.size
    with np.errstate(over="ignore"):
        is_open = np.isinf(given) | (np.isinf(given[1] - given[0]) & (abs(given) > _NO_BOUND))
    states = Box(*np.where(is_open, np.sign(given) * _NO_BOUND, given))
    periods, x = (
        periodic.periods_of(states, problem.periodic),
        [variable(1 + i) for i in range(size)],
    )
    nodes = {
        name: rows if name == "dynamics" else list(map(signs_of_infinities, rows))
        for name, rows in formulas.items()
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
        fast["constraint"], fast["mixed"] = (
            Formula.of(constraint, differentiable=True),
            Formula.of(steered),
        )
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
        candidates=controls.lattice(controls.sampled, 16 * len(controls.sampled) ** 2),
        dynamics=fast["dynamics"],
        gains=gains,
        obstacles=tuple(geometry.Obstacle.of(o, states, periods) for o in few),
        obstacle_levels=Formula.of(obstacle_levels),
        constraint=fast.get("constraint") or Formula.of([]),
        mixed=fast.get("mixed") or Formula.of([]),
        target_levels=fast.get("target") or Formula.of(target_levels, differentiable=True),
        periodic=problem.periodic,
    )
    middle = starts[0] if np.array_equal(*starts) else starts[0] / 2 + starts[1] / 2
    start = np.array(system.wrap(np, list(np.clip(np.clip(middle, *target_box), *starts))))
    return Model(
        problem=problem,
        system=dataclasses.replace(system, start=start),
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
    )


def sample_domain(
    system: System, horizon: float, count: int, box: tuple[np.ndarray, np.ndarray] | None = None
) -> np.ndarray:
    """Columns `(t, x, u)`, faces, corners and every listed control among them. Always the same."""
    rng, controls = np.random.default_rng(0), system.controls
    lower, upper = (
        np.r_[t, x] for t, x in zip((0, horizon), box or (system.lower, system.upper), strict=True)
    )
    shares = np.clip(rng.uniform(-0.2, 1.2, (count, len(lower))), 0, 1)
    us = controls.random(rng, count)
    us[list(controls.listed)] = controls.points[np.arange(count) % len(controls.points)].T
    return np.concatenate([np.clip((1 - shares) * lower + shares * upper, lower, upper).T, us])


def _finite(levels: np.ndarray) -> np.ndarray:
    """As `signs_of_infinities` makes the formulas."""
    return np.where(np.isinf(levels), np.sign(levels), levels)


def _takes_control(constraint: Callable[..., Any]) -> bool:
    """Only if it must, as a third parameter with a default is usually a constant."""
    try:
        inspect.signature(constraint).bind(None, None)
    except TypeError:
        return True
    except ValueError:  # it has no signature
        pass
    return False


def _with_time(target: Callable[..., Any]) -> Callable[..., Any]:
    try:
        inspect.signature(target).bind(None)
    except (TypeError, ValueError):
        return target
    return lambda t, x: target(x)


def _fastest(traced: Traced, nodes: Sequence[Node]) -> Function:
    if is_expressed(nodes) and len(ordered(nodes)) <= _LARGEST_UNROLLED:
        return Formula.of(substitute(nodes, {}), differentiable=True)
    return traced
