"""If a faster route is what keeps the gap open, the spline knows of it."""

from collections.abc import Sequence

import numpy as np

from ...certify.splines.proof import Subsolution
from ...model.model import Model
from ...model.periodic import nearest_images
from ...paths.motion import Motion
from ...value.descent import descent_step, value_at

_STEPS, _MOST_STEPS = 96, 160  # in the time of the bound, and in all
_ARRIVED = 0.05  # of the bound
_APART = 0.15  # of the path's extent: a route that is always nearer to another is the same


def other_route(
    model: Model, layer: Subsolution, bound: float, known: Sequence[np.ndarray]
) -> Motion | None:
    """By descending it from the start. The `known` routes are rows `(t, x)`, the best first."""
    system = model.system
    options = system.controls.lattice(system.controls.continuous, 16)
    points, us = [np.r_[0, system.start]], []
    with np.errstate(all="ignore"):
        for _ in range(_MOST_STEPS):
            u, point = descent_step(np, system, layer.spline, options, points[-1], bound / _STEPS)
            if not np.isfinite(point).all():
                return None
            points.append(point)
            us.append(u)
    left = value_at(np, system, layer.spline, np.transpose(points))
    count = int(np.argmax(left <= max(left.min(), layer.excess)))
    if count == 0 or left[count] > _ARRIVED * bound:
        return None
    route, unit = (
        np.array(points[: count + 1]),
        np.maximum(np.ptp(known[0], axis=0)[1:], model.survey.size),
    )

    def distance(other: np.ndarray) -> float:
        """Both ways, so that a short cut counts."""
        offsets = nearest_images(
            np, route[:, None, 1:] - other[:: 1 + len(other) // 512, 1:], 0, model.periods
        )
        apart = abs(offsets / unit).max(axis=2)
        return max(apart.min(axis=0).max(), apart.min(axis=1).max())

    is_new = min(map(distance, known)) > _APART
    return Motion.through(route.T, route[:, 0], np.array(us[:count])) if is_new else None
