"""The solved path on the planner's mesh, which has a knot at each of its switches."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..arithmetic.backend import Array
from ..model.model import Model
from ..simulation.simulate import SimulatedPath

_EVEN = 32  # steps for the whole duration
_FEWEST = 12  # in a phase
_PER_SWING = 3.0  # further steps, each time that a control crosses its range
_MOST = 160  # in a phase
_SAME = 1e-4  # of a phase's duration: knots that are nearer are one
_ACCURACY = 1e-4  # of the path's extent, for the errors of all steps together
_MOST_SUBSTEPS = 64


class Leg(NamedTuple):
    """Of one phase."""

    ts: Float[np.ndarray, " steps+1"]
    xs: Float[np.ndarray, "steps+1 n"]  # with periodic states unwrapped
    us: Float[np.ndarray, "steps m"]


def leg_of(model: Model, path: SimulatedPath, whole_time: float) -> Leg:
    ts, us, controls = path.trajectory.ts, path.trajectory.us, model.system.controls
    duration, listed = ts[-1] - ts[0], list(controls.listed)
    swings = (abs(np.diff(us, axis=0)) / (2 * controls.half + 1e-300)).max(axis=1, initial=0)
    even = max(_EVEN * duration / whole_time, _FEWEST) * (ts - ts[0]) / duration
    # A measure that grows evenly between the path's knots, and jumps at each by its swing.
    jumps = np.repeat(_PER_SWING * np.cumsum(np.r_[0, swings.clip(max=1)]), 2)
    times = np.repeat(ts, 2)[1:-1]
    measure = np.repeat(even, 2)[1:-1] + jumps
    shares = np.linspace(0, measure[-1], 1 + min(round(measure[-1]), _MOST))
    switches = ts[1:-1][np.diff(us[:, listed], axis=0).any(axis=1)]
    knots = np.union1d(np.interp(shares, measure, times), switches)
    knots = knots[np.r_[True, np.diff(knots) > _SAME * duration]]
    knots[-1] = ts[-1]

    dense = path.points.reshape(1 + model.size, -1)
    xs = np.column_stack([np.interp(knots, dense[0], row) for row in dense[1:]])
    integrals = np.vstack([0 * us[0], np.cumsum(np.diff(ts)[:, None] * us, axis=0)])
    means = np.diff([np.interp(knots, ts, column) for column in integrals.T]) / np.diff(knots)
    means[listed] = us[np.searchsorted(ts, knots[:-1] + np.diff(knots) / 2) - 1].T[listed]
    return Leg(knots, xs, means.T)


def substeps_for(model: Model, leg: Leg, unit: np.ndarray) -> int | None:
    """Of Runge-Kutta's method, in each step of the mesh. `None` if the motion is too stiff."""

    def ends(count: int) -> np.ndarray:
        t, x, length = leg.ts[:-1], leg.xs[:-1].T, np.diff(leg.ts) / count

        def rates(t: np.ndarray, x: np.ndarray) -> np.ndarray:
            points = np.vstack([t, *model.system.wrap(np, list(x)), leg.us.T])
            return model.system.dynamics.on_host(points)

        for _ in range(count):
            t, x = t + length, runge_kutta(rates, t, x, length)
        return x

    with np.errstate(all="ignore"):
        for count in (2**k for k in range(_MOST_SUBSTEPS.bit_length())):
            if np.max(abs(ends(count) - ends(2 * count)).sum(axis=1) / unit) < _ACCURACY:
                return count
    return None


def runge_kutta(rates: Callable[[Array, Array], Array], t: Array, x: Array, length: Array) -> Array:
    first = rates(t, x)
    second = rates(t + length / 2, x + length / 2 * first)
    third = rates(t + length / 2, x + length / 2 * second)
    fourth = rates(t + length, x + length * third)
    return x + length / 6 * (first + 2 * second + 2 * third + fourth)
