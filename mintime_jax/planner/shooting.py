"""A problem as a program in stages, by multiple shooting on the mesh of a solved path.

    start,  the steps of a phase,  its end,  the steps of the next,  its end,  ...

A stage's state is `(x, time so far, the arc's duration, the start of each cyclic state)`. An arc
runs from one switch of the solved path to the next, and its first step chooses its duration. So a
switch can move with its knot, and the cost has the exact problem's slope. A listed control keeps
its value.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..arithmetic.backend import Array
from ..model.model import Model
from ..model.parameters import packed, with_values
from ..model.periodic import nearest_images
from ..model.tracing import Traced
from .legs import Leg, runge_kutta
from .limits import Call, Limits, Rows, within
from .program import Block, Given, Program

_SWITCH = 0.4  # of a control's range
_BAND = 4.0  # that the ratio of two arcs may change by, so that no step shrinks to nothing
_RELAXED = 1e-6  # of a unit, so that a target on a limit leaves an interior
_ASIDE = 1e-10  # of a unit: functions are read this far off, as a norm has no slope at rest


class State(NamedTuple):
    x: Array
    t: Array
    duration: Array
    first: Array  # the start of the cyclic states


class Mesh(NamedTuple):
    """For each step."""

    share: Array  # of its arc's duration
    is_switch: Array  # whether an arc begins
    ratio: Array  # of that arc to the one before, on the solved path; 0 if they are not tied
    u: Array  # the path's
    is_first: Array  # of all: its state is given, and may break a limit


class Outputs(NamedTuple):
    """Of one stage."""

    next: Array
    cost: Array
    rows: Rows


@dataclasses.dataclass(frozen=True, eq=False)
class Shooting:
    model: Model  # in time
    legs: Sequence[Leg]
    unit: np.ndarray  # of the state
    cost_unit: float  # of one stage
    substeps: int
    penalty: float = 0.0  # if positive, the target's equalities only cost so many stages, squared

    @property
    def time_unit(self) -> float:
        return float(self.legs[-1].ts[-1])

    @functools.cached_property
    def limits(self) -> list[Limits]:
        pairs = zip(self.model.phases, self.legs, strict=True)
        used = np.max([abs(leg.us).max(axis=0) for leg in self.legs], axis=0)
        return [Limits(phase, leg, self.unit, self.time_unit, used) for phase, leg in pairs]

    @functools.cached_property
    def firsts(self) -> np.ndarray:
        """The first stage of each phase; and last the count of all."""
        return np.cumsum([1, *(len(leg.ts) for leg in self.legs)])

    @property
    def shares(self) -> np.ndarray:
        """Of the solved path's time, at each stage."""
        return np.concatenate([[0], *(leg.ts for leg in self.legs)]) / self.time_unit

    @property
    def cyclic(self) -> np.ndarray:
        return np.array(self.model.problem.cyclic, int)

    @property
    def free(self) -> np.ndarray:
        """The states whose start may be chosen."""
        return np.flatnonzero(self.model.starts[0] < self.model.starts[1])

    @functools.cached_property
    def controls(self) -> int:
        return max(len(self.free), *(len(own.steered) + 1 for own in self.limits))

    @functools.cached_property
    def program(self) -> Program:
        """Phases that are stated alike share their block, and so their compilation."""
        alike: dict[Any, list[int]] = {}
        for k, phase in enumerate(self.model.phases):
            own = phase.problem
            alike.setdefault((id(own.dynamics), id(own.controls), id(own.constraint)), []).append(k)
        blocks = []
        for ks in alike.values():
            stages = [np.arange(self.firsts[k], self.firsts[k + 1] - 1) for k in ks]
            mesh = Mesh(*map(np.concatenate, zip(*map(self.mesh, ks), strict=True)))
            blocks.append(self._block(functools.partial(self._step, ks[0]), stages, mesh))
        blocks.append(self._block(self._start, [[0]], None))
        for k, last in enumerate(self.firsts[1:] - 1):
            blocks.append(self._block(functools.partial(self._end, k), [[last]], None))
        return Program(blocks, self.controls, self.model.size + 2 + len(self.cyclic))

    def mesh(self, k: int) -> Mesh:
        ts, _, us = self.legs[k]
        controls = self.limits[k].controls
        least = _SWITCH * 2 * self.limits[k].control_unit.clip(max=controls.half)
        least[list(controls.listed)] = 0
        is_switch = np.r_[True, np.any(abs(np.diff(us, axis=0)) > least, axis=1)]
        arcs, lengths = np.cumsum(is_switch) - 1, np.diff(ts)
        durations = np.bincount(arcs, lengths)
        # An arc of listed controls may have to vanish.
        ratios = np.r_[0, durations[1:] / durations[:-1]] * (not controls.listed)
        is_first = (np.arange(len(us)) == 0) & (k == 0)
        return Mesh(lengths / durations[arcs], is_switch, ratios[arcs] * is_switch, us, is_first)

    def stated(self) -> Given:
        values = packed(self.model.problem.parameters)
        return Given(self.legs[0].xs[0], np.array(0.0), values, np.array(1.0))

    def scaled(self, given: Given, state: State) -> Array:
        origin, times = self.legs[0].xs[0], jnp.stack([state.t - given.time, state.duration])
        first = (state.first - origin[self.cyclic]) / self.unit[self.cyclic]
        return jnp.concatenate([(state.x - origin) / self.unit, times / self.time_unit, first])

    def state_of(self, given: Given, z: Array) -> State:
        y, size, origin = z[self.controls :], self.model.size, self.legs[0].xs[0]
        return State(
            origin + self.unit * y[:size],
            given.time + self.time_unit * y[size],
            self.time_unit * y[size + 1],
            origin[self.cyclic] + self.unit[self.cyclic] * y[size + 2 :],
        )

    def control_of(self, k: int, on_the_path: Array, z: Array) -> Array:
        steered, unit = self.limits[k].steered, self.limits[k].control_unit
        return jnp.asarray(on_the_path).at[steered].set(z[: len(steered)] * unit[steered])

    def _block(self, stage: Callable[..., Outputs], stages: Sequence[Any], data: Any) -> Block:
        def flat(given: Given, data: Any, z: Array) -> Array:
            after, cost, rows = stage(given, data, z)
            relaxed = (row - _RELAXED for row in rows.inequalities)
            return jnp.hstack([after, cost / self.cost_unit, *rows.equalities, *relaxed])

        z = np.zeros(self.controls + self.model.size + 2 + len(self.cyclic))
        rows = jax.eval_shape(stage, self.stated(), jax.tree.map(lambda a: a[0], data), z).rows
        counts = [sum(part.size for part in kind) for kind in rows]
        return Block(flat, np.concatenate(stages), data, np.repeat([True, False], counts))

    def _caller(self, k: int, given: Given) -> Call:
        phase, own = self.model.phases[k], self.stated().parameters
        aside = _ASIDE * self.unit * np.sqrt(np.arange(2, 2 + phase.size))

        def call(name: str, t: Array, x: Array, *u: Array) -> Array:
            function = phase.functions[name]
            assert isinstance(function, Traced)
            point = jnp.hstack([t, *phase.system.wrap(jnp, list(x + aside)), *u])
            return with_values(function, own, given.parameters).at_point(point)

        return call

    def _start(self, given: Given, _: None, z: Array) -> Outputs:
        origin, free = self.legs[0].xs[0], self.free
        chosen = origin[free] + self.unit[free] * z[: len(free)]
        x = given.start.at[free].add(given.is_free * (chosen - given.start[free]))
        rows = [within(chosen, self.model.starts[:, free], origin[free], self.unit[free])]
        state = State(x, given.time, jnp.zeros(()), x[self.cyclic])
        return Outputs(self.scaled(given, state), jnp.zeros(()), Rows([], rows))

    def _step(self, k: int, given: Given, mesh: Mesh, z: Array) -> Outputs:
        limits, call, now = self.limits[k], self._caller(k, given), self.state_of(given, z)
        rows = limits.on_controls(u := self.control_of(k, mesh.u, z))
        arc, usual = z[self.controls - 1], mesh.ratio * now.duration / self.time_unit
        rows.append(jnp.where(mesh.is_switch, usual / _BAND - arc, -1))
        rows.append(jnp.where(mesh.ratio > 0, arc - usual * _BAND, -1))
        now = now._replace(duration=jnp.where(mesh.is_switch, self.time_unit * arc, now.duration))
        length = mesh.share * now.duration

        def rates(t: Array, y: Array) -> Array:
            has_cost = "cost" in limits.model.functions
            cost = call("cost", t, y[:-1], u) if has_cost else 1.0
            return jnp.append(call("dynamics", t, y[:-1], u), cost)

        def substep(y: Array, t: Array) -> tuple[Array, None]:
            return runge_kutta(rates, t, y, length / self.substeps), None

        y, ts = jnp.append(now.x, 0), now.t + length * np.arange(self.substeps) / self.substeps
        y = (substep(y, now.t) if self.substeps == 1 else jax.lax.scan(substep, y, ts))[0]
        after = now._replace(x=y[:-1], t=now.t + length)
        is_given = mesh.is_first & ((given.is_free == 0) | (len(self.free) == 0))
        rows += [jnp.where(is_given, -1, row) for row in limits.on_state(call, now.t, now.x)]
        # Else a step would grow, to cut through the constraint between its knots.
        middle = (3 * now.x + after.x + length * call("dynamics", now.t, now.x, u)) / 4
        rows += limits.constraint(call, now.t + length / 2, middle)
        rows += limits.on_both(call, now.t, now.x, u, is_given)
        rows += limits.on_both(call, after.t, after.x, u) + limits.on_step(now.x, after.x)
        return Outputs(self.scaled(given, after), y[-1], Rows([], rows))

    def _end(self, k: int, given: Given, _: None, z: Array) -> Outputs:
        phase, call, now = self.model.phases[k], self._caller(k, given), self.state_of(given, z)
        rows = self.limits[k].at_the_end(call, now.t, now.x)
        if k + 1 < len(self.legs):
            x = call("jump", now.t, now.x) if "jump" in phase.functions else now.x
            x = nearest_images(jnp, x, self.legs[k + 1].xs[0], phase.periods)
            after = self.scaled(given, now._replace(x=x, duration=jnp.zeros(())))
            return Outputs(after, jnp.zeros(()), rows)
        apart = nearest_images(jnp, now.x[self.cyclic] - now.first, 0, phase.periods[self.cyclic])
        rows.equalities.append(apart / self.unit[self.cyclic])
        latest, unit = np.array([[np.inf], [phase.horizon]]), np.array([self.time_unit])
        rows.inequalities.append(within(now.t[None], latest, unit, unit))
        cost = call("terminal", now.t, now.x)[0] if phase.terminal_cost else jnp.zeros(())
        if self.penalty:
            cost += self.penalty * self.cost_unit * sum(jnp.sum(row**2) for row in rows.equalities)
            rows.equalities.clear()
        return Outputs(0 * z[self.controls :], cost, rows)
