"""Following a plan by the clock: `u = plan(t) + gains(t) (x - its state at t)`.

The plan holds each control for one update, and takes a little longer than the path. So it serves
where manoeuvres are shorter than an update, and its work is linear in the number of states.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..arithmetic.backend import Array
from ..model.periodic import nearest_images
from ..model.system import System

_EARLY = 1e-4  # of a step: rounding in the caller's time must not select the step before


class Timetable(NamedTuple):
    length: float  # of a step
    states: Float[np.ndarray, "steps samples n"]  # evenly over each step, with both its ends
    controls: Float[np.ndarray, "steps m"]
    gains: Float[np.ndarray, "steps m n"]


def off_schedule(system: System, table: Timetable, t: Array, x: Array) -> tuple[Array, Array]:
    """The step, and a row for each column of `x`. Past its end, the last state counts."""
    steps, samples, _ = table.states.shape
    step = jnp.clip(jnp.floor(t / table.length + _EARLY), 0, steps - 1).astype(int)
    place = jnp.clip(t / table.length - step, 0, 1) * (samples - 1)
    weights = jnp.maximum(1 - abs(place[:, None] - np.arange(samples)), 0)
    planned = jnp.einsum("ks,ksn->kn", weights, table.states[step])
    return step, nearest_images(jnp, x.T - planned, 0.0, system.periods)


def keep_to(system: System, table: Timetable, t: Array, x: Array) -> Array:
    """One control for each column of `x`."""
    step, offsets = off_schedule(system, table, t, x)
    u = table.controls[step] + jnp.einsum("kmn,kn->km", table.gains[step], offsets)
    listed, points = np.array(system.controls.listed, int), system.controls.points
    nearest = jnp.sum((u[:, None, listed] - points) ** 2, axis=2).argmin(axis=1)
    return u.at[:, listed].set(points[nearest]).T
