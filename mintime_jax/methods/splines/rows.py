"""The linear program of one spline. Its rows are Bernstein's coefficients, on the checker's pieces.

On each piece, the rate at which every function falls is interpolated on a small grid. So no oracle
is needed, and next to nothing hides between the samples.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ...arithmetic import bernstein
from ...arithmetic.backend import Array
from ...certify.splines.bounds import degrees_of, factors_on
from ...certify.splines.cover import Cover
from ...certify.splines.pieces import Pieces
from ...certify.splines.rates import RateModels
from ...expression.formula import Formula
from ...runtime import flow
from ...runtime.cards import DIVIDED, WHOLE, Cards
from ...runtime.kernel import Kernel
from ...value.spline import Factors, Spline
from .banded import Band
from .interior_point import BATCH, PROGRAM_LAYOUT, Program, Rows

_PASSES, _ROUGHEST = 8, 0.05  # each halves at most this share of the pieces
_AT_ONCE = 2**15  # pieces
_LEAST_PACE = 0.5  # of the least cost on a piece, for a coefficient that falls below that
_ROUGH = 0.3  # the remainder of a rate, if the spline fell by all of the time within one cell


class Numbering(NamedTuple):
    """The order of the unknowns that keeps the band narrowest."""

    places: Int[np.ndarray, " functions"]
    band: Band

    @classmethod
    def of(cls, spline: Spline) -> "Numbering":
        sizes = [axis.size for axis in spline.axes]
        is_periodic = [axis.kind == "periodic" for axis in spline.axes]
        order, band = narrowest(sizes, [a.degree for a in spline.axes], is_periodic)
        ranks = []
        for size, is_folded in zip(sizes, is_periodic, strict=True):
            own = np.arange(size)  # a circle is taken from both ends in turn
            ranks.append(np.minimum(2 * own, 2 * (size - own) - 1) if is_folded else own)
        grid = np.meshgrid(*ranks, indexing="ij")
        places = np.ravel_multi_index([grid[j] for j in order], [sizes[j] for j in order])
        return cls(places.ravel().astype(np.int32), band)


def narrowest(
    sizes: Sequence[int], degrees: Sequence[int], is_periodic: Sequence[bool]
) -> tuple[tuple[int, ...], Band]:
    def width(order: tuple[int, ...]) -> int:
        total = 0
        for j in order:
            total = total * sizes[j] + min(degrees[j] * (1 + is_periodic[j]), sizes[j] - 1)
        return total

    order = min(itertools.permutations(range(len(sizes))), key=width)
    return order, Band.of(math.prod(sizes), width(order))


def row_degrees(cover: Cover) -> dict[int, int]:
    """One more than the spline's is accurate enough."""
    spline = cover.spline
    most = {i: axis.degree + 1 for axis, i in zip(spline.axes, spline.variables, strict=True)}
    return {i: min(n, most.get(i, n)) for i, n in degrees_of(cover).items()}


