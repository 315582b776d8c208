"""The expressions and the `System` that the engines work with."""

import dataclasses
import functools
import hashlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .. import limits
from ..expression.calculus import is_affine, is_expressed, variables
from ..expression.call import calls_in
from ..expression.formula import Function
from ..expression.node import Node, ordered, variable
from . import fidelity, geometry, scales
from .affine import Affine, affine_form
from .controls import control_set
from .exponential import Flow
from .obstacle_tree import ObstacleTree, Shapes
from .sets import Ball, Box
from .statement import Statement
from .system import System

_PROBES = 256  # near the start, and as many over the whole state box
WITH_CONTROL = ("dynamics", "mixed", "cost")


class Outset(NamedTuple):
    """What a path brings into a phase that is not its first."""

    extent: Float[np.ndarray, " n"]  # of its tolerance so far
    rounding: Float[np.ndarray, " n"]  # likewise
    radius: Float[np.ndarray, " n"]  # the exact state is this near the given one
    shift: Float[np.ndarray, " n"]  # within its tolerance, by which it has kept the constraint


@dataclasses.dataclass(frozen=True)
class Model:
    """Expressions are in the variables `(t, *x, *u)`, numbered from 0."""

    problem: Statement  # for messages and results; the engines read the fields below
    system: System
    states: Box  # with a far face for each that the user left out
    is_open: Bool[np.ndarray, "2 n"]  # which faces those are: the lower ones, then the upper ones
    starts: Float[np.ndarray, "2 n"]  # the corners of their box; `system.start` is one of them
    target: Box | Ball | None  # settled, like the obstacles; None if only a function gives it
    obstacles: tuple[Box | Ball, ...]
    horizon: float  # inf if the problem has none
    names: tuple[tuple[str, ...], tuple[str, ...]]  # of the states and the controls, if given
    functions: dict[str, Function]  # the user's, untouched by the walk, for the simulation
    formulas: dict[str, list[Node]]  # of those, as they were traced
    dynamics: list[Node]
    constraint: list[Node]  # the rows that do not depend on the control
    mixed: list[Node]  # all the rows, if the constraint takes the control
    target_function: list[Node]
    obstacle_levels: list[Node]
    target_levels: list[Node]
    terminal_cost: list[Node]  # one, or none
    in_time: "Model | None" = None  # for a running cost, the user's problem without it
    # With `via` or `cyclic`, the problem is these in turn. The fields above then give only its
    # start, its last phase's functions and sets, and its scales.
    linked: "tuple[Model, ...]" = ()
    outset: Outset | None = None  # if a path is to be followed from any time and state
    may_start_late: bool = False  # then only bounds that let a path wait hold for it
    alike: "Model | None" = None  # an earlier phase with the same dynamics

    @property
    def phases(self) -> "tuple[Model, ...]":
        """Usually one, which is the problem itself."""
        return self.linked or (self,)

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
    def is_large(self) -> bool:
        """Whether it has too many states or controls for a grid, or for polynomials in them."""
        return max((self.in_time or self).size, self.system.controls.size) > limits.FEW

    @property
    def has_one_start(self) -> bool:
        return np.array_equal(*self.starts)

    @property
    def has_open_sets(self) -> bool:
        """Whether the controls or the starts have an infinite side. Few proofs can take that."""
        first = self.phases[0]
        is_open = first.is_open & (first.starts == [first.system.lower, first.system.upper])
        return bool(is_open.any()) or not all(p.system.controls.is_bounded for p in self.phases)

    @property
    def has_cost(self) -> bool:
        return self.in_time is not None or bool(self.terminal_cost)

    @property
    def likely_starts(self) -> Float[np.ndarray, "2 n"]:
        """The corners of those that are worth a guess."""
        is_far = self.is_open & (self.starts == [self.system.lower, self.system.upper])
        near = self.system.start + np.outer([-1, 1], self.survey.size)
        return np.where(is_far, near, self.starts)

    def starting_at(self, start: np.ndarray) -> "Model":
        start = np.array(self.system.wrap(np, list(start)))
        system = dataclasses.replace(self.system, start=start)
        return dataclasses.replace(self, system=system, starts=np.stack([start, start]))

    @property
    def original(self) -> Function:
        return self.functions["dynamics"]

    @functools.cached_property
    def survey(self) -> scales.Survey:
        return scales.survey(self.system)

    @property
    def surroundings(self) -> tuple[np.ndarray, np.ndarray]:
        """A box to probe its functions in. A survey may be dear, so the one `alike` lends it."""
        system, lender = self.system, self.alike or self
        shift = np.where(self.periods > 0, 0, system.start - lender.system.start)
        lower, upper = np.clip(
            [lender.survey.lower, lender.survey.upper] + shift, system.lower, system.upper
        )
        return lower, upper

    @functools.cached_property
    def expressions(self) -> list[Node]:
        return [*self.dynamics, *self.constraint, *self.target_function]

    @functools.cached_property
    def is_autonomous(self) -> bool:
        """Whether surely nothing depends on the time."""
        nodes = [
            *self.expressions,
            *self.mixed,
            *self.formulas.get("jump", ()),
            *self.terminal_cost,
        ]
        return is_expressed(nodes) and 0 not in variables(nodes)

    @functools.cached_property
    def tables(self) -> list[Node]:
        """The lookups in the dynamics."""
        return [node for node in ordered(self.dynamics) if node.op == "lookup"]

    @functools.cached_property
    def is_linear(self) -> bool:
        """Whether the dynamics are `A(t) x + B(t) u + c(t)`, and no state is periodic."""
        inputs = range(1, 1 + self.size + self.system.controls.size)
        is_formula = is_expressed(self.dynamics) and not self.system.periodic
        return is_formula and is_affine(self.dynamics, inputs)

    @functools.cached_property
    def rates(self) -> Affine:
        """The dynamics, taken apart into their linear part and the rest."""
        return affine_form(self.dynamics, self.size + self.system.controls.size)

    @functools.cached_property
    def flow(self) -> Flow | None:
        """Of `(x, u, 1)`, if the dynamics are one matrix times that."""
        # A function of the time may have cancelled, and still be NaN for an instant.
        is_constant = (
            self.is_linear and 0 not in variables(self.dynamics) and self.rates.is_constant
        )
        return (
            Flow(self.rates.matrix)
            if is_constant and np.isfinite(self.rates.radius).all()
            else None
        )

    @functools.cached_property
    def obstacle_tree(self) -> ObstacleTree:
        return ObstacleTree(Shapes.of(self.obstacles, self.size), self.periods)

    @property
    def few_obstacles(self) -> tuple[Box | Ball, ...]:
        """Those that kernels and formulas hold: all of them, or none if they are many."""
        return self.obstacles[: len(self.obstacle_levels)]

    def obstacle_level(self, index: int) -> Node:
        """Positive inside it. The periodic states may be unwrapped."""
        return -geometry.nearest_level(self.obstacles[index], self.state, self.states, self.periods)

    def obstacle_depths(self, xs: np.ndarray) -> dict[int, float]:
        """How deep the rows `xs` get into each obstacle that is near one of them."""
        _, shapes, depths = self.obstacle_tree.depths(xs)
        return {i: float(depths[shapes == i].max()) for i in np.unique(shapes).tolist()}

    def is_free(self, points: np.ndarray) -> np.ndarray:
        """Whether the columns `(t, x)` are clear of the constraint and of every obstacle."""
        is_free, xs = np.all(self.path_levels(points) <= 0, axis=0), points[1 : 1 + self.size].T
        if len(self.few_obstacles) < len(self.obstacles):
            rows, _, depths = self.obstacle_tree.depths(xs)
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

    def terminal_values(self, points: np.ndarray) -> np.ndarray:
        """The terminal cost at the columns `(t, x)`; 0 if there is none."""
        if not self.terminal_cost:
            return np.zeros(points.shape[1:])
        xs = self.system.wrap(np, list(points[1 : 1 + self.size]))
        return self.functions["terminal"].on_host(np.stack([points[0], *xs]))[0]

    def _of_state(self, function: Function, points: np.ndarray) -> np.ndarray:
        xs = self.system.wrap(np, list(points[1 : 1 + self.size]))
        return _finite(function.on_host(np.stack([points[0], *xs])))

    def unfaithful(
        self, horizon: float, box: tuple[np.ndarray, np.ndarray], but: Sequence[str] = ()
    ) -> list[str]:
        """The functions that differ from their formulas, up to `horizon` and above all in `box`."""
        if not (functions := {name: f for name, f in self.functions.items() if name not in but}):
            return []
        near = sample_domain(self.system, horizon, _PROBES, box)
        far = sample_domain(self.system, horizon, _PROBES)
        names = []
        for name, traced in functions.items():
            rows = slice(None if name in WITH_CONTROL else 1 + self.size)
            forms = {tuple(self.formulas[name]), *[tuple(self.dynamics)] * (name == "dynamics")}
            if not all(fidelity.is_faithful(traced, own, near[rows], far[rows]) for own in forms):
                names.append(name)
        return names

    @property
    def is_rewritten(self) -> bool:
        """Whether a plain model of the same problem would have other formulas."""
        return any(
            own.dynamics != own.formulas["dynamics"] or any(map(calls_in, own.formulas.values()))
            for own in (self.in_time or self).phases
        )

    def digest(self) -> str:
        """Equal for two models only if they are the same problem."""
        outputs = [*self.expressions, *self.mixed, *self.obstacle_levels, *self.target_levels]
        outputs += [*self.formulas.get("jump", []), *self.terminal_cost]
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
            digest.update(b"".join(array.tobytes() for array in self.obstacle_tree.shapes))
        for phase in self.linked:
            digest.update(repr([phase.digest(), self.problem.cyclic]).encode())
        return digest.hexdigest()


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
