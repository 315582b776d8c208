"""Boxes that hold every path still in question, and what interval arithmetic adds to them.

A path is followed as `(t, x)` with its periodic states unwrapped, and frozen from its arrival on.
In a slab of length `h`, with rates between `a` and `b`, and `s` from 0 to 1:

    x(s) <= min(x(0) + b h s,  x(1) - a h (1 - s))
    x(s) <= (1 - s) x(0) + s x(1) - min(x'') h**2 s (1 - s) / 2

The second serves the states whose rate is linear in the others, such as positions.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...arithmetic import circle
from ...arithmetic.midrad import MidRad
from ...arithmetic.rounding import above, up
from ...expression.algebra.simplified import Simplified
from ...expression.enclosure import Enclosure
from ...model.decomposition import Structure
from ...model.domain import Boxes
from ...model.model import Model
from ...value.relaxation import Ranges

_LEAST = 1e-135  # of a move: with less, a product of two might underflow
_SWEEPS = 12
_WORTH_A_SWEEP = 0.9  # some box must have shrunk to this share of its width
_UP = np.array([-1.0, 1.0])[:, None, None]  # times a pair of corners, both are upper bounds


class Corridor(NamedTuple):
    times: Float[np.ndarray, " slabs+1"]
    knots: Ranges  # at those times
    slabs: Ranges  # between them

    @property
    def is_empty(self) -> bool:
        return bool(np.any(self.knots[0] > self.knots[1]) or np.any(self.slabs[0] > self.slabs[1]))

    @property
    def earliest(self) -> float:
        """No path in it arrives sooner. If there is none, that is its last time."""
        return float(self.times[-1] if self.is_empty else self.knots[0, -1, 0])

    @property
    def may_flow(self) -> np.ndarray:
        return self.times[:-1] < self.knots[1, -1, 0]

    @property
    def may_wait(self) -> np.ndarray:
        return self.times[1:] > self.knots[0, -1, 0]

    @property
    def flowing(self) -> Ranges:
        """The slabs for a path that has not arrived, whose clock is therefore right."""
        slabs = self.slabs.copy()
        slabs[..., 0] = self.times[:-1], self.times[1:]
        return slabs

    def bounded(self, knot: int, state: int, side: int, value: float) -> "Corridor":
        """With one more bound: a lower one for side 0, and an upper one for side 1."""
        knots = self.knots.copy()
        knots[side, knot, state] = (min if side else max)(knots[side, knot, state], value)
        return self._replace(knots=knots)

    def within(self, other: "Corridor") -> "Corridor":
        """What it has in common with another of the same times."""
        return Corridor(self.times, _meet(self.knots, other.knots), _meet(self.slabs, other.slabs))

    def cut(self, slab: int, time: float) -> "Corridor":
        """With one more knot, at a time within that slab."""
        box = self.slabs[:, slab]
        return Corridor(
            np.insert(self.times, slab + 1, time),
            np.insert(self.knots, slab + 1, box, axis=1),
            np.insert(self.slabs, slab, box, axis=1),
        )


def first_corridor(model: Model, tube: Boxes, horizon: float, count: int) -> Corridor:
    """`count` equal slabs. `tube` holds the paths until they arrive, with their states wrapped."""
    system, times = model.system, np.linspace(0, horizon, count + 1)
    turning = np.r_[False, model.periods > 0]
    target = np.stack([np.r_[0, system.target_lower], np.r_[horizon, system.target_upper]])
    target = np.where(turning, _UP[:, 0] * np.inf, target)
    slabs = np.empty((2, count, 1 + model.size))
    for k in range(count):
        so_far = tube.until(times[k + 1])
        now, arrived = so_far.upper[:, 0] >= times[k], so_far.within(*target)
        slabs[0, k] = np.vstack([so_far.lower[now], arrived.lower]).min(axis=0)
        slabs[1, k] = np.vstack([so_far.upper[now], arrived.upper]).max(axis=0)
    slabs = np.where(turning, _UP * np.inf, slabs)
    knots = np.concatenate([slabs, _meet(slabs[:, -1], target)[:, None]], axis=1)
    knots[:, 0] = np.pad(model.starts, [(0, 0), (1, 0)])
    return Corridor(times, knots, slabs)


class Propagator:
    def __init__(self, model: Model, structure: Structure, short: Simplified | None = None) -> None:
        """`structure` is that of `short`, if it is given."""
        rates, self.errors = short or Simplified(model.dynamics, np.zeros(model.size))
        self.system, self.rates, size = model.system, Enclosure(rates), 1 + model.size
        self.matrix = MidRad(structure.affine, structure.rounding)[:size, :-1]
        curved = [row for block in structure.blocks for row in block.outputs]
        self.is_straight = ~np.isin(np.arange(size), curved) & (np.r_[0, self.errors] == 0)

    def __call__(self, corridor: Corridor) -> Corridor:
        with np.errstate(all="ignore"):
            for _ in range(_SWEEPS):
                if corridor.is_empty:
                    break
                before = corridor.slabs[1] - corridor.slabs[0]
                corridor = self._arriving(corridor)
                corridor = corridor if corridor.is_empty else self._sweep(corridor)
                if not np.any(corridor.slabs[1] - corridor.slabs[0] < _WORTH_A_SWEEP * before):
                    break
        return corridor

    def _arriving(self, corridor: Corridor) -> Corridor:
        """The last knot is on an image of the target, and the clock stops at the arrival."""
        system, (times, knots, slabs) = self.system, (array.copy() for array in corridor)
        for i in system.periodic:
            target, whole = (system.target_lower[i], system.target_upper[i]), system.width[i]
            knots[:, -1, 1 + i] = circle.hull_of_images(*target, whole, *knots[:, -1, 1 + i])
        # A path that has arrived by the end of a slab is at its last state within that slab.
        common = _meet(slabs, knots[:, -1:])
        is_apart = np.any(common[0] > common[1], axis=1)
        knots[0, -1, 0] = times[1:].max(where=is_apart, initial=knots[0, -1, 0])
        clock = np.minimum(times, knots[:, -1:, 0])
        knots[:, :-1, 0] = clock[:, :-1]
        slabs[0, :, 0] = clock[0, :-1]
        slabs[1, :, 0] = clock[1, 1:]
        return Corridor(times, knots, slabs)

    def _sweep(self, corridor: Corridor) -> Corridor:
        """Lower bounds are negated here, so that one formula serves both sides."""
        lengths = np.diff(corridor.times)[:, None]
        flowing = _UP * self._rates(corridor.flowing)
        outward = np.where(corridor.may_wait[:, None], np.maximum(flowing, 0), flowing)
        outward = up(lengths * np.where(corridor.may_flow[:, None], outward, 0))
        inward, knots, slabs = outward[::-1], _UP * corridor.knots, _UP * corridor.slabs
        knots[:, :-1] = np.minimum(knots[:, :-1], slabs)
        knots[:, 1:] = np.minimum(knots[:, 1:], slabs)
        for k in range(len(lengths)):
            knots[:, k + 1] = np.fmin(knots[:, k + 1], up(knots[:, k] + outward[:, k]))
        for k in reversed(range(len(lengths))):
            knots[:, k] = np.fmin(knots[:, k], up(knots[:, k + 1] + inward[:, k]))
        begin, end = knots[:, :-1], knots[:, 1:]
        rise, fall = np.maximum(outward, 0), np.maximum(inward, 0)
        tent = (fall * begin + rise * end + rise * fall) / (rise + fall)
        ends = abs(begin) + abs(end) + _LEAST
        tent = np.where(
            rise + fall > _LEAST, above(tent, ends + np.minimum(rise, fall), 20), np.inf
        )

        bend = np.maximum(self._bends(flowing)[::-1], 0) * lengths**2 / 2
        bulge = np.nan_to_num(np.maximum(bend - abs(end - begin), 0) ** 2 / (4 * bend), nan=np.inf)
        arch = above(np.maximum(begin, end) + np.where(bend == 0, 0, bulge), ends + bend, 20)
        arch = np.where(self.is_straight, arch, np.inf)
        bounds = [slabs, up(begin + rise), up(end + fall), tent, arch]
        return Corridor(corridor.times, _UP * knots, _UP * np.fmin.reduce(bounds))

    def _rates(self, slabs: Ranges) -> Ranges:
        system, count = self.system, slabs.shape[1]
        controls = np.stack([system.controls.lower, system.controls.upper])
        boxes = np.concatenate([slabs.swapaxes(1, 2), np.tile(controls[..., None], count)], axis=1)
        circles = {1 + i: (system.lower[i], system.upper[i]) for i in system.periodic}
        rates = np.ones((2, count, 1 + system.size))
        rates[..., 1:] = -_UP * np.inf
        for chosen, moved, _, _ in circle.readings(boxes, circles):
            for row, ends in circles.items():
                moved[:, row] = np.clip(moved[:, row], *ends)
            lower, upper, _ = self.rates(*moved)
            rates[0, chosen, 1:] = np.minimum(rates[0, chosen, 1:], lower.T)
            rates[1, chosen, 1:] = np.maximum(rates[1, chosen, 1:], upper.T)
        if self.errors.any():
            rates[..., 1:] = _UP * up(_UP * rates[..., 1:] + self.errors)
        return rates

    def _bends(self, rates: Ranges) -> Ranges:
        """Second derivatives, as `matrix @ rates`. Both have their lower bounds negated."""
        return (_UP[..., None] * self.matrix).most_on(-rates[0, :, None], rates[1, :, None])


def _meet(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.stack([np.maximum(a[0], b[0]), np.minimum(a[1], b[1])])
