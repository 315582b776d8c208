"""Steps on which the dynamics may jump, or have no bounded Jacobian. They are made very short.

With `F` the rates on a box that no path leaves during the step, `x(end)` lies in `x(begin) + h F`.
If the step takes every path across one switch `sigma = 0`, and never back, there is more to say:

    x(end) in x(begin) + h (after + (before - after) share),   share = -sigma(begin) / (h sigma')

The share is clipped to [0, 1]. It is affine in the error, which gives the saltation matrix.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ...arithmetic import interval
from ...arithmetic.interval import Interval
from ...arithmetic.magnitude import Magnitude
from ...arithmetic.midrad import MidRad
from ...arithmetic.operations import TESTS
from ...arithmetic.rounding import down, up
from ...expression.calculus import derivative, substitute, variables
from ...expression.continuity import guards_a_pole
from ...expression.node import ZERO, Node, ordered, variable
from ...model.model import Model
from .expressions import Boxes, on_boxes, readings
from .steps import Steps
from .transfer import Transfer

_ROOM = 1.5  # times the move, in a guess at the box
_CLEAN = 32  # times the time that a path may be in doubt: a step that is worth dividing


class Rough(NamedTuple):
    transfer: Transfer  # about the chords. It holds if `|e| <= tube` at the beginning
    is_brief: Bool[np.ndarray, " steps"]  # it crosses a switch, and shorter steps would do worse


class Switches:
    def __init__(self, model: Model) -> None:
        self.model, self.system, self.nodes = model, model.system, ordered(model.dynamics)
        # The guard of a pole is no switch. Where it may act, the Jacobian has no bound.
        read = {arg for node in self.nodes if not guards_a_pole(node) for arg in node.args}
        read.update(model.dynamics)
        self.switches = [n for n in self.nodes if n.op in (*TESTS, "floor") and n in read]
        self.conditions = [node.args[0] for node in self.nodes if node.op == "select"]

    def first_in_doubt(self, boxes: Boxes) -> Int[np.ndarray, " boxes"]:
        """The first switch that may flip in each box, or -1. A branch not taken does not count."""
        first, nodes = np.full(boxes.shape[2], -1), [*self.switches, *self.conditions]
        if not self.switches:
            return first
        lower, upper, _ = on_boxes(self.system, nodes, boxes)
        row, outputs = {node: k for k, node in enumerate(nodes)}, set(self.model.dynamics)
        matters = {node: np.array(node in outputs) for node in self.nodes}
        for node in reversed(self.nodes):
            is_read = [np.True_] * len(node.args)
            if node.op == "select":
                is_read[1:] = ~(upper[row[node.args[0]]] < 0.5), ~(lower[row[node.args[0]]] > 0.5)
            for arg, where in zip(node.args, is_read, strict=True):
                matters[arg] = matters[arg] | (matters[node] & where)
        for k, node in reversed(list(enumerate(self.switches))):
            first[matters[node] & (lower[k] != upper[k])] = k
        return first

    def rough_transfer(self, steps: Steps, tube: Float[np.ndarray, " n"]) -> Rough:
        size, count = self.model.size, len(steps.lengths)
        boxes, moves = self._a_priori(steps, tube)
        matrix, looseness = np.tile(np.eye(size), (count, 1, 1)), np.zeros((count, size, size))
        swell = _apart(moves, steps.moves).T
        transfer = Transfer(matrix, looseness, swell.copy(), matrix.copy(), swell)
        is_brief, first = np.zeros(count, bool), self.first_in_doubt(boxes)
        for k in np.unique(first[first >= 0]):
            own = np.flatnonzero((first == k) & np.isfinite(swell).all(axis=1))
            if len(own) and self.switches[k].op != "isnan":
                crossing = _Crossing(self, self.switches[k], steps.pick(own), boxes[..., own], tube)
                chosen = own[crossing.is_clean]
                for field, found in zip(transfer, crossing.transfer(), strict=False):
                    field[chosen] = found[crossing.is_clean]
                is_brief[chosen] = crossing.is_brief[crossing.is_clean]
        return Rough(transfer, is_brief)

    def _a_priori(self, steps: Steps, tube: np.ndarray) -> tuple[Boxes, Interval]:
        """Boxes that hold each path during its step, and `h F`; which is infinite if none do."""
        reach = _ROOM * abs(steps.moves)
        for _ in range(3 + self.model.size):  # motion spreads by one link of a chain each time
            boxes = self.around(steps.begin, up(tube[:, None] + reach))
            boxes[1, 0] = steps.end[0]
            # As in the simulation, a state that strays out of its box is read at the face.
            read = boxes.copy()
            flat = 1 + np.flatnonzero(self.model.periods == 0)
            faces = self.system.lower[flat - 1, None], self.system.upper[flat - 1, None]
            read[:, flat] = np.clip(boxes[:, flat], *faces)
            moves = Interval.rounded(steps.lengths) * on_boxes(
                self.system, self.model.dynamics, read
            )
            if (is_kept := np.all(moves.magnitude(np) <= reach, axis=0)).all():
                break
            reach = np.maximum(reach, _ROOM * np.nan_to_num(moves.magnitude(np), posinf=0))
        ends = np.where(is_kept, moves[:2], np.array([-np.inf, np.inf])[:, None, None])
        return boxes, Interval(ends[0], ends[1], moves.undefined)

    def around(self, points: np.ndarray, radius: np.ndarray) -> Boxes:
        boxes, states = np.stack([points, points]), slice(1, 1 + self.model.size)
        x = points[states]
        boxes[:, states] = down(x - radius), up(x + radius)
        return boxes


class _Crossing:
    """Steps on which one switch may flip. Rates are in units of each step."""

    def __init__(
        self, switches: Switches, switch: Node, steps: Steps, boxes: Boxes, tube: np.ndarray
    ) -> None:
        model, system, sigma = switches.model, switches.system, switch.args[0]
        self.steps, self.tube, length = steps, tube[:, None], Interval.rounded(steps.lengths)
        values = on_boxes(system, [switch], boxes)
        level = values.upper[0] if switch.op == "floor" else np.zeros(len(steps.lengths))
        slopes = [derivative([sigma], j)[0] for j in range(1 + model.size)]
        in_time, self.gradient = (
            on_boxes(system, part, boxes) for part in (slopes[:1], slopes[1:])
        )

        def rate_of_sigma(moves: Interval) -> Interval:
            return length * in_time + _total(self.gradient * moves)

        anywhere = rate_of_sigma(length * on_boxes(system, model.dynamics, boxes))
        is_rising = anywhere.lower[0] > 0
        self.is_clean = is_rising | (anywhere.upper[0] < 0)
        self.is_clean &= values.upper[0] - values.lower[0] == 1
        if variables([sigma]) & {1 + i for i in system.periodic}:  # it may jump at the seam
            chosen = np.concatenate([reading.chosen for reading in readings(system, boxes)])
            self.is_clean &= np.bincount(chosen) == 1
        self.before, self.after = (
            length * _on_one_side(model, switch, level, is_above, boxes)
            for is_above in (~is_rising, is_rising)
        )
        approach = -rate_of_sigma(self.before)
        at_node = on_boxes(system, [sigma], np.stack([steps.begin] * 2))
        self.share = (at_node - interval.point(np, level)) / approach
        self.per_error = self.gradient / approach
        self.doubt = (Magnitude.of(self.per_error.magnitude(np)) * self.tube).sum(0).upper
        self.is_clean &= np.isfinite(self.share.magnitude(np)[0] + self.doubt)
        passing = self.gradient / rate_of_sigma(self.after)
        longest = np.maximum(self.doubt, (passing.magnitude(np) * self.tube).sum(axis=0))
        self.is_brief = _CLEAN * longest > 1

    def transfer(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The matrix, its looseness and the offset."""
        low, high = down(self.share.lower[0] - self.doubt), up(self.share.upper[0] + self.doubt)
        # The slope of the clipping: 1 if no path is clipped, 0 if all are, and else in between.
        is_free, is_clipped = (low > 0) & (high < 1), (high < 0) | (low > 1)
        slope = Interval(1.0 * is_free, 1.0 * ~is_clipped, np.False_)
        jump = self.before - self.after
        share = Interval(self.share.lower.clip(0, 1), self.share.upper.clip(0, 1), np.False_)
        offset = _apart(self.after + jump * share, self.steps.moves)
        rows = Interval(*(end[:, None] for end in jump))
        saltation = MidRad.between(*(rows * (self.per_error * slope))[:2])
        matrix = saltation.arranged(np.moveaxis, 2, 0) + np.eye(len(offset))
        return matrix.middle, matrix.radius, offset.T


