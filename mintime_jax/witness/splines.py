"""The stand-in that is a spline: along no path may it fall faster than its proved pace."""

import dataclasses

import numpy as np

from ..certify.splines.proof import Subsolution
from ..model.model import Model
from ..value.descent import value_at
from .paths import Path
from .stand_in import StandIn


@dataclasses.dataclass(frozen=True)
class TheSpline(StandIn):
    name = "a spline's pace"
    model: Model
    layer: Subsolution
    domain: np.ndarray  # of `(t, x, u)`

    def holds(self, path: Path) -> bool:
        spline, points = self.layer.spline, path.wrapped(self.model)[: 1 + self.model.size]
        box = self.domain[:, : len(points)].copy()
        box[:, spline.variables] = spline.box.clip(*box[:, spline.variables])
        is_inside = np.logical_and.accumulate(np.all(points.T.clip(*box) == points.T, axis=1))
        points = points[:, is_inside]
        moved = points[:, None] + np.diag(np.r_[path.lag, path.error])[..., None]
        values = value_at(np, self.model.system, spline, points)
        nearby = value_at(np, self.model.system, spline, moved.reshape(len(points), -1))
        slack = (
            abs(nearby.reshape(len(points), -1) - values).sum(axis=0) + self.layer.pace * path.lag
        )
        ahead = values + self.layer.pace * (1 + 1e-9) * points[0]
        return bool(
            np.all(
                np.maximum.accumulate(ahead - 2 * slack) <= ahead + 2 * slack + 1e-9 * abs(values)
            )
        )
