"""From a `Problem` to the expressions and the `System` that the engines work with."""

import dataclasses
import functools
import hashlib
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .. import limits
from ..expression.calculus import derivative, is_expressed, substitute
from ..expression.formula import Formula, Function
from ..expression.node import Node, ordered, variable
from . import fidelity, geometry, periodic, scales
from .controls import control_set
from .crowd import Crowd, Shapes
from .sets import Ball, Box, bounds
from .statement import Statement
from .system import System
from .tracing import Traced, trace

# Beyond this a function, such as a network, compiles faster in its own array form.
_LARGEST_UNROLLED = 500
_PROBES = 256  # near the start, and as many over the whole state box
_LIKELY_HORIZON = 64  # times the survey's time


@dataclasses.dataclass(frozen=True)
class Model:
    """Expressions are in the variables `(t, *x, *u)`, numbered from 0."""

    problem: Statement  # for messages and results; the engines read the fields below
    system: System
    states: Box
    target: Box | Ball | None  # settled, like the obstacles; None if it is given by a function
    obstacles: tuple[Box | Ball, ...]
    horizon: float  # inf if the problem has none
    names: tuple[tuple[str, ...], tuple[str, ...]]  # of the states and the controls, if given
    functions: dict[str, Traced]  # the user's, untouched by the walk: the replay evaluates these
    dynamics: list[Node]
    constraint: list[Node]
    target_function: list[Node]
    obstacle_levels: list[Node]
    target_levels: list[Node]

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
    def original(self) -> Traced:
        return self.functions["dynamics"]

    @functools.cached_property
    def survey(self) -> scales.Survey:
        return scales.survey(self.system)

    @functools.cached_property
    def expressions(self) -> list[Node]:
        return [*self.dynamics, *self.constraint, *self.target_function]

    @functools.cached_property
    def crowd(self) -> Crowd:
        return Crowd(Shapes.of(self.obstacles, self.size), self.system.periodic)

    @property
    def few_obstacles(self) -> tuple[Box | Ball, ...]:
        """Those that kernels and formulas hold: all of them, or none if they are many."""
        return self.obstacles[: len(self.obstacle_levels)]

    def obstacle_level(self, index: int) -> Node:
        """Positive inside it. The periodic states may be unwrapped."""
        return -geometry.nearest_level(self.obstacles[index], self.state, self.states, self.periods)

    def obstacle_depths(self, xs: np.ndarray) -> dict[int, float]:
        """How deep the rows `xs` get into each obstacle that is near one of them."""
        rows, shapes = self.crowd.near(xs, xs)
        points = np.vstack([np.zeros(len(xs)), xs.T])
        return {
            i: float(
                Formula.of([self.obstacle_level(i)]).on_host(points[:, rows[shapes == i]]).max()
            )
            for i in np.unique(shapes).tolist()
        }

    def is_free(self, points: np.ndarray) -> np.ndarray:
        """Whether the columns `(t, x)` are clear of the constraint and of every obstacle."""
        is_free, xs = np.all(self.path_levels(points) <= 0, axis=0), points[1 : 1 + self.size].T
        if len(self.few_obstacles) < len(self.obstacles):
            is_free[self.crowd.near(xs, xs)[0]] = False
        return is_free

    def path_levels(self, points: np.ndarray) -> np.ndarray:
        """The few obstacles, then the constraint, at the columns `(t, x)` of `points`."""
        parts = [self.system.obstacle_levels.on_host(points), self.constraint_values(points)]
        return np.concatenate(parts)

    def constraint_values(self, points: np.ndarray) -> np.ndarray:
        return self._of_state(self.functions.get("constraint", self.system.constraint), points)

    def target_values(self, points: np.ndarray) -> np.ndarray:
        """What the target asks beyond its box."""
        return self._of_state(self.functions.get("target", self.system.target_levels), points)

    def _of_state(self, function: Function, points: np.ndarray) -> np.ndarray:
        xs = self.system.wrap(np, list(points[1 : 1 + self.size]))
        return function.on_host(np.stack([points[0], *xs]))

    def unfaithful(self, horizon: float, box: tuple[np.ndarray, np.ndarray]) -> list[str]:
        """The functions that differ from their formulas, up to `horizon` and above all in `box`."""
        formulas = {"dynamics": self.dynamics, "constraint": self.constraint}
        near = sample_domain(self.system, horizon, _PROBES, box)
        far = sample_domain(self.system, horizon, _PROBES)
        names = []
        for name, traced in self.functions.items():
            rows = slice(None if name == "dynamics" else 1 + self.size)
            nodes = formulas.get(name, self.target_function)
            if not fidelity.is_faithful(traced, nodes, near[rows], far[rows]):
                names.append(name)
        return names

    def digest(self) -> str:
        """Equal for two models only if they are the same problem."""
        outputs = [*self.expressions, *self.obstacle_levels, *self.target_levels]
        position = {node: i for i, node in enumerate(ordered(outputs))}
        digest = hashlib.sha256(repr([position[node] for node in outputs]).encode())
        for node in position:
            data = node.data.content if node.op == "lookup" else node.data
            digest.update(repr((node.op, [position[arg] for arg in node.args], data)).encode())
        system, controls = self.system, self.system.controls
        arrays = [system.start, system.lower, system.upper, system.target_lower]
        arrays += [system.target_upper, controls.lower, controls.upper, controls.points]
        structure = [system.periodic, controls.balls, controls.listed, self.problem.horizon]
        structure += [len(self.constraint), len(self.obstacle_levels)]
        digest.update(repr([[array.tolist() for array in arrays], structure]).encode())
        if len(self.few_obstacles) < len(self.obstacles):
            digest.update(b"".join(array.tobytes() for array in self.crowd.shapes))
        return digest.hexdigest()


