"""Bounds on a spline `V`, and on the rate at which it falls, piece by piece:

    -grad V . f / L <= the greatest ratio of the Bernstein coefficients of
                       -grad V . F + sum of |dV/dy_i| r_i   and   F_L - r_L

Here `f_i` is within `r_i` of its Taylor model `F_i`, and `L` is the rate of the clock: 1, or a
running cost. The spline itself enters exactly.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...arithmetic import bernstein, taylor
from ...arithmetic.backend import Array
from ...arithmetic.rounding import down, up
from ...runtime import devices
from ...runtime.clock import Clock
from ...runtime.kernel import Kernel
from ...runtime.sharing import divided
from ...value.spline import Factors, Spline, on_grid
from .cover import Cover
from .pieces import Pieces
from .rates import RateModels, order_of

_COEFFICIENTS = 2**17  # in one call of the kernel; they then stay in a CPU's cache
_AT_ONCE = 2**15  # pieces
_SETTLED = 1e-10  # a bound that is so near the rate gains nothing by halving


class Rates(NamedTuple):
    """For each piece."""

    most: np.ndarray
    seen: np.ndarray  # the true rate is about this high somewhere
    culprit: np.ndarray  # the variable to halve


def range_on(spline: Spline, pieces: Pieces) -> Float[np.ndarray, "2 pieces"]:
    degrees = [axis.degree for axis in spline.axes]
    local, factors, terms = _local(spline, pieces, degrees)
    found = bernstein.coefficients(np, on_grid(np, local, factors))
    found, rounding = (
        found.reshape(math.prod(found.shape[:-1]), -1),
        bernstein.allowance(degrees, terms),
    )
    return np.stack([down(found.min(axis=0) - rounding), up(found.max(axis=0) + rounding)])


def degrees_of(cover: Cover) -> dict[int, int]:
    """Of `grad V . F` and `F_L` in each variable, with the spline's first."""
    spline, degrees = cover.spline, {}
    for j, (axis, i) in enumerate(zip(spline.axes, spline.variables, strict=True)):
        orders = [order_of(rate, i) - (k == j) for k, rate in enumerate(cover.rates[:-1])]
        degrees[i] = max(axis.degree + max(orders), order_of(cover.rates[-1], i), 1)
    return degrees | {i: order for i, order in cover.orders.items() if i not in degrees}


