"""Where the knots go: first round the paths seen, and then where the last round lost most."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...model.model import Model
from ...model.sets import Box
from ...value.axis import make_axis
from ...value.spline import Spline
from .fit import Fit

_FEWEST = 3  # cells on an axis
_ROOM = np.array([0.15, 0.6, 4.0])  # beyond the paths seen, in their extent
_OUTER = 0.06  # of the cells, in each of those stretches
_LEAK = 0.01  # of the relaxed paths: a face that lets out more is moved
_INSIDE = 1e-4  # of a wall's width
_EVEN = 0.15  # of the cells stay spread as they were
_MOST_CHANGE = 2.0  # of an axis's claim on cells, in one round
_THIN = 0.2  # of an axis's extent
_MOST_WALLS = 12  # knots on their account, unless the cells are many


class Density(NamedTuple):
    """Of the knots on one axis."""

    places: np.ndarray
    shares: np.ndarray  # between those; they add up to the axis's claim on cells

    def knots(self, count: int, walls: np.ndarray) -> np.ndarray:
        measure = np.r_[0, self.shares.cumsum()] * count / self.shares.sum()
        first, last = self.places[[0, -1]]
        walls = walls[(first < walls) & (walls < last)]
        fixed = np.r_[first, walls if len(walls) <= max(count / 2, _MOST_WALLS) else [], last]
        marks = np.interp(fixed, self.places, measure)
        knots = [fixed]
        for a, b in itertools.pairwise(marks):
            inner = np.linspace(a, b, max(round(b - a), 1) + 1)[1:-1]
            knots.append(np.interp(inner, measure, self.places))
        return np.sort(np.concatenate(knots))


def first_densities(
    model: Model,
    variables: Sequence[int],
    domain: np.ndarray,
    seen: Float[np.ndarray, "points 1+n"],
) -> list[Density]:
    densities = []
    for i in variables:
        core = np.array([seen[:, i].min(), seen[:, i].max()]).clip(*domain[:, i])
        if i == 0 or model.periods[i - 1]:
            densities.append(Density(domain[:, i], np.ones(1)))
            continue
        room = _ROOM * max(np.ptp(core), model.survey.size[i - 1])
        wanted = np.r_[core[0] - room[::-1], core[1] + room]
        places = wanted.clip(*domain[:, i])
        shares = np.insert(np.full(4, _OUTER), 2, 1) * np.diff(places) / np.diff(wanted)
        densities.append(Density(np.unique(places), shares[np.diff(places) > 0]))
    return densities


def next_densities(fit: Fit, domain: np.ndarray) -> list[Density]:
    spline, densities = fit.layer.spline, []
    typical = np.exp(np.mean([np.log(own.sum() + 1e-9) for own in fit.errors]))
    for j, (axis, i) in enumerate(zip(spline.axes, spline.variables, strict=True)):
        places = axis.breaks
        shares = np.cbrt(fit.errors[j] + 1e-30)  # as an error goes with the square of the width
        shares = np.convolve(np.pad(shares, 1, "edge"), [0.25, 0.5, 0.25], "valid")
        shares = (1 - _EVEN) * shares / shares.sum() + _EVEN / axis.cells
        wider = (places[[0, -1]] + np.array([-1, 1]) * np.ptp(places)).clip(*domain[:, i])
        if fit.leaks[0, j] > _LEAK:
            places, shares = np.r_[wider[0], places], np.r_[_OUTER, shares]
        if fit.leaks[1, j] > _LEAK:
            places, shares = np.r_[places, wider[1]], np.r_[shares, _OUTER]
        change = np.sqrt((fit.errors[j].sum() + 1e-9) / typical)
        claim = axis.cells * np.clip(change, 1 / _MOST_CHANGE, _MOST_CHANGE)
        densities.append(Density(places, claim * shares / shares.sum()))
    return densities


def counts_of(densities: Sequence[Density], scale: float) -> list[int]:
    return [max(round(scale * own.shares.sum()), _FEWEST) for own in densities]


def spline_on(
    model: Model, variables: Sequence[int], densities: Sequence[Density], counts: Sequence[int]
) -> Spline:
    """Quadratic splines are better where all is smooth, and linear ones where cells are dear."""
    axes, is_limited = [], bool(model.obstacles or model.constraint)
    degree = 2 if len(variables) + is_limited <= 3 else 1
    for i, density, count in zip(variables, densities, counts, strict=True):
        kind = "periodic" if i - 1 in model.system.periodic else "spline"
        axes.append(
            make_axis(
                kind, degree, density.knots(count, _walls(model, i, degree, np.ptp(density.places)))
            )
        )
    return Spline(tuple(axes), np.zeros([axis.size for axis in axes]), tuple(variables))


def _walls(model: Model, variable: int, degree: int, extent: float) -> np.ndarray:
    """As many cells as its degree, just inside a thin wall, let a spline jump across it."""
    boxes = [own for own in model.obstacles if isinstance(own, Box) and variable]
    sides = np.reshape(
        [[own.lower[variable - 1], own.upper[variable - 1]] for own in boxes], (-1, 2)
    )
    widths = sides[:, 1] - sides[:, 0]
    is_thin, shares = (
        (widths > 0) & (widths < _THIN * extent),
        np.linspace(_INSIDE, 1 - _INSIDE, degree + 1),
    )
    return np.unique(sides[is_thin, :1] + np.outer(widths[is_thin], shares))
