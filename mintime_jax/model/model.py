"""From a `Problem` to the expressions and the `System` that the engines work with."""

import dataclasses
import functools
import hashlib
import inspect
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..expression.calculus import derivative
from ..expression.formula import Formula, Function
from ..expression.node import Node, apply, ordered, variable
from . import geometry
from .controls import control_set
from .sets import Ball, Box, bounds
from .system import System
from .tracing import Traced, trace

if TYPE_CHECKING:
    from .problem import Problem

# Beyond this a function, such as a network, compiles faster in its own array form.
_LARGEST_UNROLLED = 500


@dataclasses.dataclass(frozen=True)
class Model:
    """Expressions are in the variables `(t, *x, *u)`, numbered from 0."""

    problem: "Problem"
    system: System
    original: Traced  # the user's dynamics, untouched by the walk: the replay integrates these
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
        return _periods(self.problem)

    @functools.cached_property
    def expressions(self) -> list[Node]:
        return [*self.dynamics, *self.constraint, *self.target_function]

    def path_levels(self, points: np.ndarray) -> np.ndarray:
        """Obstacles, then the constraint, at the columns `(t, x)` of `points`."""
        z = np.stack([points[0], *self.system.wrap(np, list(points[1 : 1 + self.size]))])
        parts = (self.system.obstacle_levels, self.system.constraint)
        return np.concatenate([part.on_host(z) for part in parts])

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
        return digest.hexdigest()


def build_model(problem: "Problem") -> Model:
    """Trace afresh, so that the model is the function as it behaves now."""
    states, target, size = problem.states, problem.target, problem.start.size
    periods, x = _periods(problem), [variable(1 + i) for i in range(size)]
    controls = control_set(problem.controls)
    original = trace("dynamics", problem.dynamics, size, controls.size, outputs=size)
    probes = sample_domain(problem, problem.horizon or 1.0, 256)
    dynamics = expressions_of("dynamics", original, probes)
    controls = control_set(problem.controls, dynamics)
    fast = _fastest(original, dynamics)
    gains = (
        [g for i in controls.affine for g in derivative(dynamics, 1 + size + i)]
        if fast is not original
        else None
    )

    def of_state(name: str, function: Callable[..., Any] | None) -> tuple[list[Node], Function]:
        if function is None:
            return [], Formula.of([])
        traced = trace(name, function, size)
        nodes = expressions_of(name, traced, probes[: 1 + size])
        return nodes, _fastest(traced, nodes)

    def level(shape: Box | Ball) -> Node:
        around = geometry.middle(shape, states)
        return geometry.level(shape, geometry.nearest_image(x, around, periods))

    constraint, constraint_function = of_state("constraint", problem.constraint)
    obstacle_levels = [-level(obstacle) for obstacle in problem.obstacles]
    target_function: list[Node] = []
    if isinstance(target, Box | Ball):
        target_box = bounds(target, size)
        target_levels = [level(target)] if isinstance(target, Ball) and target.radius else []
        target_formula: Function = Formula.of(target_levels, differentiable=True)
    else:
        target_box = np.full(size, -np.inf), np.full(size, np.inf)
        target_function, target_formula = of_state("target", _with_time(target))
        target_levels = target_function
    system = System(
        start=problem.start,
        lower=states.lower.copy(),
        upper=states.upper.copy(),
        target_lower=target_box[0].copy(),
        target_upper=target_box[1].copy(),
        controls=controls,
        candidates=controls.lattice(controls.sampled, 16 * len(controls.sampled) ** 2),
        dynamics=fast,
        gains=None if gains is None else Formula.of(gains),
        obstacles=tuple(geometry.Obstacle.of(o, states, periods) for o in problem.obstacles),
        obstacle_levels=Formula.of(obstacle_levels),
        constraint=constraint_function,
        target_levels=target_formula,
        periodic=problem.periodic,
    )
    system = dataclasses.replace(system, start=np.array(system.wrap(np, list(problem.start))))
    return Model(
        problem,
        system,
        original,
        dynamics,
        constraint,
        target_function,
        obstacle_levels,
        target_levels,
    )


def sample_domain(problem: "Problem", horizon: float, count: int) -> np.ndarray:
    """Columns `(t, x, u)`, faces and corners among them. The same on every call."""
    rng = np.random.default_rng(0)
    lower, upper = np.r_[0, problem.states.lower], np.r_[horizon, problem.states.upper]
    points = np.clip(
        lower + rng.uniform(-0.2, 1.2, (count, len(lower))) * (upper - lower), lower, upper
    )
    return np.concatenate([points.T, control_set(problem.controls).random(rng, count)])


def _periods(problem: "Problem") -> np.ndarray:
    widths = problem.states.upper - problem.states.lower
    return np.where(np.isin(np.arange(len(widths)), problem.periodic), widths, 0.0)


def _with_time(target: Callable[..., Any]) -> Callable[..., Any]:
    try:
        inspect.signature(target).bind(None)
    except (TypeError, ValueError):
        return target
    return lambda t, x: target(x)


def _is_expressed(nodes: Sequence[Node]) -> bool:
    return all(node.op != "opaque" for node in ordered(nodes))


def expressions_of(name: str, traced: Traced, probes: np.ndarray) -> list[Node]:
    """Walk the jaxpr, and refuse a result that does not compute what the function does."""
    nodes = traced.expressions()
    if not _is_expressed(nodes):
        return nodes
    theirs, ours = traced.on_host(probes), Formula.of(nodes).on_host(probes)
    finite = np.isfinite(theirs)
    size = np.max(abs(theirs), axis=1, keepdims=True, where=finite, initial=0)
    # On a face of the domain, rounding may put the two on different sides of a jump.
    interior = np.all(
        (probes > probes.min(1, keepdims=True)) & (probes < probes.max(1, keepdims=True)), 0
    )
    with np.errstate(invalid="ignore"):
        differs = (finite & ~(abs(theirs - ours) <= 1e-5 * size + 1e-12)).any(axis=0)
    if not differs[interior].any() and differs.mean() < 0.5:
        return nodes
    message = (
        f"`{name}` cannot be bounded: its operations, read as real arithmetic, give other values"
    )
    inputs = [variable(i) for i in range(len(probes))]
    return [apply("opaque", *inputs, data=(message, object())) for _ in nodes]


def _fastest(traced: Traced, nodes: Sequence[Node]) -> Function:
    if _is_expressed(nodes) and len(ordered(nodes)) <= _LARGEST_UNROLLED:
        return Formula.of(nodes, differentiable=True)
    return traced
