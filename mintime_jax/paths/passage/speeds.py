"""The units in which a map is about as easy to cross one way as the other."""

import numpy as np
from jaxtyping import Float

from ...model.model import Model

_PROBES = 256


def typical_speeds(model: Model, axes: tuple[int, int], horizon: float) -> Float[np.ndarray, " 2"]:
    """How fast the controls can move each of two states, near the start."""
    points = np.tile(np.r_[0, model.system.start][:, None], _PROBES)
    rng = np.random.default_rng(0)
    points[1:] += model.survey.size[:, None] * rng.uniform(-1, 1, (model.size, _PROBES))
    points[1:] = model.system.confined(np, points[1:])
    points[0] = rng.uniform(0, horizon, _PROBES)
    us = model.system.controls.random(rng, _PROBES)
    rates = model.system.dynamics.on_host(np.vstack([points, us]))
    rates = np.nan_to_num(rates[list(axes)], posinf=0, neginf=0)
    speeds = np.diff(np.quantile(rates, [0.05, 0.95], axis=1), axis=0)[0] / 2
    return np.where(speeds > 0, speeds, model.survey.size[list(axes)] / horizon)
