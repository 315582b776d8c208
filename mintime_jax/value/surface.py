"""A time of arrival as a value function for users: `V(t, x) = bound - A(x)`, on splines."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from ..model.model import Model
from ..model.plane import Plane
from .axis import make_axis
from .basis import ProductBasis
from .function import ValueFunction

# At places of a plane: a height in units of time that rises toward the target, and its gradient.
Surface = Callable[
    [Float[np.ndarray, "count 2"]], tuple[Float[np.ndarray, " count"], Float[np.ndarray, "count 2"]]
]

_CELLS = 24  # on each axis


def value_on(
    model: Model, plane: Plane, surface: Surface, box: np.ndarray, bound: float, horizon: float
) -> ValueFunction:
    """Linear splines have their values as coefficients. The start is a knot, so it is exact."""
    ends = np.stack([np.r_[0, model.survey.lower], np.r_[horizon, model.survey.upper]], axis=1)
    axes = [make_axis("chebyshev", 1, pair) for pair in ends]
    for row, low, high in zip(plane.rows, *box, strict=True):
        start, knots = model.system.start[row - 1], np.linspace(low, high, _CELLS + 1)
        if low < start < high:
            knots[1 + abs(knots[1:-1] - start).argmin()] = start
        axes[row] = make_axis("spline", 1, knots)
    basis = ProductBasis(tuple(axes))
    places = [axes[row].breaks[basis.layout.indices[:, row]] for row in plane.rows]
    values = bound - surface(np.transpose(places))[0]
    return ValueFunction(basis, np.where(basis.degrees() == 0, values, 0))
