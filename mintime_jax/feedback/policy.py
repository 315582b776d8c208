"""The whole feedback: one law near the optimal path, another far from it, and a last check."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..arithmetic.backend import Array
from ..model.system import System
from ..runtime import flow
from ..value.function import ValueFunction
from . import law
from .field import Field, descend, is_barred
from .guard import Sight, safe
from .reference import Reference, position_of
from .timetable import Timetable, keep_to, off_schedule
from .tracker import Tables, Tuning, track

NEAR_LAWS = ("value", "path", "grid", "timetable")
_AT_THE_END = 0.25  # of the funnel's radius is left at the target


class Recipe(NamedTuple):
    """All that a file holds of a feedback. The rest follows from the problem and the path."""

    near: str  # one of `NEAR_LAWS`
    funnel: float = np.inf  # in units; further from the path, the grid or the map takes over
    reserve: float = 0.0  # of the controls; for a timetable, of the time
    stiffness: float = 1.0


class Parts(NamedTuple):
    """Those that a recipe does not need are `None`."""

    system: System
    lattice: np.ndarray
    sight: Sight | None  # of the last check, if there is any limit to check
    value: ValueFunction | None = None
    reference: Reference | None = None
    tables: Tables | None = None
    tuning: Tuning | None = None
    field: Field | None = None
    funnel: float = np.inf
    timetable: Timetable | None = None
    map: ValueFunction | None = None  # a proved spline, to descend where there is no grid


@flow.inlined
def control(parts: Parts, t: Array, x: Array) -> Array:
    """One for each column of `x`, at the times `t`."""
    system, reference = parts.system, parts.reference
    if parts.timetable is not None:
        u = keep_to(system, parts.timetable, t, x)
        if parts.map is not None and reference is not None:
            behind = off_schedule(system, parts.timetable, t, x)[1] / reference.unit[1:]
            u = _or_by_the_map(parts, t, x, jnp.linalg.norm(behind, axis=1) < parts.funnel, u)
        return safe(system, parts.lattice, parts.sight, t, x, u)
    if reference is None:
        assert parts.value is not None
        return law.feedback(system, parts.value, parts.lattice, t, x)
    positions = jax.vmap(position_of, (None, 1))(reference, jnp.vstack([t, x]))
    weights, u = jnp.asarray(reference.weights), reference.controls[positions.step].T
    if parts.value is not None:  # it is accurate only at about the path's own times
        u = law.steepest(system, parts.value, t, x).controls
        weights = weights.at[0].set(1.0)
    elif parts.tables is not None and parts.tuning is not None:
        u = track(system.controls, parts.tables, parts.tuning, positions, u)
    left = 1 - reference.nodes[positions.step, 0] / reference.unit[0]
    radius = parts.funnel * jnp.minimum(_AT_THE_END + 3 * left, 1)
    is_near = jnp.linalg.norm(positions.offset * weights, axis=1) < radius
    if parts.map is not None:
        u = _or_by_the_map(parts, t, x, is_near, u)
    if parts.field is not None:
        # Behind a wall, the path's nearness means nothing.
        is_near &= ~is_barred(system, parts.field, t, x, -(positions.offset * reference.unit).T[1:])
        near, field = u, parts.field
        u = flow.cond(
            is_near.all(),
            lambda: near,
            lambda: jnp.where(is_near, near, descend(system, field, t, x)),
        )
    return safe(system, parts.lattice, parts.sight, t, x, u)


def _or_by_the_map(parts: Parts, t: Array, x: Array, is_near: Array, u: Array) -> Array:
    assert parts.map is not None
    return jnp.where(is_near, u, law.steepest(parts.system, parts.map, t, x).controls)
