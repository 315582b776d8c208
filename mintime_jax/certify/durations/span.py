"""What multipliers prove of the linear core of some phases, for a box of their durations.

Put a multiplier on the state at the end of each phase. For given durations `T`, the costate that
runs back from those ends gives the most that any control can earn, and

    sum of T  >=  sum of T  +  (the least that the sets must earn)  -  (that most).

For a fixed control on unit time, the earnings are smooth in `T`. So on a box of durations the
right-hand side is at least its least value at the corners, less a term for the curvature.

A span may also have fixed `prices` `p` and `q` on its first and last state. It then bounds

    sum of T  +  p . first  -  q . last,    and these terms cancel from one span to the next.
"""

import hashlib

import numpy as np
from jaxtyping import Float, Int

from ...arithmetic.exponential import exponential
from ...arithmetic.magnitude import Magnitude
from ...arithmetic.midrad import MidRad
from ...arithmetic.rounding import above, down, up
from ...errors import UnsupportedError
from ...expression.calculus import is_expressed, variables
from ...model.affine import affine_form
from ...model.links import ends_of
from ...model.model import Model
from ...model.sets import Ball, counted_axes
from ..core import core_of
from ..linear.controls import most_of
from ..memory import Memory, remembered
from ..regularity import everywhere_until, require_premises

Boxes = Int[np.ndarray, "2 boxes phases"]  # durations, in steps
Multipliers = Float[np.ndarray, "boxes phases+1 n"]  # the last are those of the cyclic states

Prices = tuple[tuple[float, ...], ...]  # on the first and on the last state; or none

DOUBLINGS = 12
STEPS = 2**DOUBLINGS  # to the horizon
MOST_LINKED = 8  # phases, as a box has a corner for each choice of their durations
_CELLS = 48  # of each integral
_AT_ONCE = 2**21  # numbers


def may_begin(phase: Model) -> bool:
    """Whether it may have a core."""
    return is_expressed(phase.dynamics) and not phase.is_large


def may_go_on(phase: Model) -> bool:
    """Whether its jump is affine."""
    jump = phase.formulas.get("jump", phase.state)
    is_autonomous = is_expressed(jump) and 0 not in variables(jump)
    return is_autonomous and affine_form(jump, phase.size).is_constant