def build_model(problem: Statement) -> Model:
    """Trace afresh, so that the model is the function as it behaves now."""
    size, controls = problem.start.size, control_set(problem.controls).size
    functions = {"dynamics": trace("dynamics", problem.dynamics, size, controls, outputs=size)}
    if problem.constraint is not None:
        functions["constraint"] = trace("constraint", problem.constraint, size)
    if callable(problem.target):
        functions["target"] = trace("target", _with_time(problem.target), size)
    formulas = {name: traced.expressions() for name, traced in functions.items()}
    model = _assemble(problem, functions, formulas)
    # The horizon is only a guess here. Every proof compares them again, on its own.
    horizon = problem.horizon or _LIKELY_HORIZON * model.survey.time
    refused = model.unfaithful(horizon, (model.survey.lower, model.survey.upper))
    for name in refused:
        inputs = 1 + size + controls * (name == "dynamics")
        formulas[name] = fidelity.unexpressed(name, len(formulas[name]), inputs)
    return _assemble(problem, functions, formulas) if refused else model


def _assemble(
    problem: Statement, functions: dict[str, Traced], formulas: dict[str, list[Node]]
) -> Model:
    states, size = problem.states, problem.start.size
    periods, x = (
        periodic.periods_of(states, problem.periodic),
        [variable(1 + i) for i in range(size)],
    )
    dynamics, constraint, target_function = (
        formulas.get(name, []) for name in ("dynamics", "constraint", "target")
    )
    controls = control_set(problem.controls, dynamics)
    fast = {name: _fastest(traced, formulas[name]) for name, traced in functions.items()}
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
    system = System(
        start=problem.start,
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
        target_levels=fast.get("target") or Formula.of(target_levels, differentiable=True),
        periodic=problem.periodic,
    )
    return Model(
        problem=problem,
        system=dataclasses.replace(system, start=np.array(system.wrap(np, list(problem.start)))),
        states=states,
        target=target,
        obstacles=obstacles,
        horizon=problem.horizon or np.inf,
        names=(problem.state_names or (), problem.control_names or ()),
        functions=functions,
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
