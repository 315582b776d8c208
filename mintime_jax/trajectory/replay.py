"""The check behind `upper_bound`: the user's own function, integrated tightly by Diffrax.

It shares neither the expression graph nor the integrator with the search and the polish.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..expression.formula import Function
from ..expression.grid import Array
from ..model.model import Model
from ..model.sets import Ball
from ..model.system import System
from ..runtime.kernel import Kernel, library
from . import events
from .result import Trajectory

SAMPLES = 32  # per segment; `events` looks between them
PATH_TOLERANCE = 1e-7
POINT_TOLERANCE = 1e-6  # for a target without an interior
SET_TOLERANCE = 1e-9
_RELATIVE, _ABSOLUTE = 1e-11, 1e-15  # for one step; the second in widths of the state box
_MOST_STEPS = 100_000


class Replay(NamedTuple):
    trajectory: Trajectory
    points: np.ndarray  # (1 + n, segments, SAMPLES + 1), with periodic states unwrapped
    arrives: bool
    violation_time: float

    @property
    def ok(self) -> bool:
        return self.arrives and self.violation_time == np.inf


def replay(model: Model, ts: np.ndarray, us: np.ndarray) -> Replay:
    system = model.system
    points = np.full((1 + model.size, len(us), SAMPLES + 1), np.nan)
    points[0] = np.linspace(ts[:-1], ts[1:], SAMPLES + 1, axis=1)
    rates = np.full((model.size, len(us), SAMPLES + 1), np.nan)
    xs = np.full((len(ts), model.size), np.nan)
    xs[0] = system.start
    advance = hold.for_points(1)
    for k, u in enumerate(us):
        dense = advance(system, model.original, ts[k], ts[k + 1] - ts[k], xs[[k]], u[None], 1)
        states, rates[:, k] = dense[0][0], dense[1][0]
        points[1:, k], xs[k + 1] = states, states[:, -1]
        if not np.isfinite(states).all():
            break
    columns = np.column_stack([np.r_[0, system.start], points.reshape(len(points), -1)])
    sound = ts[0] == 0 and np.all(np.diff(ts) >= 0) and np.isfinite(columns).all()
    arrives, miss, violation_time = False, np.inf, 0.0
    if sound and system.controls.contains(us):
        unit = path_unit(system, columns[1:])
        arrives, miss = arrival(model, np.r_[ts[-1], xs[-1]], unit)
        ends = [
            a[..., part].reshape(len(a), -1) for a in (points, rates) for part in np.s_[:-1, 1:]
        ]
        arcs = events.Arcs(events.hermite(*ends), np.zeros(len(us) * SAMPLES, int))
        conditions = events.violations(model, columns, unit, PATH_TOLERANCE)
        violation_time = min((events.earliest(arcs, 1, c)[0] for c in conditions), default=np.inf)
    names = model.problem.state_names or (), model.problem.control_names or ()
    trajectory = Trajectory(ts, np.stack(system.wrap(np, list(xs.T)), 1), us, miss, *names)
    return Replay(trajectory, points, arrives, float(violation_time))


def path_unit(system: System, states: np.ndarray) -> np.ndarray:
    """What tolerances are relative to: the path's extent, so that a loose box buys none."""
    width = system.upper - system.lower
    return np.clip(np.ptp(states, axis=1), 1e-3 * width, width)


def arrival(model: Model, point: np.ndarray, unit: np.ndarray) -> tuple[bool, float]:
    """Whether `(t, x)` is in the target, and how far off it is relative to the state box."""
    system, width = model.system, model.system.upper - model.system.lower
    near = np.array(system.near_target(np, list(point[1:])))
    outside = np.maximum(np.maximum(system.target_lower - near, near - system.target_upper), 0)
    allowed = np.where(system.target_lower == system.target_upper, POINT_TOLERANCE, SET_TOLERANCE)
    inside = np.r_[point[0], system.wrap(np, list(point[1:]))]
    levels = np.maximum(system.target_levels.on_host(inside[:, None])[:, 0], 0)
    slopes = [events.sensitivity(system.target_levels.on_host, inside, u) for u in (unit, width)]
    tolerance = SET_TOLERANCE if isinstance(model.problem.target, Ball) else POINT_TOLERANCE / 10
    arrives = np.all(outside <= allowed * unit) and np.all(levels <= tolerance * slopes[0])
    misses = np.r_[outside / width, levels / np.maximum(slopes[1], 1e-300)]
    return bool(arrives), float(misses.max())


@Kernel
def hold(
    system: System,
    dynamics: Function,
    begin: Array,
    length: Array,
    xs: Array,
    us: Array,
    stride: Array,
) -> tuple[Array, Array]:
    """Hold each row of `us` from each row of `xs`: states and rates, `(rows, n, SAMPLES + 1)`.

    Only every `stride`-th sample is filled in. A run that fails ends in NaN.
    """
    one = functools.partial(_hold, system, dynamics, begin, length, stride)
    if len(xs) == 1:  # batching an adaptive solver doubles its compilation
        return jax.tree.map(lambda result: result[None], one(xs[0], us[0]))
    return jax.vmap(one)(xs, us)


def _hold(
    system: System,
    dynamics: Function,
    begin: Array,
    length: Array,
    stride: Array,
    x: Array,
    u: Array,
) -> tuple[Array, Array]:
    """Step Diffrax's solver onto each sample. `diffeqsolve` would add a host callback."""
    diffrax = library("diffrax")
    width, solver = system.upper - system.lower, diffrax.Tsit5(scan_kind="lax")

    def rate(s: Array, y: Array) -> Array:
        # The state is clipped only by rounding error; a path that truly leaves is refused.
        inside = jnp.clip(jnp.stack(system.wrap(jnp, y), -1), system.lower, system.upper)
        return dynamics(begin + s * length, *inside.T, *u)

    term = diffrax.ODETerm(lambda s, moved, _: length * rate(s, x + width * moved) / width)
    no_history = (jnp.array(True), jnp.zeros_like(x))

    def attempt(carry: Any) -> Any:
        s, moved, step, sample, samples, count = carry
        end = jnp.minimum(s + step, sample / SAMPLES)
        new, error, *_ = solver.step(term, s, end, moved, None, no_history, False)
        ratio = jnp.max(abs(error) / (_ABSOLUTE + _RELATIVE * abs(new)))
        accepted, reached = ratio <= 1, (ratio <= 1) & (end == sample / SAMPLES)
        proposal = (end - s) * jnp.clip(jnp.nan_to_num(0.9 * ratio**-0.2), 0.2, 5)
        return (
            jnp.where(accepted, end, s),
            jnp.where(accepted, new, moved),
            jnp.where(reached, jnp.maximum(step, proposal), proposal),
            sample + reached * stride,
            samples.at[sample].set(jnp.where(reached, new, jnp.nan)),
            count + 1,
        )

    def unfinished(carry: Any) -> Array:
        s, _, step, sample, _, count = carry
        return (sample <= SAMPLES) & (count < _MOST_STEPS) & (s + step > s) & (step > 1e-20)

    blank = jnp.full((SAMPLES + 1, len(x)), jnp.nan).at[0].set(0)
    start = (jnp.zeros(()), jnp.zeros_like(x), jnp.ones(()), stride, blank, 0)
    states = x[:, None] + width[:, None] * jax.lax.while_loop(unfinished, attempt, start)[4].T
    return states, rate(np.linspace(0, 1, SAMPLES + 1), states)
