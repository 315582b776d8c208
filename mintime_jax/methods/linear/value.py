"""A value function from a costate. It is accurate to first order near the path, and proves nothing.

V(t, x) = arrival - t - p(t) . (x - path(t)) / (the rate at which the margin falls with the time)
"""

import numpy as np

from ...certify.linear.margin import Costate
from ...model.model import Model
from ...value.affine import affine_basis
from ...value.function import ValueFunction
from .costate import values_at
from .program import Optimum

_PIECES = 64
_ROOM = 0.25  # of each state's unit, round the path


def value_of(
    model: Model, optimum: Optimum, costate: Costate, slope: float, unit: np.ndarray
) -> ValueFunction:
    """`slope` is that of the logarithm of the program's scale, in that of the time."""
    times, system = np.linspace(0, optimum.time, _PIECES + 1), model.system
    xs = np.transpose([np.interp(times, optimum.steps.knots, row) for row in optimum.states.T])
    room = _ROOM * np.maximum(unit, np.ptp(xs, axis=0)) + 1e-9 * abs(xs).max(axis=0)
    lower, upper = np.clip(
        [xs.min(axis=0) - room, xs.max(axis=0) + room], system.lower, system.upper
    )
    gradients = -values_at(costate.series, costate.knots, times) * optimum.time / slope
    at_middle = optimum.time - times + np.sum(gradients * ((lower + upper) / 2 - xs), axis=1)
    coefficients = np.column_stack([at_middle, gradients * (upper - lower) / 2])
    return ValueFunction(affine_basis(times, lower, upper), coefficients.ravel())
