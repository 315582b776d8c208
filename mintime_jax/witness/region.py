"""A region's bound, held against its sampled paths."""

from collections.abc import Sequence

import numpy as np

from ..certify.splines.proof import Subsolution
from ..model.model import Model
from ..model.trajectory import Trajectory

_NEARBY = 1e-3  # of its cost: a path arrives only to within its tolerance


def bounds_along(model: Model, first: Subsolution, path: Trajectory) -> np.ndarray:
    """At its start, and without phases at its other knots."""
    points = np.c_[path.ts, path.xs][: 1 if model.linked else None].T
    return first.least_on(model.phases[0], np.stack([points, points]))


def is_contradicted(
    model: Model, first: Subsolution, paths: Sequence[Trajectory], horizon: float
) -> bool:
    for path in (own for own in paths if own.ts[-1] <= horizon):
        bounds, cost = bounds_along(model, first, path), cost_of(model, path)
        if np.any(bounds > (1 + _NEARBY) * cost - path.ts[: len(bounds)]):
            return True
    return False


def cost_of(model: Model, path: Trajectory) -> float:
    return float(path.ts[-1] + model.terminal_values(np.r_[path.ts[-1], path.xs[-1]][:, None])[0])