def _on_one_side(
    model: Model, switch: Node, level: np.ndarray, is_above: np.ndarray, boxes: Boxes
) -> Interval:
    """The rates where the switch's argument is strictly above its level, or strictly below."""
    sigma, side = switch.args[0], variable(boxes.shape[1])
    if switch.op == "floor":
        forced, sides = {switch: side}, level - 1 + is_above
    else:  # a sign is two tests, of the argument and of its negative
        tests = [
            node for node in ordered(model.dynamics) if node.op in TESTS and node.op != "isnan"
        ]
        mirrored = {sigma: side, -sigma: 1.0 - side}
        forced = {
            node: ZERO if node.op == "zero" else mirrored[node.args[0]]
            for node in tests
            if node.args[0] in mirrored
        }
        sides = 1.0 * is_above
    boxes = np.concatenate([boxes, np.broadcast_to(sides, (2, 1, len(sides)))], axis=1)
    return on_boxes(model.system, substitute(model.dynamics, forced, keep_nan=True), boxes)


def _total(a: Interval) -> Interval:
    return functools.reduce(Interval.__add__, (Interval(*ends) for ends in zip(*a, strict=True)))


def _apart(a: Interval, rounded: np.ndarray) -> np.ndarray:
    return (a - Interval.rounded(rounded)).magnitude(np)
