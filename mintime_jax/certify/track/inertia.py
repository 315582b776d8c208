"""What a joint loses on its speed limit, as it must gather speed and shed it again.

The rates of the speeds `v` solve `M(q) v' = b`. So for the joint's own row of that system

    p = M v   has the rate   b + (dM/dt) v,    and   |v_i| <= (|p| + sum |M_ij v_j|) / M_ii

Neither has the mass matrix in a denominator, where its enclosure would soon hold a pole. Both are
bounded on cones that the speed limits leave, from the start and back from the target.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...arithmetic import interval, taylor
from ...arithmetic.interval import Interval
from ...arithmetic.rounding import above, down, sum_below, total_below, up
from ...errors import UnsupportedError
from ...expression import matrices
from ...expression.calculus import derivative, is_expressed, variables
from ...expression.continuity import is_continuous
from ...expression.enclosure import Enclosure
from ...expression.node import Node, dot, ordered, total, variable
from ...model.domain import way_of
from ...model.links import whole_box
from ...model.model import Model
from ...runtime.clock import Clock
from ..memory import Memory, remembered
from ..models import Batched
from ..regularity import everywhere_until, require_premises

_STEPS = 64
_FIRST = 2.0**-7  # of the last step's end


class InertiaCertificate(NamedTuple):
    lower_bound: float
    state: int  # the joint's position
    sign: int

    def check(self, memory: Memory, certifier: str, clock: Clock) -> float | None:
        model = memory.model
        if not (0 <= self.state < model.size and abs(self.sign) == 1):
            return None
        is_true = self.lower_bound <= ramps_of(memory, self.state, self.sign).lower_bound
        require_premises(model, everywhere_until(model, min(self.lower_bound, model.horizon)))
        return self.lower_bound if is_true else None


class Balance(NamedTuple):
    """One row of the equations of motion."""

    speeds: list[int]  # the states whose rates are its unknowns, with the joint's own first
    masses: list[Node]
    force: Node


class Ramps(NamedTuple):
    speed: int  # the state
    times: Float[np.ndarray, " steps+1"]  # since the start, or until the arrival
    caps: Float[np.ndarray, "2 steps"]  # on its speed in each step, at either end of the path
    lower_bound: float


def balance_of(model: Model, state: int) -> Balance | None:
    """If the rate of that state is another, whose rate comes of a linear solve."""
    rates, own = model.formulas["dynamics"], model.formulas["dynamics"][state]
    if own not in model.state or not is_expressed(rates) or model.periods[state]:
        return None
    if (origin := matrices.origins.get(rates[own.data - 1])) is None:
        return None
    equations, row = origin
    places = {matrices.origins.get(rate): k for k, rate in enumerate(rates)}
    order = sorted(range(len(equations.right)), key=lambda j: j != row)
    if any((equations, j) not in places for j in order):
        return None
    speeds = [own.data - 1, *(places[equations, j] for j in order[1:])]
    masses, force = [equations.matrix[row][j] for j in order], equations.right[row]
    # The momentum must not jump, as it might at the seam of a periodic state.
    flat = {1 + i for i in range(model.size) if not model.periods[i]}
    is_smooth = variables(masses) | {1 + i for i in speeds} <= flat and is_continuous(masses)
    is_smooth &= all(node.op != "lookup" for node in ordered(masses))  # a slope has no Taylor model
    return Balance(speeds, masses, force) if is_smooth and 0 not in variables([force]) else None


@remembered
@np.errstate(all="ignore")
def ramps_of(memory: Memory, state: int, sign: int) -> Ramps:
    model, whole = memory.model, whole_box(memory.model)
    if (balance := balance_of(model, state)) is None:
        raise UnsupportedError("that state is no joint of a mechanism")
    first, last = way_of(model, state, sign)
    way, limit = float(sum_below(last, -first)), float(max(sign * whole[:, 1 + balance.speeds[0]]))
    if not (0 < way < math.inf and 0 < limit < math.inf):
        raise UnsupportedError("the joint has no speed limit, or need not move")
    # No path is so short that its two ramps overlap.
    times = np.r_[0, np.geomspace(_FIRST, 1, _STEPS) * float(down(way / limit / 2.001))]
    target = np.clip(
        [model.system.target_lower, model.system.target_upper], *whole[:, 1:][:, : model.size]
    )
    cones = [_cone(model, seed, turn, times) for seed, turn in ((model.starts, 1), (target, -1))]
    caps = np.fmin(_caps(model, balance, np.stack(cones, axis=2), times), limit)
    lags = down(sum_below(times[1:], -times[:-1]) * sum_below(limit, -caps)).clip(0)
    bound = down((way + total_below(lags.ravel())[-1]) / limit)
    return Ramps(balance.speeds[0], times, caps, float(bound))


def _cone(model: Model, seed: np.ndarray, sign: int, times: np.ndarray) -> np.ndarray:
    """Of shape `(2, 1+n+m, times)`. Each box holds `(t, x, u)` until its time."""
    whole, states = whole_box(model)[..., None], slice(1, 1 + model.size)
    rates = Enclosure(model.dynamics)(*whole)
    rates = Interval(np.minimum(rates.lower, 0), np.maximum(rates.upper, 0), rates.undefined)
    moves = interval.point(np, sign * times) * rates
    reached = Interval(seed[0, :, None], seed[1, :, None], np.False_) + moves
    boxes, is_known = np.repeat(whole, len(times), axis=2), model.periods[:, None] == 0
    ends = np.where(
        times == 0, seed[..., None], np.where(rates.undefined, whole[:, states], reached[:2])
    )
    boxes[:, states] = np.where(is_known, np.clip(ends, *whole[:, states]), whole[:, states])
    return boxes


def _caps(model: Model, balance: Balance, boxes: np.ndarray, times: np.ndarray) -> np.ndarray:
    """`boxes` has the shape `(2, 1+n+m, ends, times)`."""
    speeds, moving = [variable(1 + i) for i in balance.speeds], sorted(variables(balance.masses))
    turning = (dot(derivative(balance.masses, i), speeds) * model.dynamics[i - 1] for i in moving)
    coupling = [mass * speed for mass, speed in zip(balance.masses, speeds, strict=True)]
    outputs = [
        balance.force + total(turning),
        total(coupling),
        total(coupling[1:]),
        balance.masses[0],
    ]
    read = sorted(variables(outputs))
    inputs = taylor.variables(np, *boxes[:, read].reshape(2, len(read), -1))
    found = Batched(outputs, [*map(variable, read)], len(read))(inputs)
    ranges = taylor.unpack(found.swapaxes(0, 1), len(read)).range
    sizes = np.where(ranges.undefined, np.inf, ranges.magnitude(np)).reshape(-1, *boxes.shape[2:])
    force, momentum, others, _ = sizes
    mass = np.where(np.isfinite(sizes[3]), ranges.lower[3].reshape(force.shape), 0).clip(0)
    momenta = np.cumsum(np.diff(times) * force[:, 1:], axis=1) + momentum[:, :1] + others[:, 1:]
    return up(above(momenta, momenta) / mass[:, 1:])
