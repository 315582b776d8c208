"""The paths of a batch, from the planner of one row that is solved."""

from collections.abc import Sequence

import numpy as np

from ..errors import InputError
from ..model.model import Model
from ..model.trajectory import Trajectory
from ..planner.batch import paths_for
from ..result.solution import Solution
from .given import Planned


def planned(solved: Solution, models: Sequence[Model]) -> list[Planned | None]:
    try:
        planner = solved.planner()
    except InputError:
        return [None] * len(models)
    stated = [model.in_time or model for model in models]
    rows = [
        (own.system.start if own.has_one_start else None, own.problem.parameters) for own in stated
    ]
    return [
        None if path is None else Planned(_as_solved(model, path))
        for model, path in zip(models, paths_for(planner, rows), strict=True)
    ]


def _as_solved(model: Model, path: Trajectory) -> Trajectory:
    ts, xs, us = path.ts, path.xs, path.us
    if model.in_time is not None:  # the cost is the clock, and the time the last state
        middles = np.c_[(ts[:-1] + ts[1:]) / 2, (xs[:-1] + xs[1:]) / 2, us].T
        rates = model.in_time.phases[0].functions["cost"].on_host(middles)[0]
        ts, xs = np.r_[0, np.cumsum(rates * np.diff(ts))], np.c_[xs, ts]
    xs = np.vstack([np.clip(xs[0], *model.starts), xs[1:]])
    return Trajectory(ts, xs, us, via_times=ts[np.searchsorted(path.ts, path.via_times)])
