"""The parts of one solution's feedbacks. Each is made once, when a recipe first needs it."""

import dataclasses
import functools
import math

import jax
import numpy as np

from ..model.model import Model
from ..model.restated import ending_near
from ..model.trajectory import Trajectory
from ..runtime.kernel import Kernel
from ..value.function import ValueFunction
from . import field, linear, tracker
from .centring import timetable_of
from .closed_loop import Law, law_of
from .guard import LOOKAHEAD, STEPS, Sight, selection_lattice
from .policy import Parts, Recipe, control
from .reference import Reference, reference_of
from .timetable import Timetable

_CLOSE = 0.999  # of the path's time
_LOOSEST = 2.0  # times the path's extent
_FEW_RUNS = 32
_AT_THE_END = 0.01  # of the path's extent

_control = Kernel(control)


def with_finite_controls(model: Model, path: Trajectory | None) -> Model:
    """A law needs a range. An infinite side comes to lie well beyond what the path uses."""
    controls = model.system.controls
    if not all(phase.system.controls.is_bounded for phase in model.linked):
        linked = tuple(with_finite_controls(phase, path) for phase in model.linked)
        model = dataclasses.replace(model, linked=linked)
    if controls.is_bounded:
        return model
    used = np.vstack([controls.usual, *([] if path is None else [path.us])])
    beyond = np.stack([used.min(axis=0), used.max(axis=0)]) + np.outer(
        [-0.5, 0.5], np.ptp(used, axis=0)
    )
    box = np.stack([controls.lower, controls.upper])
    finite = controls.cut_to(np.where(np.isfinite(box), box, beyond))
    return dataclasses.replace(model, system=model.system.steered_by(finite))


def aimed(model: Model, path: Trajectory | None) -> Model:
    """With a terminal cost, not every point of the target will do: it ends where the path does."""
    if path is None or model.linked or not model.terminal_cost:
        return model
    room = _AT_THE_END * np.maximum(np.ptp(path.xs, axis=0), 1e-3 * model.survey.size)
    if model.in_time is not None:  # it may be as late as it likes
        room[-1] = np.inf
    return ending_near(model, path.xs[-1], room)


@dataclasses.dataclass(frozen=True)
class Builder:
    model: Model
    value: ValueFunction
    path: Trajectory | None
    is_value_a_map: bool = False  # whether it is a proved spline, which guides from afar too
    _timetables: dict[float, Timetable] = dataclasses.field(default_factory=dict, init=False)

    @property
    def has_path(self) -> bool:
        return self.path is not None and self.path.ts[-1] > 0

    @property
    def has_grid(self) -> bool:
        return self.model.size <= field.MOST_STATES and self.model.in_time is None

    @property
    def room(self) -> np.ndarray:
        return np.ptp(self.value.basis.box, axis=0)[1:]

    @property
    def unit(self) -> np.ndarray:
        """Of tolerances. In a generous box, a share of `room` would count a miss as an arrival."""
        if not self.has_path:
            return self.room
        return np.minimum(self.room, _LOOSEST * self.reference.unit[1:])

    @property
    def horizon(self) -> float:
        """The value function's, unless that is only a stand-in."""
        horizon = float(self.value.basis.box[1][0])
        time = self.path.ts[-1] if self.path is not None and self.has_path else horizon
        return horizon if 0.7 * time < horizon < 3 * time else float(time)

    @property
    def is_value_close(self) -> bool:
        """Whether it all but attains the path's time. No other is a good guide."""
        assert self.path is not None
        at_start = np.r_[0, self.path.xs[0]][:, None]
        estimate = self.value.coefficients @ self.value.rows(at_start, at_start)[0]
        # One that attains it exactly has only been scaled to it.
        return bool(1e-9 < abs(estimate[0] / self.path.ts[-1] - 1) < 1 - _CLOSE)

    @functools.cached_property
    def reference(self) -> Reference:
        assert self.path is not None
        return reference_of(self.model, self.path, self.room)

    @functools.cached_property
    def tables(self) -> tracker.Tables:
        return linear.tables_of(self.model, self.reference)

    @functools.cached_property
    def grid(self) -> field.Field:
        return field.field_of(self.model, self.reference)

    def timetable(self, reserve: float) -> Timetable:
        assert self.path is not None
        if reserve not in self._timetables:
            length = self.horizon / STEPS
            steps = math.ceil((1 + reserve) * self.path.ts[-1] / length)
            made = timetable_of(self.model, self.path, self.reference, length, steps)
            self._timetables[reserve] = made
        return self._timetables[reserve]

    def parts(self, recipe: Recipe) -> Parts:
        system = self.model.system
        obstacle_tree = (
            self.model.obstacle_tree.shapes
            if len(self.model.obstacle_tree) > len(system.obstacles)
            else None
        )
        ahead = LOOKAHEAD * self.horizon / STEPS
        lasting = self.reference.lasting(ahead) if self.has_path else np.full(system.size, ahead)
        sight = Sight(ahead, lasting, self.unit, obstacle_tree)
        parts = Parts(system, selection_lattice(system), sight)
        if recipe.funnel < np.inf:
            parts = parts._replace(reference=self.reference, funnel=recipe.funnel)
            by_the_grid = self.has_grid and recipe.near != "timetable"
            parts = (
                parts._replace(field=self.grid) if by_the_grid else parts._replace(map=self.value)
            )
        if recipe.near == "timetable":
            model, parts = self.model, parts._replace(timetable=self.timetable(recipe.reserve))
            is_free = model.is_open.all() and not (
                model.constraint or model.mixed or model.obstacles
            )
            return parts._replace(sight=None) if is_free else parts
        if recipe.near == "value":
            parts = parts._replace(value=self.value)
        if recipe.near == "path":
            tuning = tracker.Tuning(recipe.reserve, recipe.stiffness)
            parts = parts._replace(reference=self.reference, tables=self.tables, tuning=tuning)
        return parts

    def law(self, recipe: Recipe) -> Law:
        if (parts := self.parts(recipe)).reference is None and parts.timetable is None:
            return law_of(self.model, self.value)
        parts = jax.device_put(parts)

        def law(t: float, xs: np.ndarray) -> np.ndarray:
            # A value's law has no loop, so on a few runs it takes longer to optimise than to run.
            is_brief = recipe.near == "value" and len(xs) <= _FEW_RUNS
            return (_control.plain if is_brief else _control)(parts, np.full(len(xs), t), xs.T).T

        return law

    def nearby_starts(self, count: int, spread: float, seed: int) -> np.ndarray:
        """Uniform within `spread` of the path's extent, among the states that are allowed."""
        system, rng = self.model.system, np.random.default_rng(seed)
        start = system.start if self.path is None else self.path.xs[0]
        extent = self.reference.extent if self.has_path else self.unit
        xs = start + spread * extent * rng.uniform(-1, 1, (16 * count, len(start)))
        xs = np.vstack([system.confined(np, xs.T).T, np.tile(start, (count, 1))])
        if self.model.in_time is not None:  # its last state is the time
            xs[:, -1] = 0
        is_free = self.model.is_free(np.c_[np.zeros(len(xs)), xs].T)
        return xs[is_free | np.all(xs == start, axis=1)][:count]
