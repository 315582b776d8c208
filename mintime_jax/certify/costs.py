"""The least that a unit of time and an arrival can cost, and when a path can arrive at all."""

import contextlib

import numpy as np
from jaxtyping import Float

from ..arithmetic.rounding import sum_above, up
from ..errors import UnsupportedError
from ..expression.algebra.symbols import cells_of
from ..expression.calculus import variables
from ..expression.enclosure import Enclosure
from ..expression.node import Node
from ..model.convex import convex_form
from ..model.links import ends_of, whole_box
from ..model.model import Model
from ..model.shaving import cut_down
from .memory import Memory, remembered

_CELLS = 2**12


@remembered
def timed(memory: Memory) -> Memory:
    """That of the problem as it runs by the time."""
    return memory if memory.model.in_time is None else Memory(memory.model.in_time)


@remembered
def least_rate(memory: Memory) -> float:
    """Of the running cost, in any phase; 1 if there is none."""
    phases = timed(memory).model.phases
    rates = [
        least_of(cost, whole_box(own)) for own in phases for cost in own.formulas.get("cost", ())
    ]
    if not (least := min(rates, default=1.0)) > 0:
        raise UnsupportedError("`running_cost` could not be shown to stay above 0")
    return least


@remembered
def least_at_the_end(memory: Memory) -> float:
    """Of the terminal cost; 0 if there is none. It may be a little below that."""
    last = timed(memory).model.phases[-1]
    least = min((least_of(cost, arrivals(last)) for cost in last.terminal_cost), default=0.0)
    if not least > -np.inf:
        raise UnsupportedError("`terminal_cost` could not be shown to have a least value")
    return least


def latest(memory: Memory, cost: float) -> float:
    """The time by which every path has arrived that costs no more than this."""
    running = sum_above(cost, -least_at_the_end(memory))
    return min(float(up(running / least_rate(memory))), window(memory)[1])


@remembered
def window(memory: Memory) -> tuple[float, float]:
    """Of the times that the target allows."""
    model = timed(memory).model
    rows = [row for row in model.target_function if variables([row]) == {0}]
    first, last = cut_down(rows, np.array([[0], [model.horizon]]))[:, 0]
    return float(first), float(last)


def arrivals(model: Model, horizon: float = np.inf) -> Float[np.ndarray, "2 1+n"]:
    """A box that holds the `(t, x)` of every arrival up to that time."""
    box = np.c_[[0, min(model.horizon, horizon)], ends_of(model)]
    return cut_down([*model.target_function, *model.constraint], box)


def least_of(node: Node, box: np.ndarray) -> float:
    """Wherever it is a number. No path goes where its cost is not."""

    def by_intervals(own: Node) -> float:
        return float(Enclosure([own])(*cells_of(box, variables([own]), _CELLS)).lower.min())

    least = by_intervals(node)
    with contextlib.suppress(UnsupportedError):
        least = max(least, by_intervals(convex_form(node, box).rest))
    return least
