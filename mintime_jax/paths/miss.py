"""Why an attempt is not a path, in words."""

import numpy as np

from ..certify.path.arrival import opposite_rows
from ..model.inputs import show
from ..model.links import name_of
from ..model.model import Model, sample_domain
from ..model.sets import Ball
from ..simulation.simulate import NO_TIME, SimulatedPath
from ..simulation.whole import shortfall

_PROBES = 32


def distance(attempt: SimulatedPath) -> float:
    """To rank attempts that failed. One that breaks no constraint is the more telling."""
    miss = attempt.trajectory.miss
    return (miss if np.isfinite(miss) else 1e9) + 0.1 * (attempt.violation_time < np.inf)


def describe(model: Model, attempt: SimulatedPath) -> str:
    points = attempt.points.reshape(1 + model.size, -1)
    if not np.isfinite(points).all():
        time = points[0, np.isfinite(points).all(axis=0)].max(initial=0)
        return f"The best attempt could not be integrated past t={time:.6g}."
    if attempt.unproved == NO_TIME:
        return f"The best attempt took {attempt.time:.6g}, and {NO_TIME}."
    if model.linked:
        return f"The best attempt took {attempt.time:.6g}, and {_in_a_phase(model, attempt)}."
    return f"The best attempt took {attempt.time:.6g}, and {_faults(model, attempt)}."


def unkept_equality(model: Model, attempt: SimulatedPath | None) -> str:
    """If the constraint has two opposite rows; unless the attempt has kept them."""
    if attempt is not None and attempt.violation_time == np.inf:
        return ""
    for phase in (own for own in model.phases if own.mixed or own.constraint):
        survey = phase.survey
        probes = sample_domain(phase.system, survey.time, _PROBES, (survey.lower, survey.upper))
        values = (phase.mixed_values if phase.mixed else phase.constraint_values)(probes)
        for first, second in np.argwhere(opposite_rows(values))[:1]:
            return (
                f"constraint[{first}] and constraint[{second}] make an equality, which controls "
                "that are held on steps can seldom keep, so more time is no help. Solve it for a "
                "state or a control and take that out, or leave a little room between the two."
            )
    return ""


def _in_a_phase(model: Model, attempt: SimulatedPath) -> str:
    for k, (phase, part) in enumerate(zip(model.linked, attempt.parts, strict=False)):
        if not part.ok and part.points.size:
            return f"on its way to {name_of(k, len(model.linked))} it {_faults(phase, part)}"
    return shortfall(model, attempt)


def _faults(model: Model, attempt: SimulatedPath) -> str:
    points = attempt.points.reshape(1 + model.size, -1)
    faults = [_at_the_target(model, points[:, -1]) if not attempt.arrives else ""]
    if attempt.violation_time < np.inf:
        held = np.repeat(attempt.trajectory.us.T, attempt.points.shape[2], axis=1)
        faults.append(_on_the_way(model, np.vstack([points, held]), attempt.violation_time))
    return " and ".join(filter(None, faults))


def _name(model: Model, i: int) -> str:
    return model.names[0][i] if model.names[0] else f"x[{i}]"


def _at_the_target(model: Model, end: np.ndarray) -> str:
    system, levels = model.system, model.target_values(end[:, None])[:, 0]
    near = np.array(system.near_target(np, list(end[1:])))
    offsets = near - np.clip(near, system.target_lower, system.target_upper)
    if isinstance(model.target, Ball) and levels.max(initial=0) > 0:
        return f"ended {levels[0]:.3g} away from the target, at x={show(near)}"
    if levels.max(initial=0) > 0:
        return f"ended where target[{levels.argmax()}] is {levels.max():.3g}, not <= 0"
    if end[0] > model.horizon and np.all(abs(offsets) <= 1e-6 * model.survey.size):
        return f"arrived {end[0] - model.horizon:.3g} after the horizon"
    i = int(np.argmax(abs(offsets) / model.survey.size))
    return f"missed the target in {_name(model, i)} by {abs(offsets[i]):.3g}"


def _on_the_way(model: Model, points: np.ndarray, time: float) -> str:
    system = model.system
    xs = np.stack(system.wrap(np, list(points[1 : 1 + model.size])))
    outside = np.maximum(system.lower - xs.T, xs.T - system.upper).max(axis=0)
    values = model.mixed_values if model.mixed else model.constraint_values
    levels = np.nan_to_num(values(points), nan=np.inf).max(axis=1)
    if levels.max(initial=0) > 0:
        return f"broke constraint[{levels.argmax()}] by {levels.max():.3g}, from t={time:.6g}"
    if (depths := model.obstacle_depths(xs.T)) and max(depths.values()) > 0:
        i = max(depths, key=depths.__getitem__)
        return f"went {depths[i]:.3g} into obstacles[{i}], from t={time:.6g}"
    if outside.max() > 0:
        i = int(np.argmax(outside / model.survey.size))
        return f"left the state box in {_name(model, i)} by {outside[i]:.3g}, from t={time:.6g}"
    return f"crossed a thin obstacle or constraint at t={time:.6g}"


def rank(attempt: SimulatedPath) -> tuple[bool, float]:
    """The least is the truest."""
    return not attempt.ok, distance(attempt)
