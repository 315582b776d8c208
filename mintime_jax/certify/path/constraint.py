"""The user's constraint, row by row:

    g(z(t) + shift(t)) <= 0   at all times,  for a continuous shift within the tolerance

A path that rides a limit is shifted off it. But no continuous shift gets a path across a wall,
however thin the wall, and however large or small the values of `g` may be.
"""

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Float

from ...expression.calculus import is_expressed, variables
from ...expression.node import Node
from ...model.model import Model
from .bisection import Verdicts
from .curve import Curve, Expressions, Pieces, along, points_on
from .tolerance import COARSE_ROUNDING, ROUNDING, magnitudes

UNDERFLOW = 1e-270  # an enclosure of 0 may reach this far
_SAMPLED = 1 / 32  # of a step: the spacing of samples, where nothing can be enclosed


def downhill(
    function: Callable[[np.ndarray], np.ndarray], points: np.ndarray, strides: np.ndarray
) -> np.ndarray:
    """For each column, the move of one stride or none along each axis that lowers `function`."""
    axes = np.flatnonzero(strides.any(axis=1))
    moves = np.eye(len(points))[:, axes, None] * strides[:, None]
    nearby = points[:, None] + np.concatenate([0 * points[:, None], -moves, moves], axis=1)
    values = np.nan_to_num(function(nearby), nan=np.inf)
    here, below, above = values[:1], *np.split(values[1:], 2)
    directions = np.zeros(points.shape)
    directions[axes] = (1.0 * (above < below) - (below < above)) * (
        np.minimum(below, above) <= here
    )
    return directions * strides


class Row:
    """One row of the constraint, along one curve."""

    def __init__(self, rows: "Rows", index: int) -> None:
        self.rows, self.index, node = rows, index, rows.nodes[index]
        self.is_read = np.isin(np.arange(rows.curve.shape[1]), list(variables([node])))
        self.models = Expressions([node], len(self.is_read)) if is_expressed([node]) else None

    def values(self, points: np.ndarray) -> np.ndarray:
        return self.rows.values(points)[self.index]

    def shift_at(self, points: np.ndarray) -> np.ndarray:
        strides = self.rows.strides(points) * self.is_read[:, None]
        return downhill(self.values, points, strides)


@dataclasses.dataclass(frozen=True)
class Approaches:
    """Pieces that come near the limit of one row, with the shift at both ends of each."""

    row: Row
    pieces: Pieces
    shifts: Float[np.ndarray, "2 1+n+m pieces"]

    @property
    def cost(self) -> int:
        return 16 + (2 * self.row.models.length if self.row.models else 0)

    def judge(self) -> Verdicts:
        rows, pieces, count = self.row.rows, self.pieces, len(self.pieces.step)
        middles = pieces.middles()
        points = points_on(rows.curve, middles.step, middles.first)
        shift = self.row.shift_at(points)
        is_broken = ~(self.row.values(points + shift) <= 0)
        bounds = np.full(2 * count, np.inf)
        if self.row.models is not None:
            both = pieces.joined(middles)
            shifts = np.concatenate([self.shifts, [shift, shift]], axis=2)
            inputs = along(rows.curve, both, rows.radius[:, both.step], shifts)
            bounds = self.row.models.wrapped(rows.model.system, inputs).upper[0]
        whole, middle = np.split(bounds, 2)
        is_blind = (middle == np.inf) & rows.may_sample
        is_sampled = is_blind & (pieces.last - pieces.first <= _SAMPLED)
        rows.was_sampled |= bool(is_sampled.any())
        is_clear = ((whole <= UNDERFLOW) | is_sampled) & ~is_broken
        return Verdicts(is_clear, is_broken | ~(is_blind | (middle <= UNDERFLOW)))

    def divided(self, chosen: np.ndarray, parts: int) -> "Approaches":
        """The old ends keep their shifts, so that the whole stays continuous."""
        pieces, _ = self.pieces.pick(chosen).divided(parts)
        if len(chosen) == 0:
            return Approaches(self.row, pieces, self.shifts[..., chosen])
        firsts = self.row.shift_at(points_on(self.row.rows.curve, pieces.step, pieces.first))
        lasts = np.roll(firsts, -1, axis=1)
        firsts[:, ::parts], lasts[:, parts - 1 :: parts] = self.shifts[..., chosen]
        return Approaches(self.row, pieces, np.stack([firsts, lasts]))


class Rows:
    """With `may_sample`, samples stand in wherever a row has no enclosure even at a point."""

    def __init__(
        self, model: Model, curve: Curve, radius: np.ndarray, give: np.ndarray, *, may_sample: bool
    ) -> None:
        self.model, self.curve, self.radius, self.give = model, curve, radius, give
        self.nodes: list[Node] = model.mixed or model.constraint
        self.may_sample, self.was_sampled = may_sample, False

    def values(self, points: np.ndarray) -> np.ndarray:
        """Of the user's own function, at columns `(t, x, u)`."""
        model = self.model
        return model.mixed_values(points) if model.mixed else model.constraint_values(points)

    def strides(self, points: np.ndarray) -> np.ndarray:
        """The tolerance of `(t, x, u)`. Times and controls are given, so theirs is rounding."""
        strides = COARSE_ROUNDING * magnitudes(self.model, points)
        strides[0], strides[1 : 1 + self.model.size] = ROUNDING * points[0], self.give[:, None]
        return strides

    def near_steps(self) -> np.ndarray:
        """For each row and step, whether it is not shown to hold at once, without any shift."""
        steps = np.arange(self.curve.shape[2])
        is_near = np.ones((len(self.nodes), len(steps)), bool)
        if known := [i for i, node in enumerate(self.nodes) if is_expressed([node])]:
            models = Expressions([self.nodes[i] for i in known], self.curve.shape[1])
            inputs = along(self.curve, Pieces.whole(steps), self.radius)
            is_near[known] = ~(models.wrapped(self.model.system, inputs).upper <= UNDERFLOW)
            is_near |= ~(self.values(inputs.constant) <= 0)
        return is_near

    def approaches(self) -> Iterator[Approaches]:
        for index, is_near in enumerate(self.near_steps()):
            if not is_near.any():
                continue
            # The shift fades out over one more step on each side.
            steps = np.flatnonzero(np.convolve(is_near, np.ones(3))[1:-1])
            row, count = Row(self, index), len(steps)
            ends = (points_on(self.curve, steps, np.full(count, s)) for s in (0.0, 1.0))
            firsts, lasts = map(row.shift_at, ends)
            firsts[:, ~np.r_[is_near[0], is_near[:-1] | is_near[1:]][steps]] = 0
            lasts[:, ~np.r_[is_near[:-1] | is_near[1:], is_near[-1]][steps]] = 0
            # Only the control may jump between steps, so only its shift may.
            joints, shared = np.flatnonzero(np.diff(steps) == 1), slice(1 + self.model.size)
            firsts[shared, joints + 1] = lasts[shared, joints] = (
                firsts[shared, joints + 1] + lasts[shared, joints]
            ) / 2
            yield Approaches(row, Pieces.whole(steps), np.stack([firsts, lasts]))
