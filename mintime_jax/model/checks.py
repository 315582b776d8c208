"""Input checks that need the user's functions to be evaluated."""

import numpy as np

from ..errors import InputError
from .diagnosis import check_tables, where
from .inputs import show
from .links import ends_of
from .model import Model, sample_domain
from .sets import Ball, Box, bounds, counted_axes
from .starts import are_all_barred

_LATE = 16  # of the survey's times


def check_problem(model: Model) -> None:
    check_start(model)
    check_target(model)
    _check_names(model)
    # Without a horizon only time 0 is known to matter; the solver checks again with its own.
    check_domain(model, model.problem.horizon or 0.0)


def check_start(model: Model) -> None:
    problem, start = model.problem, model.system.start
    if isinstance(given := problem.start, Box):
        if np.any((given.upper < problem.states.lower) | (given.lower > problem.states.upper)):
            raise InputError(f"start={given!r} lies outside states={problem.states!r}. Move it.")
        if any(
            model.starts[0, i] != given.lower[i] or model.starts[1, i] != given.upper[i]
            for i in problem.periodic
            if np.isfinite([given.lower[i], given.upper[i]]).all()
        ):
            raise InputError(
                f"start={given!r} leaves the range of a periodic state. "
                "Shift that state's interval in `states`, so that it holds all the starts."
            )
        if not model.has_one_start and are_all_barred(model):
            raise InputError(
                f"start={given!r} lies wholly inside the obstacles, or breaks the constraint "
                "everywhere. Move it, or widen it."
            )
        if not model.has_one_start:
            return
    if np.any((start < problem.states.lower) | (start > problem.states.upper)):
        raise InputError(
            f"start={show(start)} lies outside states={problem.states!r}. "
            "Move the start, or widen the box."
        )
    # A start on a boundary may be off it by rounding, so compare with a nudge of that size.
    nudge = 1e-12 * abs(start).max()
    for i, depth in model.obstacle_depths(start[None]).items():
        if depth > model.size * nudge:
            raise InputError(
                f"start={show(start)} lies inside obstacles[{i}]={problem.obstacles[i]!r}. "
                "Move the start, or shrink the obstacle."
            )
    nudges = nudge * np.vstack([np.zeros(model.size), np.eye(model.size)])
    levels = model.constraint_values(np.vstack([np.zeros(len(nudges)), (start + nudges).T]))
    slack = np.nansum(abs(levels - levels[:, :1]), axis=1)
    for i in np.flatnonzero(~(levels[:, 0] <= slack)).tolist():
        raise InputError(
            f"start={show(start)} breaks the constraint: constraint(0, start) is "
            f"{levels[i, 0]:g}, and must be <= 0. Move the start, or check the sign."
        )


def check_target(model: Model) -> None:
    target, states = model.target, model.states
    if target is None:
        return
    lower, upper = bounds(target, model.size)
    apart = np.maximum(np.maximum(lower - states.upper, states.lower - upper), 0)
    outside = np.any(apart[model.periods == 0] > 0)
    if isinstance(target, Ball):
        axes, center = counted_axes(target, model.size)
        offset = center - np.clip(center, states.lower[axes], states.upper[axes])
        outside |= np.linalg.norm(offset[model.periods[axes] == 0]) > target.radius
    if outside:
        raise InputError(
            f"target={target!r} lies outside states={states!r}. Move the target, or widen the box."
        )


def _check_names(model: Model) -> None:
    for name, size in (("state_names", model.size), ("control_names", model.system.controls.size)):
        names = getattr(model.problem, name)
        if names is not None and len(names) != size:
            raise InputError(f"{name}={names} has {len(names)} entries. Give exactly {size}.")


def check_cost(model: Model) -> None:
    """The rate of time, which is the model's last state, is one over the cost."""
    points = sample_domain(model.system, 0.0, 1024, (model.survey.lower, model.survey.upper))
    points[1 : 1 + model.size, :8] = model.system.start[:, None]
    points = points[:, model.is_free(points)]
    rates = model.original.on_host(points)[-1]
    for column in np.flatnonzero(~((rates >= 0) & (rates < np.inf)))[:1]:
        time, x, u = (
            points[model.size, column],
            points[1 : model.size, column],
            points[1 + model.size :, column],
        )
        raise InputError(
            f"running_cost is not positive at t={time:.10g}, x={show(x)}, u={show(u)}. "
            "Add a constant to it, which is a price on time."
        )


def check_terminal_cost(model: Model) -> None:
    if not model.terminal_cost:
        return
    survey, system = model.survey, model.system
    ends = np.clip([survey.lower, survey.upper], *ends_of(model))
    latest = min(model.horizon, _LATE * survey.time)
    points = sample_domain(system, latest, 1024, (ends[0], ends[1]))[: 1 + model.size]
    points = points[:, np.all(model.target_values(points) <= 0, axis=0) & model.is_free(points)]
    costs = model.terminal_values(points)
    for column in np.flatnonzero(~(costs >= 0))[:1]:
        raise InputError(
            f"terminal_cost is {costs[column]:g} at {where(model, points[:, column])}, and must be "
            ">= 0 on the target. Add a constant to it."
        )


def check_domain(model: Model, horizon: float) -> None:
    """Sample the domain up to `horizon` for values that no solver could use."""
    whole = sample_domain(model.system, horizon, 1024)
    check_tables(model, model.constraint + model.target_function, whole)
    if np.any(is_free := model.is_free(whole)):
        check_tables(model, model.dynamics, whole[:, is_free])
    # In the far corners of a generous box any function may overflow, and no path goes there.
    points = sample_domain(model.system, horizon, 1024, model.surroundings)
    points[: 1 + model.size, :8] = np.r_[0, model.system.start][:, None]
    z = points[: 1 + model.size]
    levels = model.path_levels(z)
    for name, values in (("constraint", levels), ("target", model.system.target_levels.on_host(z))):
        _require_numbers(model, name, values, np.isnan(values), z)
    points = points[:, model.is_free(points)]
    if points.size:
        rates = model.original.on_host(points)
        _require_numbers(model, "dynamics", rates, np.isnan(rates), points)
        _check_periodic(model, points, rates)


def _require_numbers(
    model: Model, name: str, values: np.ndarray, bad: np.ndarray, points: np.ndarray
) -> None:
    for column in np.flatnonzero(bad.any(axis=0))[:1]:
        raise InputError(
            f"{name} returned NaN at {where(model, points[:, column])}: "
            f"{show(values[:, column])}. It must be defined on the whole state box: shrink "
            "`states`, or guard the operation with jnp.where or jnp.maximum."
        )


def _check_periodic(model: Model, points: np.ndarray, rates: np.ndarray) -> None:
    size = np.max(abs(rates), axis=1, keepdims=True, where=np.isfinite(rates), initial=0)
    for i in model.system.periodic:
        ends = [points.copy(), points.copy()]
        ends[0][1 + i], ends[1][1 + i] = model.system.lower[i], model.system.upper[i]
        low, high = (model.original.on_host(end) for end in ends)
        with np.errstate(invalid="ignore"):
            mismatch = np.any(abs(low - high) > 1e-5 * size, axis=0)
        for column in np.flatnonzero(mismatch)[:1]:
            raise InputError(
                f"periodic={model.system.periodic}, but the dynamics are not periodic in state "
                f"{i}: they are {show(low[:, column])} at {where(model, ends[0][:, column])} and "
                f"{show(high[:, column])} at the other end of its interval. Make the interval "
                "one whole period, or take the state out of `periodic`."
            )
