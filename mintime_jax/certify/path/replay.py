"""The check behind `upper_bound`: the user's own function, integrated tightly by Diffrax.

A path is accepted if its controls are admissible, it ends in the target, and it breaks no
constraint on the way; all to within tolerances that are relative to the path's own extent.
The search and the polish share neither this integrator nor this reading of the dynamics.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...expression.calculus import is_expressed
from ...expression.node import ordered
from ...model.model import Model
from ...model.scales import path_unit
from ...model.sets import Ball
from ...model.trajectory import Trajectory
from . import events
from .integrator import ACCURACY, EVENLY, SAMPLES, holder
from .narrow import narrow_features

PATH_TOLERANCE = 1e-7
POINT_TOLERANCE = 1e-6  # for a coordinate that the target fixes
SET_TOLERANCE = 1e-9
_FINE_ACCURACY = 1e-14  # within a narrow feature, a tiny error in the state is a large one in time
_TOO_COARSE = 1e4  # times the path's unit: a scale that would blunt the integrator's accuracy
_MOST_PASSES = 40  # each gets past at least one more narrow feature
_MOST_STOPS = 512  # added by one pass
_CHEAP_TO_ENCLOSE = 500  # operations


class Replay(NamedTuple):
    trajectory: Trajectory
    points: Float[np.ndarray, "1+n segments samples+1"]  # with periodic states unwrapped
    arrives: bool
    violation_time: float
    is_enclosed: bool = False  # or else it was checked by samples only

    @property
    def ok(self) -> bool:
        return self.arrives and self.violation_time == np.inf

    @property
    def time(self) -> float:
        return float(self.trajectory.ts[-1])

    def at_even_times(self, model: Model, count: int) -> np.ndarray:
        """Columns `(t, x, u)`, in the middles of `count` equal parts of the path."""
        ts, dense = self.trajectory.ts, self.points.reshape(1 + model.size, -1)
        times = (np.arange(count) + 0.5) * ts[-1] / count
        xs = model.system.wrap(np, [np.interp(times, dense[0], row) for row in dense[1:]])
        return np.vstack([times, *xs, self.trajectory.us[np.searchsorted(ts, times) - 1].T])


class _Samples(NamedTuple):
    even: Float[np.ndarray, "1+n segments samples+1"]
    columns: Float[np.ndarray, "1+n+m points"]  # at every sample, stops included
    arcs: Float[np.ndarray, "4 1+n arcs"]  # control points, from each sample to the next
    controls: Float[np.ndarray, "m arcs"]


def replay(
    model: Model,
    ts: np.ndarray,
    us: np.ndarray,
    start: np.ndarray | None = None,
    *,
    strictly: bool = False,
) -> Replay:
    """Hold `us[k]` from `ts[k]` to `ts[k + 1]`. `strictly`, all is a hundred times tighter.

    `start` counts only if the problem has a set of them.
    """
    system, share = model.system, 0.01 if strictly else 1.0
    start = system.start if start is None or model.has_one_start else start
    scale, stops = model.survey.size, np.zeros(0)
    arrives, miss, violation_time, is_enclosed = False, np.inf, 0.0, False
    is_admissible = ts[0] == 0 and np.all(np.diff(ts) >= 0) and system.controls.contains(us)
    is_admissible &= bool(np.all((model.starts[0] <= start) & (start <= model.starts[1])))
    for _ in range(_MOST_PASSES):
        accuracy = _FINE_ACCURACY if len(stops) or strictly else ACCURACY
        samples = _integrate(model, start, ts, us, scale, stops, accuracy)
        if not (is_admissible and np.isfinite(samples.columns).all()):
            break
        unit = path_unit(system, samples.columns)
        moves = np.ptp(samples.columns[1 : 1 + model.size], axis=1) > 0
        if np.any(moves & (scale > _TOO_COARSE * unit)):
            scale = np.minimum(scale, unit)
            continue
        is_there, miss = arrival(model, samples.columns[: 1 + model.size, -1], unit, share)
        # A path that misses is refused anyway, but the polish learns from where it truly goes.
        if is_there or len(stops) or len(ordered(model.dynamics)) <= _CHEAP_TO_ENCLOSE:
            more, is_enclosed = narrow_features(model, samples.arcs, samples.controls, unit)
            if len(more := np.setdiff1d(more, stops)):
                stops = np.union1d(stops, more[:_MOST_STOPS])
                continue
        arcs = events.Arcs(samples.arcs, np.zeros(samples.arcs.shape[2], int))
        violation_time = events.first_violations(model, arcs, 1, unit, share * PATH_TOLERANCE)[0]
        if model.mixed and len(us):
            held = samples.arcs, samples.controls
            mixed = events.first_mixed_violation(model, *held, unit, share * PATH_TOLERANCE)
            violation_time = min(violation_time, mixed)
        if len(us) == 0 and not model.has_one_start and not model.is_free(samples.columns).all():
            violation_time = 0.0
        arrives = is_there and ts[-1] <= model.horizon * (1 + SET_TOLERANCE)
        break
    xs = np.column_stack([start, samples.even[1:, :, -1]])
    trajectory = Trajectory(ts, np.stack(system.wrap(np, list(xs)), 1), us, miss, *model.names)
    is_enclosed = is_enclosed and is_expressed([*model.constraint, *model.mixed])
    return Replay(trajectory, samples.even, arrives, float(violation_time), is_enclosed)


def replay_again(model: Model, trajectory: Trajectory, *, strictly: bool = False) -> Replay:
    return replay(model, trajectory.ts, trajectory.us, trajectory.xs[0], strictly=strictly)


def _integrate(
    model: Model,
    start: np.ndarray,
    ts: np.ndarray,
    us: np.ndarray,
    scale: np.ndarray,
    stops: np.ndarray,
    accuracy: float,
) -> _Samples:
    """Sample each segment evenly, and at the times `stops`. What follows a failure is NaN."""
    system, advance = model.system, holder(model, ts[-1], 1)
    even = np.full((1 + model.size, len(us), SAMPLES + 1), np.nan)
    even[0] = np.linspace(ts[:-1], ts[1:], SAMPLES + 1, axis=1)
    x, controls = start, [us[:0].T]
    columns = [np.r_[0, x, us[0] if len(us) else system.candidates[0]][:, None]]
    arcs = [np.zeros((4, 1 + model.size, 0))]
    for k, u in enumerate(us):
        length, inside = ts[k + 1] - ts[k], stops[(ts[k] < stops) & (stops < ts[k + 1])]
        shares = np.union1d(EVENLY, (inside - ts[k]) / length)
        padded = np.pad(shares, (0, -(len(shares) - 1) % SAMPLES), "edge")
        parts = []
        for first in range(0, len(padded) - 1, SAMPLES):
            tolerances = np.maximum(scale, abs(x - start)), accuracy
            step = ts[k], length, padded[first : first + SAMPLES + 1], 1
            dense = advance(system, model.original, tolerances, step, x[None], u[None])
            parts.append(np.stack(dense)[:, 0, :, first > 0 :])
            x = parts[-1][0, :, -1]
        states, rates = np.concatenate(parts, axis=2)[..., : len(shares)]
        points = np.vstack([ts[k] + length * shares, states])
        points[0, -1], held = ts[k + 1], np.repeat(u[:, None], len(shares), axis=1)
        even[1:, k] = states[:, np.searchsorted(shares, EVENLY)]
        columns.append(np.vstack([points, held]))
        if not np.isfinite([states, rates]).all():
            columns.append(np.nan * columns[0])
            break
        arcs.append(events.hermite(points[:, :-1], points[:, 1:], rates[:, :-1], rates[:, 1:]))
        controls.append(held[:, 1:])
    return _Samples(even, np.hstack(columns), np.concatenate(arcs, axis=2), np.hstack(controls))


def arrival(model: Model, point: np.ndarray, unit: np.ndarray, share: float) -> tuple[bool, float]:
    """Whether `(t, x)` is in the target, and how many units it is off."""
    system = model.system
    near = np.array(system.near_target(np, list(point[1:])))
    outside = np.maximum(np.maximum(system.target_lower - near, near - system.target_upper), 0)
    allowed = np.where(system.target_lower == system.target_upper, POINT_TOLERANCE, SET_TOLERANCE)
    tolerance = SET_TOLERANCE if isinstance(model.target, Ball) else POINT_TOLERANCE / 10
    level, leeway = (
        part[:, 0]
        for part in events.leeway(model.target_values, point[:, None], share * tolerance * unit)
    )
    arrives = np.all(outside <= share * allowed * unit) and np.all(level <= leeway)
    off = np.where(level <= 0, 0, share * tolerance * level / np.maximum(leeway, 1e-200))
    return bool(arrives), float(np.r_[outside / unit, np.fmin(off, 1)].max())
