"""Multipliers times the rows of a linear system, as polynomials in time with bounded errors."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...expression.interval import TINY
from ...model.affine import Affine
from ...model.model import Model
from .. import chebyshev
from ..chebyshev import EPSILON, PerSlab, Series, size_of
from ..path.curve import Expressions, Pieces, along
from ..taylor import SLACK, times
from ..terms import Terms

States = Float[np.ndarray, "2 slabs n"]

MORE_TERMS = 2  # a function of the time is modelled by a quadratic


class Pairing(NamedTuple):
    """Within `error` of `series`: the coefficient of each entry of `z = (x, u, 1)`."""

    series: Series
    error: PerSlab

    def minus(self, other: "Pairing") -> "Pairing":
        series = self.series - other.series
        return Pairing(series, self.error + other.error + 2 * EPSILON * size_of(series))


def paired(
    model: Model, rows: Affine, multipliers: Series, knots: np.ndarray, states: States
) -> Pairing:
    """`multipliers . rows`, for any path that keeps within `states` on each slab."""
    width, terms = rows.width, multipliers.shape[1] + MORE_TERMS
    rounding = (np.count_nonzero(rows.matrix, axis=0) + 8) * EPSILON
    series = chebyshev.padded(multipliers @ rows.matrix, terms)
    error = size_of(multipliers) @ (rows.radius + rounding * abs(rows.matrix)) * (1 + SLACK) + TINY
    if rows.is_constant:
        return Pairing(series, error)
    *powers, remainder = factors_on(model, rows, knots, states)[..., width:]
    own, largest, product = series[..., width:], np.abs(powers).sum(axis=0), 0 * series[..., width:]
    for power in powers[::-1]:
        product = chebyshev.times_xi(terms) @ product + power[:, None] * own
    unsure = times(np, size_of(own), remainder + SLACK * largest)
    unsure += error[:, width:] * (largest + remainder)
    total, total_error = series[..., :width].copy(), error[:, :width].copy()
    for place in np.unique(rows.places[width:]):
        here = rows.places[width:] == place
        size = size_of(total[..., [place]])[:, 0] + size_of(product[..., here]).sum(axis=1)
        total[..., place] += product[..., here].sum(axis=2)
        total_error[:, place] += unsure[:, here].sum(axis=1) + 2 * here.sum() * EPSILON * size
    return Pairing(total, total_error * (1 + 1e-9))


def factors_on(
    model: Model, rows: Affine, knots: np.ndarray, states: States
) -> Float[np.ndarray, "4 slabs columns"]:
    """The coefficients of each factor's quadratic in `xi`, and then its remainder."""
    count, controls, factors = len(knots) - 1, model.system.controls, np.array(rows.factors)
    models = np.zeros((4, count, len(factors)))
    models[0, :, : rows.width] = 1
    if rows.is_varying.any():
        clock = along(
            np.stack([knots[:-1], np.diff(knots)])[:, None], Pieces.whole(np.arange(count))
        )
        found = Expressions(list(factors[rows.is_varying]), 1)(clock)
        models[..., rows.is_varying] = np.swapaxes(found[:4], 1, 2)
    if rows.is_bent.any():
        sides = zip((knots[:-1], knots[1:]), states, (controls.lower, controls.upper), strict=True)
        boxes = np.array([np.vstack([t, x.T, np.tile(u[:, None], count)]) for t, x, u in sides])
        lower, upper = Terms(list(factors[rows.is_bent]))(boxes)
        middle = np.nan_to_num(lower / 2 + upper / 2, posinf=0, neginf=0)
        models[0][:, rows.is_bent] = middle.T
        models[3][:, rows.is_bent] = np.maximum(upper - middle, middle - lower).T * (1 + SLACK)
    return models