def fastest_fall(
    cover: Cover, spline: Spline, aim: Callable[[float], float], budget: int, clock: Clock
) -> tuple[float, int]:
    """A bound on `-grad V . f`, and the pieces that it took.

    While the `budget` lasts, the worst are halved, if they exceed the `aim` for what has been seen.
    """
    judge, new = _Judge(cover, spline), cover.flow
    for i in judge.models.fixed:  # the most of an affine function is at an end
        if i in cover.orders:
            new = new.ends(i)
    none = new.taken(np.zeros(new.size, bool))
    waiting, bounds, culprits = none, np.zeros(0), np.zeros(0, int)
    settled, seen, work = 0.0, 0.0, 0
    while new.size:
        parts = []
        for first in range(0, new.size, _AT_ONCE):
            if clock.expired():
                return math.inf, work
            parts.append(judge(new.taken(np.arange(first, min(first + _AT_ONCE, new.size)))))
        rates = Rates(*map(np.concatenate, zip(*parts, strict=True)))
        seen, work = max(seen, rates.seen.max()), work + new.size
        waiting = Pieces.joined([waiting, new])
        bounds, culprits = np.r_[bounds, rates.most], np.r_[culprits, rates.culprit]
        is_open = (bounds > max(aim(seen), settled)) & (culprits >= 0) & (work < budget)
        settled = float(np.max(bounds, where=~is_open, initial=settled))
        order = np.flatnonzero(is_open)[np.argsort(-bounds[is_open], kind="stable")]
        worst, others = np.split(order, [max(len(order) // 4, _AT_ONCE // 16)])
        new = waiting.taken(worst).halved(culprits[worst])
        waiting, bounds, culprits = waiting.taken(others), bounds[others], culprits[others]
    return settled, work


class _Judge:
    def __init__(self, cover: Cover, spline: Spline) -> None:
        self.spline, self.models = spline, RateModels(cover)
        degrees = {
            i: n
            for i, n in degrees_of(cover).items()
            if i in (*spline.variables, *self.models.varied)
        }
        self.variables, self.degrees = np.array([*degrees]), list(degrees.values())
        self.rows = [list(degrees).index(i) for i in self.models.varied]
        grid = dict(
            zip(
                degrees,
                np.meshgrid(*map(bernstein.nodes, self.degrees), indexing="ij"),
                strict=True,
            )
        )
        places = np.stack([grid[i] for i in self.models.varied], axis=-1)
        self.monomials = np.prod(places[..., None, :] ** self.models.powers, axis=-1)

    @np.errstate(all="ignore")
    def __call__(self, pieces: Pieces) -> Rates:
        terms, model = self.models(pieces)
        local, factors, size = _local(self.spline, pieces, self.degrees)
        pairs = zip(self.spline.axes, pieces.cells, strict=True)
        steepness = [2 * axis.degree / np.diff(axis.breaks)[cells] for axis, cells in pairs]
        extents = model.size + model.remainder
        sizes = np.stack([size * np.sum(steepness * extents[:-1], axis=0), extents[-1]])
        rounding = bernstein.allowance(self.degrees, sizes)
        most, seen, slopes, bends = self._polynomials(
            local, factors, terms, model.remainder, rounding
        )
        bound, seen = np.fmin(up(most), np.inf), np.nan_to_num(seen, posinf=0)
        blame = bends / 4
        blame[self.rows] += self.models.blame(model, np.vstack([slopes, np.maximum(seen, 1)]))
        culprit = self.variables[np.nan_to_num(blame).argmax(axis=0)]
        return Rates(bound, seen, np.where(bound - seen < _SETTLED, -1, culprit))

    def _polynomials(self, local: np.ndarray, *others: Any) -> list[np.ndarray]:
        count, nodes = local.shape[-1], math.prod(self.monomials.shape[:-1])
        cards = devices.cards_for(nodes * local.size)
        size = _AT_ONCE // 4 if cards else max(_COEFFICIENTS // nodes, 64)

        def share(both: tuple[int, devices.Device]) -> Sequence[np.ndarray]:
            chosen = np.arange(both[0], both[0] + size).clip(max=count - 1)
            own = jax.tree.map(lambda array: array[..., chosen], (local, *others))
            return _polynomials.on(both[1])(self.monomials, *own)

        shares = divided(share, zip(range(0, count, size), itertools.cycle(cards or [None])))
        return [np.concatenate(parts, axis=-1)[..., :count] for parts in zip(*shares, strict=True)]


@Kernel
def _polynomials(
    monomials: Float[Array, "*nodes terms"],
    local: Float[Array, "*functions pieces"],
    factors: Factors,
    terms: Float[Array, "axes+1 terms pieces"],
    remainders: Float[Array, "axes+1 pieces"],
    rounding: Float[Array, "2 pieces"],
) -> tuple[Array, ...]:
    """The bound; a rate that is attained; the steepest slopes; and the bends along each axis."""

    def most(array: Array) -> Array:
        flat = array.reshape(-1, array.shape[-1])
        return flat.max(axis=0) + 0 * flat.sum(axis=0)  # a maximum may pass over a NaN

    gradient = [on_grid(jnp, local, factors, j) for j in range(len(factors))]
    slopes = jnp.stack([most(abs(bernstein.coefficients(jnp, slope))) for slope in gradient])
    others, (*rates, clock) = (
        tuple(range(len(factors), monomials.ndim - 1)),
        (monomials @ own for own in terms),
    )
    falls = -sum(
        jnp.expand_dims(slope, others) * rate for slope, rate in zip(gradient, rates, strict=True)
    )
    more, less = (slopes * remainders[:-1]).sum(axis=0) + rounding[0], remainders[-1] + rounding[1]

    fall, pace = bernstein.coefficients(jnp, falls), bernstein.coefficients(jnp, clock)
    ratios = jnp.maximum(fall + more, 0) / (pace - less)
    bound = jnp.where(most(less - pace) < 0, most(ratios), jnp.inf)
    seen = most((falls - more) / (abs(clock) + less))
    bends = [
        most(abs(jnp.diff(fall - pace, 2, axis))) if size > 2 else 0 * seen
        for axis, size in enumerate(fall.shape[:-1])
    ]
    return bound, seen, slopes, jnp.stack(bends)


def factors_on(spline: Spline, pieces: Pieces, degrees: Sequence[int]) -> list[np.ndarray]:
    """At the nodes of each piece, in the coordinates that its Taylor models have."""
    factors = []
    for axis, i, cells, n in zip(
        spline.axes, spline.variables, pieces.cells, degrees, strict=False
    ):
        centre, radius = taylor.coordinates(np, *pieces.boxes[:, i])
        beyond = (centre - axis.breaks[cells]) + radius * bernstein.nodes(n)[:, None]
        factors.append(axis.on_cells(np, cells, beyond))
    return factors


def _local(
    spline: Spline, pieces: Pieces, degrees: Sequence[int]
) -> tuple[np.ndarray, Factors, np.ndarray]:
    """Each piece's coefficients and factors, and a bound on the absolute terms of its values."""
    local = spline.coefficients.ravel()[spline.indices(np, pieces.cells)]
    tables = math.prod(2 * abs(axis.table).sum(axis=(1, 2)).max() for axis in spline.axes)
    size = tables * abs(local).max(axis=tuple(range(len(spline.axes))))
    return local, factors_on(spline, pieces, degrees), size
