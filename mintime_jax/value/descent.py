"""The paper's law on a spline: the control after which it is least, a short step later."""

from typing import Any

import numpy as np
from jaxtyping import Float

from ..arithmetic.backend import Array
from ..model.system import System
from .spline import Spline


def value_at(xp: Any, system: System, spline: Spline, points: Float[Array, "1+n count"]) -> Array:
    """Beyond its box, the nearest point serves."""
    wrapped = xp.stack([points[0], *system.wrap(xp, list(points[1:]))])
    lower, upper = xp.asarray(spline.box, points.dtype)[..., None]
    return spline.at(xp, wrapped[np.array(spline.variables)].clip(lower, upper))


def descent_step(
    xp: Any,
    system: System,
    spline: Spline,
    options: Float[Array, "count m"],
    point: Array,
    length: Array,
) -> tuple[Array, Array]:
    """The best of the `options` from `(t, x)`, and where it leads by the midpoint rule."""

    def rates(points: Array) -> Array:
        own = system.dynamics.at(xp, points[0], *system.wrap(xp, list(points[1:])), *options.T)
        return xp.concatenate([xp.ones_like(own[:1]), own])

    here = point[:, None] + xp.zeros_like(options[:, 0])
    after = here + length * rates(here + length / 2 * rates(here))
    t, *xs = after[0], *system.wrap(xp, list(after[1:]))
    faces = xp.maximum(system.lower - xp.stack(xs).T, xp.stack(xs).T - system.upper).T
    levels = [own.at(xp, t, *xs) for own in (system.constraint, system.obstacle_levels)]
    levels += [system.mixed.at(xp, t, *xs, *options.T), faces]
    breach = xp.concatenate(levels).clip(0).sum(axis=0)
    # If all break a limit, the one that breaks it least.
    costs = xp.where(breach > breach.min(), np.inf, value_at(xp, system, spline, after))
    best = xp.argmin(xp.where(xp.isnan(costs), np.inf, costs))
    return options[best], after[:, best]
