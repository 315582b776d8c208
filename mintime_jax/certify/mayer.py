"""A problem with a fixed time, whose cost adds up in one more state and is then paid in time:

    minimal time of both phases <= last arrival + time to pay * (cost - least terminal cost)

The dynamics keep their structure, which they lose where a cost that may be near 0 is the clock.
"""

import copy

import numpy as np

from ..arithmetic.rounding import down, sum_above, sum_below, up
from ..errors import UnsupportedError
from ..expression.calculus import is_expressed, require_expressed, substitute
from ..expression.node import ONE, ZERO, Node, constant, total, variable
from ..model.build import build_model
from ..model.derived import Derived
from ..model.links import whole_states
from ..model.phase import Phase
from ..model.projection import Image
from ..model.sets import Box, assign
from .compact import on_circles
from .costs import arrivals, latest, least_at_the_end, timed, window
from .memory import Memory

_SHARE = 0.1  # of the time: what it takes to pay the most that a path may cost


def in_mayer_phases(memory: Memory, until: float) -> Image:
    """For the paths that cost no more. Its last two states are the time and the cost so far."""
    plain, (last, most, rate) = timed(memory).model, _terms(memory, until)
    size, running = plain.size, plain.formulas.get("cost", [ONE])
    require_expressed([*plain.dynamics, *running, *plain.terminal_cost])
    us = [variable(1 + size + i) for i in range(plain.system.controls.size + 2)]
    clock, spent = us[:2]
    moved = {variable(0): clock} | dict(zip(us, us[2:], strict=False))

    def renamed(rows: list[Node]) -> list[Node]:
        return substitute([row for row in rows if is_expressed([row])], moved, keep_nan=True)

    ends = np.c_[
        on_circles(plain, arrivals(plain)[:, 1:]), [min(window(memory)[0], last), last], [0, most]
    ]
    goals = renamed(plain.target_levels if plain.target is not None else [])
    goals += renamed(plain.target_function)
    limits = renamed([*(plain.mixed or plain.constraint), *plain.obstacle_levels])
    owed = total([spent, *renamed(plain.terminal_cost)]) - least_at_the_end(memory)
    moving = Phase(Box(*ends))
    assign(
        moving,
        until=Derived(goals) if goals else moving.until,
        dynamics=Derived(renamed([*plain.dynamics, ONE, *running])),
        constraint=Derived(limits, bool(plain.mixed)) if limits else None,
        jump=Derived([*plain.state, clock, owed]) if plain.terminal_cost else None,
    )
    problem, starts = copy.copy(plain.problem), np.pad(plain.starts, [(0, 0), (0, 2)])
    assign(
        problem,
        dynamics=Derived([*[ZERO] * (size + 1), constant(-rate)]),
        start=starts[0] if plain.has_one_start else Box(*starts),
        states=Box(*np.c_[whole_states(plain), [0, last], [0, most]]),
        target=Box(*np.c_[ends[:, :-1], [0, 0]]),
        ends=Box(*ends),
        via=(moving,),
        horizon=float(up((1 + _SHARE) * last)),
        obstacles=(),
        **dict.fromkeys(("constraint", "running_cost", "terminal_cost", "state_names")),
    )
    # Of the whole, which may run by its cost.
    time = variable(1 + size) if memory.model.in_time else variable(0)
    controls = us[memory.model.size - size :][: len(us) - 2]
    return Image(build_model(problem), [time, *plain.state, time, variable(0), *controls])


def cost_by_time(memory: Memory, until: float, time: float) -> float:
    """The least, beyond the least terminal cost, of a path that takes this long to pay."""
    last, _, rate = _terms(memory, until)
    return float(down(sum_below(time, -last) * rate).clip(0))


def _terms(memory: Memory, until: float) -> tuple[float, float, float]:
    """The last arrival, the most that is left to pay, and the rate at which it is paid."""
    last, most = latest(memory, until), float(sum_above(until, -least_at_the_end(memory)))
    if not (0 < last < np.inf and 0 < most < np.inf):
        raise UnsupportedError("its cost cannot be paid in time")
    return last, most, most / (_SHARE * last)
