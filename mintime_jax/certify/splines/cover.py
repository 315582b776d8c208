"""Pieces that hold every point of every path of one phase, and every point at which one may end."""

import dataclasses
import functools
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...arithmetic.rounding import above, up
from ...errors import UnsupportedError
from ...expression.calculus import is_affine, variables
from ...expression.node import ONE, Node
from ...model.domain import Boxes, target_images
from ...model.model import Model
from ...runtime.clock import Clock
from ...value.spline import Spline
from ..constraints import ball_constraints, target_constraints
from .pieces import Corners, Limits, Pieces

MOST_PIECES = 2**21
_ENDS = 2**12  # pieces of a target


class Fineness(NamedTuple):
    pieces: int  # cells that a limit cuts are divided until there are so many
    arcs: int  # of each control that is not affine, and of each side of the cube round a ball


@dataclasses.dataclass(frozen=True, eq=False)
class Cover:
    model: Model
    domain: Float[np.ndarray, "2 1+n+m"]  # the paths of interest keep within it
    spline: Spline  # only its knots count
    fineness: Fineness
    has_sequel: bool  # a further phase, or a terminal cost
    clock: Clock

    @functools.cached_property
    def rates(self) -> list[Node]:
        """Of the spline's variables, and last that of the clock. Only their ratios count.

        Where a running cost is the clock, all are divided by it. Without that they are smoother.
        """
        rates, inverse = rates_of(self.model, self.spline.variables), self.model.dynamics[-1]
        is_divided = all(
            own is inverse or (own.op == "mul" and inverse in own.args) for own in rates
        )
        if not (self.model.in_time and inverse.op == "reciprocal" and is_divided):
            return [*rates, ONE]
        others = (ONE if own is inverse else own.args[own.args[0] is inverse] for own in rates)
        return [*others, inverse.args[0]]

    @functools.cached_property
    def orders(self) -> dict[int, int]:
        """For each variable that varies within a piece: 1 if the rates are affine in it, or 2."""
        fixed = {*self._controls(self.model.system.controls.listed), *itertools.chain(*self._balls)}
        return {i: 2 - is_affine(self.rates, [i]) for i in sorted(variables(self.rates) - fixed)}

    @functools.cached_property
    def flow(self) -> Pieces:
        """Each admissible rate is a mean of rates at the same state in these."""
        model, most, size = self.model, self.fineness.pieces, 1 + self.model.size
        choices, cells = self.choices, Pieces.of(self.spline, self.domain[..., None])
        if cells.size * choices.shape[2] > MOST_PIECES:
            raise UnsupportedError("the spline has too many cells for these controls")
        if not np.isfinite(cells.boxes[:, list(self.orders)]).all():
            raise UnsupportedError("the spline's rates read something that has no bound")
        on_states = Limits(model, model.constraint)
        axes = sorted(on_states.reads & {*self.spline.variables})
        share = most // choices.shape[2] // (1 + bool(model.mixed))
        cells = on_states.free_parts(cells, axes, share, self.clock)
        pieces = cells.taken(np.repeat(np.arange(cells.size), choices.shape[2]))
        pieces.boxes[:, size:] = np.tile(choices, cells.size)
        rims = ball_constraints(model)
        rows = [row for axes, row in rims.items() if self._controls(axes) not in self._balls]
        on_both = Limits(model, [*model.mixed, *rows])
        controls = [i for i in sorted(on_both.reads) if i >= size]
        if not controls:
            return pieces
        axes = controls * (len(controls) > 1) + sorted(on_both.reads & {*self.spline.variables})
        return on_both.free_parts(pieces, axes, most, self.clock)

    @functools.cached_property
    def targets(self) -> Pieces:
        model, size = self.model, 1 + self.model.size
        parts = [Pieces.of(self.spline, np.zeros((*self.domain.shape, 0)))]
        for turns, boxes in target_images(model, Boxes(*self.domain[:, None, :size])):
            limits = Limits(model, [*target_constraints(model, turns), *model.constraint])
            corners = np.concatenate([np.stack(boxes).mT, self.domain[:, size:, None]], axis=1)
            axes = [i for i in self.spline.variables if self.has_sequel or i in limits.reads]
            pieces = Pieces.of(self.spline, corners)
            parts.append(limits.free_parts(pieces, axes, _ENDS, self.clock, of_all=self.has_sequel))
        return Pieces.joined(parts)

    @functools.cached_property
    def exits(self) -> Pieces:
        """The faces of the spline's box that a path might cross."""
        faces = [np.zeros((*self.domain.shape, 0))]
        for i, ends in zip(self.spline.variables, self.spline.box.T, strict=True):
            for place in ends[[self.domain[0, i] < ends[0], ends[1] < self.domain[1, i]]]:
                faces.append(self.domain[..., None].copy())
                faces[-1][:, i] = place
        pieces = Pieces.of(self.spline, np.concatenate(faces, axis=2))
        return pieces.taken(~Limits(self.model, self.model.constraint).judge(pieces.boxes)[0])

    def _controls(self, axes: tuple[int, ...]) -> list[int]:
        return [1 + self.model.size + i for i in axes]

    @functools.cached_property
    def _balls(self) -> list[list[int]]:
        """Those that count as the corners of a polytope round them."""
        balls = map(self._controls, self.model.system.controls.balls)
        limited = variables(self.model.mixed)
        return [own for own in balls if is_affine(self.rates, own) and not limited & {*own}]

    @functools.cached_property
    def choices(self) -> Corners:
        """Boxes of the controls."""
        controls, size, arcs = self.model.system.controls, 1 + self.model.size, self.fineness.arcs
        factors = [(list(controls.listed), np.stack([controls.points.T] * 2))]
        for axes, radius in zip(map(list, controls.balls), controls.radii, strict=True):
            if self._controls(tuple(axes)) in self._balls:
                factors.append((axes, np.stack([_round(controls.center[axes], radius, arcs)] * 2)))
        for i in (i for i, order in self.orders.items() if i >= size and order == 2):
            knots = np.linspace(self.domain[0, i], self.domain[1, i], 2 * arcs + 1)
            factors.append(([i - size], np.stack([knots[:-1], knots[1:]])[:, None]))
        boxes = self.domain[:, size:, None]
        for axes, parts in factors:
            if (count := boxes.shape[2]) * parts.shape[2] > MOST_PIECES:
                raise UnsupportedError("the controls are too many for a spline")
            boxes = np.repeat(boxes, parts.shape[2], axis=2)
            boxes[:, axes] = np.tile(parts, count)
        return boxes


def rates_of(model: Model, chosen: tuple[int, ...]) -> list[Node]:
    return [model.dynamics[i - 1] if i else ONE for i in chosen]


def _round(centre: np.ndarray, radius: float, arcs: int) -> Float[np.ndarray, "axes corners"]:
    """Points whose hull holds the ball: a grid on a cube, pushed onto a slightly larger sphere.

    Each direction meets the cube within `sqrt(size - 1) / arcs` of the grid. That is no less than
    the chord between the two directions, which bounds the cosine of their angle.
    """
    size = len(centre)
    if (cosine := 1 - (size - 1) / arcs**2 / 2) < 0.5 or (arcs + 1) ** size > MOST_PIECES:
        raise UnsupportedError("a ball of controls has too many axes for a spline")
    grid = np.indices([arcs + 1] * size).reshape(size, -1)
    grid = 2 * grid[:, np.any(grid % arcs == 0, axis=0)] - arcs
    wider = above(up(radius / cosine), radius + abs(centre).sum())
    return centre[:, None] + wider * grid / np.linalg.norm(grid, axis=0)
