"""What prices prove of the linear core of some stretches, for a box of their durations.

Put a price on the state at the end of each stretch. For given durations `T`, the costate that runs
back from those ends gives the most that any control can earn, and

    sum of T  >=  sum of T  +  (the least that the sets must earn)  -  (that most).

For a fixed control on unit time, the earnings are smooth in `T`. So on a box of durations the
right-hand side is at least its least value at the corners, less a term for the curvature.
"""

import hashlib
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from ...expression.calculus import is_expressed, variables
from ...model.affine import affine_form
from ...model.model import Model
from ...model.sets import Ball, counted_axes
from ...model.stretches import ends_of
from ..linear.margin import most_of
from ..memory import Memory, remembered
from ..regularity import everywhere_until, require_premises
from ..taylor import SLACK, times
from .core import core_of
from .exponentials import exponentials

Boxes = Int[np.ndarray, "2 boxes stretches"]  # durations, in steps
Prices = Float[np.ndarray, "boxes stretches+1 n"]  # the last are those of the cyclic states

DOUBLINGS = 12
STEPS = 2**DOUBLINGS  # to the horizon
MOST_JOINED = 8  # stretches, as a box has a corner for each choice of their durations
_CELLS = 48  # of each integral
_AT_ONCE = 2**21  # numbers
_ROUNDING = 1e-11  # of the absolute terms


def may_begin(stretch: Model) -> bool:
    """Whether it may have a core."""
    return is_expressed(stretch.dynamics) and not stretch.is_large


def may_go_on(stretch: Model) -> bool:
    """Whether its jump is affine."""
    jump = stretch.formulas.get("jump", stretch.state)
    is_steady = is_expressed(jump) and 0 not in variables(jump)
    return is_steady and affine_form(jump, stretch.size).is_constant


