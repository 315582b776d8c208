"""From a polished plan to a path that the replay accepts."""

import dataclasses

import numpy as np

from ...certify.path.replay import Replay, replay
from ...model.model import Model
from ...paths.mend import mended
from ...paths.rollout import Plan, Units
from ...runtime.clock import Clock
from .parametrisation import Program
from .refine import enough_substeps, learn, snapped
from .sqp import restore

_ROUNDS = 8
_EAGER_ROUNDS = 3  # in these, a nearly finished plan is worth correcting even past the time limit
_ROLLOUT_ACCURACY = 1e-6  # the replay's corrections take care of the rest
_EXACT = 1e-10  # a miss that no correction would improve
_SNAPPED = 1e-9  # a violation that shows that the controls can stay on their bounds
_HOPELESS = 1e-3


def replay_plan(model: Model, plan: Plan, start: np.ndarray | None = None) -> Replay:
    return mended(model, replay(model, np.r_[0, np.cumsum(plan.durations)], plan.controls, start))


def at_rest(model: Model, starts: np.ndarray) -> Replay | None:
    """The path that takes no time, if one of the rows `starts` is in the target already."""
    system, points = model.system, np.vstack([np.zeros(len(starts)), starts.T])
    near = np.transpose(system.near_target(np, list(starts.T)))
    is_there = np.all((system.target_lower <= near) & (near <= system.target_upper), axis=1)
    is_there[is_there] = np.all(model.target_values(points[:, is_there]) <= 0, axis=0)
    if not model.has_one_start:
        is_there[is_there] = model.is_free(points[:, is_there])
    for start in starts[is_there][:1]:
        path = replay(model, np.zeros(1), np.zeros((0, system.controls.size)), start)
        return path if path.ok else None
    return None


def settle(model: Model, units: Units, plan: Plan, clock: Clock) -> Replay | None:
    """Correct the plan by what the replay shows, until the replay accepts it."""
    corrections, accepted = enough_substeps(model, units, plan, _ROLLOUT_ACCURACY), None
    program = Program(model, units, plan, corrections, retime=True)
    plan, violation, _ = restore(program, clock, snap=True)
    for attempt in range(_ROUNDS):
        plan, is_eager = snapped(model, plan), attempt < _EAGER_ROUNDS
        checked = replay_plan(model, plan)
        if checked.ok:
            accepted = without_empty_segments(checked)
            if checked.trajectory.miss < _EXACT or not is_eager:
                break
        if not np.isfinite(checked.points).all() or (not is_eager and clock.expired()):
            break
        corrections = learn(model, units, plan, checked.points, checked.violation_time, corrections)
        program = Program(model, units, plan, corrections, retime=True)
        snap = is_eager and violation < _SNAPPED
        plan, violation, _ = restore(program, Clock.start(np.inf), snap=snap)
        if violation > _HOPELESS:
            break
    return accepted


def without_empty_segments(checked: Replay) -> Replay:
    path = checked.trajectory
    kept = np.diff(path.ts) > 0
    ts, xs = (array[np.r_[True, kept]] for array in (path.ts, path.xs))
    path = dataclasses.replace(path, ts=ts, xs=xs, us=path.us[kept])
    return checked._replace(trajectory=path, points=checked.points[:, kept])
