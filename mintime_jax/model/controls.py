"""Every kind of control set in one form: a box, with some axes in balls and some listed."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import limits
from ..arithmetic.backend import Array
from ..errors import InputError
from ..expression.calculus import is_affine
from ..expression.node import Node
from ..runtime.tree import Tree, static
from .sets import Ball, Box, Finite, Product, bounds

Axes = tuple[int, ...]


class Controls(Tree):
    lower: Array  # like the next, it may be infinite
    upper: Array
    usual: Array  # the corners of a finite part of that box, which gives the controls their scale
    center: Array  # of that part
    radii: Array
    points: Array  # the listed values of the `listed` axes, one row each
    balls: tuple[Axes, ...] = static()
    listed: Axes = static()
    affine: Axes = static()  # the Hamiltonian's minimum over these is explicit

    @property
    def size(self) -> int:
        return self.lower.shape[-1]

    @property
    def half(self) -> Array:
        """Of their usual range."""
        return (self.usual[1] - self.usual[0]) / 2

    @property
    def is_bounded(self) -> bool:
        return bool(np.isfinite([self.lower, self.upper]).all())

    @property
    def continuous(self) -> list[int]:
        return [i for i in range(self.size) if i not in self.listed]

    @property
    def sampled(self) -> list[int]:
        return [i for i in self.continuous if i not in self.affine]

    def usually_in(self, corners: np.ndarray) -> "Controls":
        is_kept = np.all(corners == self.usual, axis=0)
        center = np.where(is_kept, self.center, corners[0] / 2 + corners[1] / 2)
        return dataclasses.replace(self, usual=corners, center=center)

    def cut_to(self, corners: np.ndarray) -> "Controls":
        usual = np.where(np.isfinite(corners).all(axis=0), corners, finite_part(corners))
        return dataclasses.replace(self.usually_in(usual), lower=corners[0], upper=corners[1])

    def project(self, xp: Any, u: Array) -> list[Array]:
        """The nearest control, component by component. Listed axes are left as they are."""
        result = list(u)
        for axes, radius in zip(self.balls, self.radii, strict=True):
            offsets = [u[i] - self.center[i] for i in axes]
            length = xp.sqrt(xp.maximum(sum(d * d for d in offsets), radius**2))
            for i, offset in zip(axes, offsets, strict=True):
                result[i] = self.center[i] + offset * (radius / length)
        for i in self.continuous:
            result[i] = xp.clip(result[i], self.lower[i], self.upper[i])
        return result

    def strictly_inside(self, us: np.ndarray) -> np.ndarray:
        """Project the rows of `us`, so that they pass a test of membership with no tolerance."""
        us = np.stack(self.project(np, list(us.T)), 1)
        for axes, radius in zip(map(list, self.balls), self.radii, strict=True):
            offsets = us[:, axes] - self.center[axes]
            margin = 4e-16 * len(axes) * (1 + abs(self.center[axes]).max() / radius)
            edge = np.linalg.norm(offsets, axis=1, keepdims=True) > radius * (1 - margin)
            us[:, axes] = np.where(edge, self.center[axes] + offsets * (1 - margin), us[:, axes])
        return us

    def contains(self, us: np.ndarray) -> bool:
        inside = np.all((self.lower <= us) & (us <= self.upper))
        for axes, radius in zip(map(list, self.balls), self.radii, strict=True):
            inside &= np.all(np.linalg.norm(us[:, axes] - self.center[axes], axis=1) <= radius)
        matches = np.all(us[:, None, list(self.listed)] == self.points, axis=2)
        return bool(inside and matches.any(axis=1).all())

    def random(self, rng: np.random.Generator, *shape: int) -> np.ndarray:
        """Controls of shape `(size, *shape)`, many of them on the boundary."""
        draws = rng.uniform(-1.3, 1.3, (*shape, self.size)) * self.half
        us = np.stack(self.project(np, list(np.moveaxis(self.center + draws, -1, 0))))
        us[list(self.listed)] = np.moveaxis(rng.choice(self.points, shape), -1, 0)
        return us

    def candidates(self) -> np.ndarray:
        """To try where the Hamiltonian has no explicit minimum."""
        return self.lattice(self.sampled, 16 * min(len(self.sampled), limits.FEW) ** 2)

    def lattice(self, axes: Sequence[int], count: int) -> np.ndarray:
        """About `count` values of `axes` for each listed value, one control per row."""
        if len(axes) <= 3:
            side = np.linspace(0, 1, max(3, round(count ** (1 / max(len(axes), 1)))) | 1)
            unit = np.array(list(itertools.product(side, repeat=len(axes))))
        else:
            unit = np.random.default_rng(0).choice([0, 0.25, 0.5, 0.75, 1], (4 * count, len(axes)))
        us = np.tile(self.center, (len(self.points), len(unit), 1))
        us[..., axes] = self.usual[0, axes] + unit * 2 * self.half[axes]
        us[..., list(self.listed)] = self.points[:, None]
        return self.strictly_inside(us.reshape(-1, self.size))


def control_set(given: Box | Ball | Finite | Product, dynamics: Sequence[Node] = ()) -> Controls:
    """The common form of `given`, with the axes in which `dynamics` are jointly affine."""
    lower: list[float] = []
    upper: list[float] = []
    centers: dict[int, float] = {}
    listed: list[int] = []
    balls, radii = [], []
    points = np.zeros((1, 0))
    for factor in given.factors if isinstance(given, Product) else [given]:
        if isinstance(factor, Finite):
            low, high = factor.points.min(axis=0), factor.points.max(axis=0)
            count = len(points) * len(factor.points)
            limits.require_at_most("Finite controls", count, limits.FINITE_CONTROLS, "Use a Box.")
            points = np.array([[*a, *b] for a in points for b in factor.points])
            listed += range(len(lower), len(lower) + len(low))
        elif isinstance(factor, Ball):
            if factor.axes is not None:
                raise InputError(
                    f"controls={factor!r} is an unbounded cylinder. "
                    "Write Product(Ball(...), Box(...)) to bound the other controls."
                )
            low, high = bounds(factor, factor.center.size)
            axes = tuple(range(len(lower), len(lower) + len(low)))
            centers |= dict(zip(axes, factor.center, strict=True))
            if factor.radius > 0:
                balls.append(axes)
                radii.append(factor.radius)
        else:
            low, high = factor.lower, factor.upper
        lower, upper = [*lower, *low], [*upper, *high]
    limits.require_at_most("Controls", len(lower), limits.CONTROLS, "Reduce the model.")
    taken = {*listed, *itertools.chain(*balls)}
    affine: Axes = ()
    for group in [*balls, *((i,) for i in range(len(lower)) if i not in taken)]:
        if dynamics and is_affine(dynamics, [1 + len(dynamics) + i for i in (*affine, *group)]):
            affine += group
    usual = finite_part(np.array([lower, upper], float))
    center = [centers.get(i, middle) for i, middle in enumerate(usual.sum(axis=0) / 2)]
    return Controls(
        lower=np.array(lower, float),
        upper=np.array(upper, float),
        usual=usual,
        center=np.array(center, float),
        radii=np.array(radii, float),
        points=points,
        balls=tuple(balls),
        listed=tuple(listed),
        affine=affine,
    )


def finite_part(box: np.ndarray) -> np.ndarray:
    """Round the point that is nearest to 0, for want of a better scale."""
    nearest = np.clip(0, *box)
    room = np.maximum(abs(np.where(np.isfinite(box), box, 0)).max(axis=0), 1)
    return np.where(np.isfinite(box), box, [nearest - room, nearest + room])