class Span:
    """Some consecutive phases, from anywhere that the first may start."""

    def __init__(
        self, memory: Memory, first: int, count: int, horizon: float, prices: Prices = ()
    ) -> None:
        model = memory.model
        self.phases, self.step = model.linked[first : first + count], horizon / STEPS
        self.horizon, size = horizon, model.size
        self._known: dict[bytes, float] = {}  # so that the gate repeats no work
        is_whole = count == len(model.linked)
        self.is_cyclic = np.isin(np.arange(size), model.problem.cyclic) & is_whole
        first_one = self.phases[0]
        self.starts = np.where(
            first_one.is_open & (abs(first_one.starts) >= 1e60),
            [[-np.inf], [np.inf]],
            first_one.starts,
        )
        # Its starts, and the norms that they keep, rest on the formulas of the phases before.
        for k in range(first + count):
            _require_premises(memory, k, horizon)
        with np.errstate(all="ignore"):
            self.is_followed, self.rates, _, self.controls, self.jumps, _ = core_of(
                memory, first, count
            )
        self.prices = np.array(prices or np.zeros((2, size)))
        if self.prices[:, ~self.is_followed].any():
            raise UnsupportedError("a state that the core leaves out has a price")
        self.flows: list[MidRad] = []  # `exp(A' s)` at each step
        self.most: list[Magnitude] = []  # of `exp(A s)`, at any time up to the horizon
        self.pulls: list[MidRad] = []  # of the costate on the controls, at each step
        for rates in (own.enclosure.mT for own in self.rates):
            step = exponential(rates[:size], self.step)
            self.flows.append(flow := step.powers(DOUBLINGS))
            self.most.append((flow.magnitude @ step.throughout.magnitude).max(0).T)
            self.pulls.append(rates[size:] @ flow)
        self.envelopes = [pulls.envelope for pulls in self.pulls]

    def bounds(self, boxes: Boxes, multipliers: Multipliers) -> Float[np.ndarray, " boxes"]:
        """On the sum of the durations, of any path that has them in that box."""
        count = len(multipliers)
        questions = np.hstack(
            [boxes.swapaxes(0, 1).reshape(count, -1), multipliers.reshape(count, -1)]
        )
        keys = [hashlib.blake2b(row.tobytes(), digest_size=20).digest() for row in questions]
        if new := [k for k, key in enumerate(keys) if key not in self._known]:
            found = self._bounds(boxes[:, new], multipliers[new]).tolist()
            self._known.update(zip((keys[k] for k in new), found, strict=True))
        return np.array([self._known[key] for key in keys])

    def _bounds(self, boxes: Boxes, multipliers: Multipliers) -> Float[np.ndarray, " boxes"]:
        found, count = (
            [],
            _AT_ONCE // (2 ** boxes.shape[2] * _CELLS * self.pulls[0].middle[0].size) + 1,
        )
        multipliers = np.where(self.is_followed, multipliers, 0)
        for first in range(0, len(multipliers), count):
            own = boxes[:, first : first + count], multipliers[first : first + count]
            with np.errstate(all="ignore"):
                durations, margins = self.at_corners(*own)
                found.append(down(down(durations + margins).min(axis=1) - self.allowance(*own)))
        plain = down(boxes[0].sum(axis=1) * self.step).clip(0)
        if self.prices.any():  # whatever the control, the ends lie in their sets
            at_first = MidRad.of(-self.prices[:1]).most_on(*self.starts)
            plain = down(plain - up(at_first + _most(self.phases[-1], self.prices[1:])))
        bounds = np.concatenate(found)
        return np.maximum(np.where(bounds < np.inf, bounds, -np.inf), plain)

    def at_corners(self, boxes: Boxes, multipliers: Multipliers) -> tuple[np.ndarray, np.ndarray]:
        """At most the sums of the durations, and the margins: `(boxes, corners)`."""
        (count, _, size), closing = (
            multipliers.shape,
            (multipliers[:, -1] * self.is_cyclic)[:, None],
        )
        costates, steps = (
            MidRad.of(multipliers[:, -2, None]) + closing + self.prices[1],
            np.zeros((count, 1), int),
        )
        losses = [_most(own, -multipliers[:, k]) for k, own in enumerate(self.phases)]
        margins = -MidRad.of(losses).sum(0)[:, None]
        for k in reversed(range(len(self.phases))):
            ends = boxes[:, :, k].T
            margins = (margins[:, None] - self._gains(k, ends, costates)).reshape(count, -1)
            steps = (steps[:, None] + ends[..., None]).reshape(count, -1)
            costates = (costates[:, None] @ self.flows[k][ends].mT).reshape(count, -1, size)
            if k > 0:
                carried = costates @ self.jumps[k - 1].enclosure
                margins -= carried[..., -1]
                costates = carried[..., :-1] + multipliers[:, k - 1, None]
        margins -= (costates - closing - self.prices[0]).most_on(*self.starts)
        return down(steps * self.step), margins.lower

    def _gains(self, k: int, ends: Int[np.ndarray, "boxes 2"], costates: MidRad) -> MidRad:
        """The most that a control earns. It is convex in the costate, so a trapezium lies above."""
        count, corners, size = costates.shape
        nodes = ends[..., None] * np.arange(_CELLS + 1) // _CELLS
        middle = self.pulls[k].middle[nodes].reshape(count, -1, size) @ costates.middle.mT
        radius = (costates @ self.envelopes[k].mT).radius
        pulls = MidRad(middle.reshape(*nodes.shape, -1, corners).mT, radius[:, None, None])
        heights = most_of(self.controls[k], pulls)
        widths = (np.diff(nodes, prepend=0) + np.diff(nodes, append=nodes[..., -1:]))[:, :, None]
        return MidRad.of(above(widths @ heights, widths @ abs(heights))[:, :, 0]) * (self.step / 2)

    def allowance(self, boxes: Boxes, multipliers: Multipliers) -> Float[np.ndarray, " boxes"]:
        """For what lies between the corners, and between a costate and its chords."""
        total = Magnitude.of(self.curvatures(boxes, multipliers)).sum(1)
        for k, costate in enumerate(self._costates(multipliers)):
            (matrix, push), longest = self._sizes(k), Magnitude.of(boxes[1, :, k]) * self.step
            cell = longest / _CELLS + self.step
            total += longest * cell * cell / 8 * (costate @ matrix @ matrix @ self.most[k] @ push)
        return total.upper

    def curvatures(
        self, boxes: Boxes, multipliers: Multipliers
    ) -> Float[np.ndarray, "boxes phases"]:
        """By how much the earnings can bulge along each duration, between the corners."""
        found, state = [], Magnitude.of(self.starts).max(0)
        for k, costate in enumerate(self._costates(multipliers)):
            (matrix, push), most = self._sizes(k), self.most[k]
            once, longest = costate @ matrix, Magnitude.of(boxes[1, :, k]) * self.step
            twice, width = once @ matrix, Magnitude.of(np.ptp(boxes[..., k], axis=0)) * self.step
            bend = (once + longest[:, None] / 3 * twice) @ most @ push + twice @ most @ state
            found.append((bend * width * width / 8).upper)
            state = most @ (state + self.horizon * push)
            if k < len(self.jumps):
                jump = self.jumps[k].enclosure.magnitude
                state = jump[:, :-1] @ state + jump[:, -1]
        return np.transpose(found)

    def _costates(self, multipliers: Multipliers) -> list[Magnitude]:
        """At the end of each phase."""
        costates = [Magnitude.of(multipliers[:, -2]) + multipliers[:, -1] + self.prices[1]]
        for k in reversed(range(1, len(self.phases))):
            jump = self.jumps[k - 1].enclosure.magnitude[:, :-1]
            costates.insert(0, costates[0] @ self.most[k] @ jump + multipliers[:, k - 1])
        return costates

    def _sizes(self, k: int) -> tuple[Magnitude, Magnitude]:
        """Of the entries of `A`, and of `B u + c`."""
        controls, size = self.controls[k], self.phases[k].size
        inputs = np.r_[np.maximum(abs(controls.lower), abs(controls.upper)), 1]
        matrix = self.rates[k].enclosure.magnitude
        return matrix[:, :size], matrix[:, size:] @ inputs


def _most(phase: Model, multipliers: np.ndarray) -> np.ndarray:
    """Of `multipliers . x`, where that phase may end."""
    box, radius, axes = ends_of(phase), 0.0, list[int]()
    if isinstance(ball := phase.target, Ball):
        (axes, centre), radius = counted_axes(ball, phase.size), ball.radius
        box[:, axes] = centre
    beyond = radius * Magnitude.of(multipliers[:, axes]).norm(1)
    return up(MidRad.of(multipliers).most_on(*box) + beyond.upper)


@remembered
def _require_premises(memory: Memory, k: int, horizon: float) -> None:
    phase = memory.model.linked[k]
    require_premises(phase, everywhere_until(phase, horizon))


@remembered
def span_of(memory: Memory, first: int, count: int, horizon: float, prices: Prices = ()) -> Span:
    return Span(memory, first, count, horizon, prices)