@np.errstate(all="ignore")  # a rate may have a pole
def pieces_for(cover: Cover, unit: float) -> Pieces:
    """The checker's, with the roughest halved. The program would exploit a poor interpolation."""
    spline, models = cover.spline, RateModels(cover)

    def judged(pieces: Pieces) -> list[np.ndarray]:
        parts = np.array_split(np.arange(pieces.size), 1 + pieces.size // _AT_ONCE)
        found = [at_once(pieces.taken(part)) for part in parts]
        return [*map(np.concatenate, zip(*found, strict=True))]

    def at_once(pieces: Pieces) -> tuple[np.ndarray, np.ndarray]:
        model = models(pieces)[1]
        pairs = zip(spline.axes, pieces.cells, strict=True)
        slopes = unit / np.array([np.diff(axis.breaks)[cells] for axis, cells in pairs])
        weights = np.vstack([slopes, np.ones(pieces.size)]) / abs(model.constant[-1])
        culprits = np.array(models.varied)[models.blame(model, weights).argmax(axis=0)]
        return np.nan_to_num(np.sum(weights * model.remainder, axis=0)), culprits

    pieces = cover.flow
    errors, culprits = judged(pieces)
    for _ in range(_PASSES):
        is_rough = errors > max(_ROUGH, np.quantile(errors.clip(max=1e30), 1 - _ROUGHEST))
        if not is_rough.any() or cover.clock.expired():
            break
        halves = pieces.taken(is_rough).halved(culprits[is_rough])
        pieces, new = Pieces.joined([pieces.taken(~is_rough), halves]), judged(halves)
        errors, culprits = np.r_[errors[~is_rough], new[0]], np.r_[culprits[~is_rough], new[1]]
    return padded(pieces)[0]


def program_of(
    cover: Cover,
    pieces: Pieces,
    numbering: Numbering,
    floors: np.ndarray,
    aims: Float[np.ndarray, "axes+1 points"],
    unit: float,
    cards: Cards,
) -> Program:
    """It maximises the mean of `V / unit` at the `aims`, whose last row has their weights."""
    spline, degrees = cover.spline, row_degrees(cover)
    own_degrees = [axis.degree for axis in spline.axes]

    def columns(pieces: Pieces) -> np.ndarray:
        return numbering.places[spline.indices(np, pieces.cells).reshape(-1, pieces.size).T]

    formula, (lower, upper) = Formula.of(cover.rates), pieces.boxes
    shares = [(bernstein.nodes(degrees.get(i, 0))[:, None] + 1) / 2 for i in range(len(lower))]
    with np.errstate(invalid="ignore"):  # what the rates do not read may be infinite
        nodes = [a + share * (b - a) for share, a, b in zip(shares, lower, upper, strict=True)]
    factors = factors_on(spline, pieces, list(degrees.values()))
    by_piece = [z.T for z in nodes], [np.moveaxis(both, -1, 0) for both in factors]
    falls = _falls.on(cards.first).on_device(
        formula, unit, cards.sent(by_piece, DIVIDED), order=tuple(degrees), cards=cards
    )
    groups = [Rows(falls, columns(pieces), np.ones((pieces.size, 1)))]

    ends, chosen = padded(Pieces.joined([cover.targets, cover.exits]))
    limits = np.r_[floors / unit, np.zeros(cover.exits.size)][chosen, None]
    groups.append(Rows(_values(factors_on(spline, ends, own_degrees)), columns(ends), limits))

    boxes = np.zeros((2, len(lower), aims.shape[1]))
    boxes[:, list(spline.variables)] = aims[:-1].clip(*spline.box[..., None])
    points, weights = (
        Pieces.of(spline, boxes),
        np.zeros(numbering.band.blocks * numbering.band.size),
    )
    at_points = _values(factors_on(spline, points, [0] * len(spline.axes)))[:, 0]
    np.add.at(weights, columns(points), at_points * aims[-1, points.owners, None])
    return cards.sent(Program(weights, tuple(groups)), PROGRAM_LAYOUT)


def padded(pieces: Pieces) -> tuple[Pieces, np.ndarray]:
    """Some are taken twice, so that similar grids share a kernel."""
    grain = max(2 ** (pieces.size.bit_length() - 4), BATCH)
    chosen = np.arange(grain * -(-pieces.size // grain)) % pieces.size
    return pieces.taken(chosen), chosen


def _values(factors: Factors) -> Float[np.ndarray, "pieces rows functions"]:
    found = np.ones((factors[0].shape[-1], 1, 1))
    for values, _ in factors:
        own = np.einsum("rn,nfp->prf", bernstein.from_values(len(values) - 1), values)
        found = found[:, :, None, :, None] * own[:, None, :, None]
        found = found.reshape(len(own), -1, found.shape[3] * own.shape[2])
    return found


@Kernel
def _falls(
    rates: Formula,
    unit: Array,
    by_piece: tuple[list[Array], Factors],
    *,
    order: tuple[int, ...],
    cards: Cards,
) -> Float[Array, "pieces rows functions"]:
    """The grid's axes are the variables in that `order`."""

    def of_a_piece(rates: Formula, unit: Array, own: tuple[list[Array], Factors]) -> Array:
        nodes, factors = own
        grid = dict(
            zip(order, jnp.meshgrid(*(nodes[i] for i in order), indexing="ij"), strict=True)
        )
        shape = grid[order[0]].shape
        found = rates.components([grid.get(i, z[0]) for i, z in enumerate(nodes)])
        *moves, clock = (
            jnp.broadcast_to(jnp.where(jnp.isfinite(own), own, 0), shape) for own in found
        )
        total: Array = 0.0
        for i, rate in enumerate(moves):
            slopes = functools.reduce(
                jnp.kron, [both[int(i == j)] for j, both in enumerate(factors)]
            )
            total -= unit * rate.reshape(len(slopes), -1, 1) * slopes[:, None]
        pace = bernstein.coefficients(jnp, clock[..., None]).clip(_LEAST_PACE * clock.min())
        falls = bernstein.coefficients(jnp, total.reshape(*shape, -1)) / jnp.where(
            pace > 0, pace, 1
        )
        return falls.reshape(-1, falls.shape[-1])

    def of_a_share(rates: Formula, unit: Array, share: tuple[list[Array], Factors]) -> Array:
        batch = BATCH * (64 if cards else 1)
        return flow.map(lambda own: of_a_piece(rates, unit, own), share, batch_size=batch)

    return cards.each(of_a_share, (WHOLE, WHOLE, DIVIDED), DIVIDED)(rates, unit, by_piece)
