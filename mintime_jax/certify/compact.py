"""The same problem with finite sets, for the paths that cost no more than a given amount.

- A terminal cost becomes one more row of the target: `clock + terminal cost <= that amount`.
- The starts are cut down to those from which the target is within reach.
- Infinite controls become finite ones, by `finite_controls`.
"""

import copy
from collections.abc import Sequence

import numpy as np

from ..arithmetic.rounding import sum_above
from ..errors import UnsupportedError
from ..expression.calculus import is_expressed, require_expressed
from ..expression.node import variable
from ..model.build import build_model
from ..model.derived import Derived
from ..model.links import whole_starts, whole_states
from ..model.model import Model
from ..model.projection import Image
from ..model.sets import Ball, Box, assign
from ..model.shaving import cut_down
from .costs import arrivals, latest, least_at_the_end
from .finite_controls import with_finite_controls
from .memory import Memory
from .sweep import Sweep

_STEPS = 64
_BEYOND = 1.001  # of the horizon. Only a bound past that shows that no path arrives at all
_NO_STARTS = "the starts are unbounded, and the target gives them no bound; bound them"


def compactified(memory: Memory, until: float, scales: Sequence[float]) -> Image:
    model = memory.model
    if model.linked or not 0 < until < np.inf or len(scales) != model.system.controls.size:
        raise UnsupportedError("it cannot be made compact in this way")
    require_expressed([*model.dynamics, *model.terminal_cost])
    horizon = min(float(sum_above(until, -least_at_the_end(memory))), _BEYOND * model.horizon)
    if not horizon > 0:
        raise UnsupportedError("its terminal cost alone is higher")
    rows = [row for row in model.target_function if is_expressed([row])]
    rows += [variable(0) + cost - until for cost in model.terminal_cost]
    rows += [variable(0) - model.horizon] * (horizon > model.horizon)
    rows += model.target_levels * isinstance(model.target, Ball)
    states = whole_states(model)
    if model.in_time is not None:
        states[1, -1] = latest(memory, until)
    ends = cut_down(rows, arrivals(model, horizon).clip(*np.c_[[0, horizon], states]))[:, 1:]
    fields, controls = with_finite_controls(model, np.array(scales), states)
    problem = copy.copy(model.problem)
    assign(
        problem,
        start=model.system.start if model.has_one_start else Box(*whole_starts(model)),
        states=Box(*states),
        target=Derived(rows) if rows else problem.target if model.target else Box(*ends),
        ends=Box(*on_circles(model, ends)),
        horizon=horizon,
        terminal_cost=None,
        usual_controls=None,
        **fields,
    )
    if not model.has_one_start:
        assign(problem, start=Box(*_starts_in_reach(build_model(problem))))
    return Image(build_model(problem), [variable(0), *model.state, *controls])


def on_circles(model: Model, ends: np.ndarray) -> np.ndarray:
    """A periodic state keeps the target's own interval, which may lie across the seam."""
    given = model.system.target_lower, model.system.target_upper
    return np.where(model.periods > 0, given, ends)


def _starts_in_reach(model: Model) -> np.ndarray:
    whole, times = whole_states(model), np.linspace(0, model.horizon, _STEPS + 1)
    target = np.clip([model.system.target_lower, model.system.target_upper], *whole)
    with np.errstate(all="ignore"):
        sweep = Sweep(model, times, -1, np.where(model.periods > 0, whole, target), is_refined=True)
        first = sweep(np.tile(whole, (_STEPS, 1, 1)))[0]
    box = cut_down(model.constraint, np.c_[[0, 0], np.clip(first, *whole_starts(model))])[:, 1:]
    if not np.isfinite(box).all():
        raise UnsupportedError(_NO_STARTS)
    return box
