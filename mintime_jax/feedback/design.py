"""Choosing a feedback: the candidates run in closed loop, and the best is kept."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .. import limits
from ..runtime.clock import Clock
from .builder import Builder
from .closed_loop import run_closed_loop
from .guard import STEPS
from .policy import Recipe

_SPREAD = 0.02  # of the path's extent, in each state of a start
_PATIENCE = 1.5  # times the path's time
_GAINS = np.array([0.95, 1.0, 1.05])  # of the plant, on its continuous controls
_STARTS = 10  # for each gain
_FUNNEL = 0.25  # units
# Each is a reserve and a stiffness. The first serves most problems.
_TUNINGS = [(0.08, 0.3), (0.04, 0.3), (0.16, 0.3), (0.16, 2.0), (0.3, 8.0)]
_SPARE_TIMES = (0.02, 0.05, 0.1, 0.2, 0.4)  # of a timetable, relative to the path's time
_UNRIVALLED = (
    0.03  # of the score: a timetable must gain this much, as it serves only near its start
)
_MOST_TRACKED = 24  # states; the tracker solves for a multiplier on each
_GOOD_ENOUGH = 0.02  # a delay, relative to the path's time
_WORTH = 2.0  # the delay that would cost as much as all the arrivals


class Verdict(NamedTuple):
    recipe: Recipe
    time: float | None  # of the run from the exact start
    share: float | None = None  # of perturbed runs that arrive, if there were any


def design(builder: Builder) -> Verdict:
    best, best_score = Recipe("value"), -np.inf
    if not builder.has_path:
        if builder.path is not None:
            return Verdict(best, 0.0)
        has_value = builder.value.coefficients.any()
        return _trial(builder, best, seed=0, in_time=True) if has_value else Verdict(best, None)
    for recipe in _candidates(builder):
        if recipe.near == "timetable" and best_score > 1 - _UNRIVALLED - recipe.reserve / _WORTH:
            break
        _, time, share = _trial(builder, recipe, seed=0)
        assert time is not None and share is not None
        delay = min(time / builder.reference.unit[0] - 1, 1.0)
        if (score := share - max(delay, 0) / _WORTH) > best_score:
            best, best_score = recipe, score
        if share == 1 and delay < _GOOD_ENOUGH:
            break
    # The runs that chose it would flatter it.
    return _trial(builder, best, seed=1, in_time=True)


def _candidates(builder: Builder) -> Iterator[Recipe]:
    if builder.model.size <= _MOST_TRACKED:
        yield from _by_the_state(builder)
    spare_times = _SPARE_TIMES[1::2] if builder.model.size > limits.STATES else _SPARE_TIMES
    funnel = _FUNNEL if builder.is_value_a_map else np.inf
    yield from (Recipe("timetable", funnel, reserve) for reserve in spare_times)


def _by_the_state(builder: Builder) -> Iterator[Recipe]:
    has_grid = builder.has_grid
    funnel = _FUNNEL if has_grid or builder.is_value_a_map else np.inf
    if builder.is_value_close:
        yield Recipe("value", funnel)
    for tuning in _TUNINGS:
        yield Recipe("path", funnel, *tuning)
    if has_grid:
        yield Recipe("grid", 0.0)


def _trial(builder: Builder, recipe: Recipe, seed: int, *, in_time: bool = False) -> Verdict:
    """One run from the exact start, and others from nearby ones with weak or strong controls."""
    model, law = builder.model, builder.law(recipe)
    starts, gains = builder.nearby_starts(1, 0.0, seed), np.ones((1, model.system.controls.size))
    if builder.has_path:
        starts = np.vstack([starts, builder.nearby_starts(len(_GAINS) * _STARTS, _SPREAD, seed)])
        gains = np.repeat(gains, len(starts), axis=0)
        gains[1:, model.system.controls.continuous] = np.repeat(_GAINS, _STARTS)[:, None]
    end = _PATIENCE * (builder.reference.unit[0] if builder.has_path else builder.horizon)
    ts = np.arange(np.ceil(STEPS * end / builder.horizon) + 1) * builder.horizon / STEPS
    run = run_closed_loop(
        model, lambda t, xs: gains * law(t, xs), starts, ts, builder.unit, Clock.endless()
    )
    time = float(run.arrival_times[0])
    if in_time and model.in_time is not None and time < np.inf:  # that was a cost
        time = float(np.interp(time, run.ts, np.nan_to_num(run.xs[0, :, -1])))
    share = float(np.mean(run.arrival_times[1:] <= end)) if builder.has_path else None
    return Verdict(recipe, time, share)