class Span:
    """Some consecutive stretches, from anywhere that the first may start."""

    def __init__(self, memory: Memory, first: int, count: int, horizon: float) -> None:
        model = memory.model
        self.stretches, self.step = model.stretches[first : first + count], horizon / STEPS
        self.horizon, size = horizon, model.size
        self._known: dict[bytes, float] = {}  # so that the gate repeats no work
        is_whole = count == len(model.stretches)
        self.is_cyclic = np.isin(np.arange(size), model.problem.cyclic) & is_whole
        first_one = self.stretches[0]
        self.starts = np.where(
            first_one.is_open & (abs(first_one.starts) >= 1e60),
            [[-np.inf], [np.inf]],
            first_one.starts,
        )
        # Its starts, and the norms that they keep, rest on the formulas of the stretches before.
        for k in range(first + count):
            _require_premises(memory, k, horizon)
        with np.errstate(all="ignore"):
            self.is_followed, self.rates, self.controls, self.jumps = core_of(memory, first, count)
            self.flows = [
                exponentials(r.matrix[:, :size], r.radius[:, :size], self.step, DOUBLINGS)
                for r in self.rates
            ]
            self.pulls = [
                r.matrix[:, size:].T @ flow.table
                for r, flow in zip(self.rates, self.flows, strict=True)
            ]

    def bounds(self, boxes: Boxes, prices: Prices) -> Float[np.ndarray, " boxes"]:
        """On the sum of the durations, of any path that has them in that box."""
        count = len(prices)
        questions = np.hstack([boxes.swapaxes(0, 1).reshape(count, -1), prices.reshape(count, -1)])
        keys = [hashlib.blake2b(row.tobytes(), digest_size=20).digest() for row in questions]
        if new := [k for k, key in enumerate(keys) if key not in self._known]:
            found = self._bounds(boxes[:, new], prices[new]).tolist()
            self._known.update(zip((keys[k] for k in new), found, strict=True))
        return np.array([self._known[key] for key in keys])

    def _bounds(self, boxes: Boxes, prices: Prices) -> Float[np.ndarray, " boxes"]:
        found, count = [], _AT_ONCE // (2 ** boxes.shape[2] * _CELLS * self.pulls[0][0].size) + 1
        prices = np.where(self.is_followed, prices, 0)
        for first in range(0, len(prices), count):
            own = boxes[:, first : first + count], prices[first : first + count]
            with np.errstate(all="ignore"):
                durations, margins = self.at_corners(*own)
                found.append((durations + margins).min(axis=1) - self.allowance(*own))
        plain = boxes[0].sum(axis=1) * self.step
        return np.fmax(np.nan_to_num(np.concatenate(found), nan=0, posinf=0), plain) * (1 - SLACK)

    def at_corners(self, boxes: Boxes, prices: Prices) -> tuple[np.ndarray, np.ndarray]:
        """The sums of the durations, and the margins: `(boxes, corners)`, but for rounding."""
        count, closing = len(prices), (prices[:, -1] * self.is_cyclic)[:, None]
        costates, durations = prices[:, -2, None] + closing, np.zeros((count, 1))
        margins = (
            sum(_least(own, prices[:, k]) for k, own in enumerate(self.stretches))
            + 0 * durations[:, 0]
        )
        margins = margins[:, None]
        for k in reversed(range(len(self.stretches))):
            ends, controls = boxes[:, :, k].T, self.controls[k]
            nodes = ends[..., None] * np.arange(_CELLS + 1) // _CELLS
            pulls = (
                (self.pulls[k][nodes].reshape(count, -1, costates.shape[2]) @ costates.mT)
                .reshape(*nodes.shape, -1, costates.shape[1])
                .mT
            )
            # It is convex in the costate, so a trapezium lies above it.
            heights = most_of(controls, pulls[..., :-1]) + pulls[..., -1]
            gains = np.einsum(
                "btj,btjc->btc",
                np.diff(nodes) * self.step / 2,
                heights[:, :, 1:] + heights[:, :, :-1],
            )
            margins = (margins[:, None] - gains).reshape(count, -1)
            durations = (durations[:, None] + self.step * ends[..., None]).reshape(count, -1)
            costates = (costates[:, None] @ self.flows[k].table[ends].mT).reshape(
                count, -1, costates.shape[2]
            )
            if k > 0:
                carried = costates @ self.jumps[k - 1].matrix
                margins, costates = (
                    margins - carried[..., -1],
                    carried[..., :-1] + prices[:, k - 1, None],
                )
        costates = costates - closing
        return durations, margins - _support(self.starts, costates)

    def allowance(self, boxes: Boxes, prices: Prices) -> Float[np.ndarray, " boxes"]:
        """For all that `at_corners` leaves out."""
        return np.sum(self.curvatures(boxes, prices), axis=1) + self._errors(boxes, prices)

    def curvatures(self, boxes: Boxes, prices: Prices) -> Float[np.ndarray, "boxes stretches"]:
        """By how much the earnings can bulge along each duration, between the corners."""
        found, state = [], abs(self.starts).max(axis=0)
        for k, costate in enumerate(self._costates(prices)[0]):
            (matrix, push), most = self._sizes(k), self.flows[k].most
            once, longest = costate @ matrix, boxes[1, :, k] * self.step
            twice = once @ matrix
            bend = (once + longest[:, None] / 3 * twice) @ most.T @ push + times(
                np, twice @ most.T, state
            ).sum(axis=1)
            found.append(bend * ((boxes[1, :, k] - boxes[0, :, k]) * self.step) ** 2 / 8)
            state = times(np, most.T, state + self.horizon * push).sum(axis=1)
            if k < len(self.jumps):
                state = times(np, _magnitude(self.jumps[k]), np.r_[state, 1]).sum(axis=1)
        return np.transpose(found) * (1 + _ROUNDING)

    def _errors(self, boxes: Boxes, prices: Prices) -> np.ndarray:
        """Of the trapeziums' chords, of the tables, and of the sums."""
        costates, errors, at_start = self._costates(prices)
        total = times(np, at_start, abs(self.starts).max(axis=0)).sum(axis=1)
        for k, (costate, error) in enumerate(zip(costates, errors, strict=True)):
            (matrix, push), flow, longest = (
                self._sizes(k),
                self.flows[k],
                boxes[1, :, k] * self.step,
            )
            cell, inputs = (longest / _CELLS + self.step)[:, None], self._inputs(k)
            along = (
                error + _ROUNDING * costate + cell**2 / 8 * costate @ matrix @ matrix
            ) @ flow.most.T + costate @ flow.error.T
            doubt = costate @ flow.most.T @ (self.rates[k].radius[:, len(matrix) :] @ inputs)
            total += longest * (along @ push + doubt) + _ROUNDING * times(
                np, prices[:, k], np.where(prices[:, k] > 0, *abs(ends_of(self.stretches[k])))
            ).sum(axis=1)
            if k > 0:
                jump, before = self.jumps[k - 1], costate @ flow.most.T
                total += (
                    error @ flow.most.T + costate @ flow.error.T + _ROUNDING * before
                ) @ _magnitude(jump)[:, -1] + before @ jump.radius[:, -1]
        return total * (1 + _ROUNDING)

    def _costates(self, prices: Prices) -> tuple[list[np.ndarray], list[np.ndarray], np.ndarray]:
        """Bounds on each stretch's last costate, on its error, and on the error at the start."""
        costate = abs(prices[:, -2]) + abs(prices[:, -1])
        costates, errors = [costate], [_ROUNDING * costate]
        for k in reversed(range(len(self.stretches))):
            flow = self.flows[k]
            error = (errors[0] + _ROUNDING * costates[0]) @ flow.most.T + costates[0] @ flow.error.T
            if k > 0:
                jump, before = self.jumps[k - 1], costates[0] @ flow.most.T
                costates.insert(0, before @ _magnitude(jump)[:, :-1] + abs(prices[:, k - 1]))
                errors.insert(
                    0,
                    error @ _magnitude(jump)[:, :-1]
                    + before @ jump.radius[:, :-1]
                    + _ROUNDING * costates[0],
                )
        return costates, errors, error

    def _inputs(self, k: int) -> np.ndarray:
        controls = self.controls[k]
        return np.r_[np.maximum(abs(controls.lower), abs(controls.upper)), 1]

    def _sizes(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        """Bounds on the entries of `A`, and on `B u + c`."""
        matrix, size = _magnitude(self.rates[k]), self.stretches[k].size
        return matrix[:, :size], matrix[:, size:] @ self._inputs(k)


def _magnitude(rows: Any) -> np.ndarray:
    return abs(rows.matrix) + rows.radius


def _support(box: np.ndarray, prices: np.ndarray) -> np.ndarray:
    return np.where(prices == 0, 0, prices * np.where(prices > 0, box[1], box[0])).sum(axis=-1)


def _least(stretch: Model, prices: np.ndarray) -> np.ndarray:
    """Of `prices . x`, where that stretch may end."""
    box, radius, axes = ends_of(stretch), 0.0, list[int]()
    if isinstance(ball := stretch.target, Ball):
        (axes, centre), radius = counted_axes(ball, stretch.size), ball.radius
        box[:, axes] = centre
    return -_support(box, -prices) - (1 + SLACK) * radius * np.linalg.norm(prices[:, axes], axis=1)


@remembered
def _require_premises(memory: Memory, k: int, horizon: float) -> None:
    stretch = memory.model.stretches[k]
    require_premises(stretch, everywhere_until(stretch, horizon))


@remembered
def span_of(memory: Memory, first: int, count: int, horizon: float) -> Span:
    return Span(memory, first, count, horizon)
