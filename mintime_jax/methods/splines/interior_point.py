"""Mehrotra's method for a linear program whose rows each read a few neighbouring unknowns:

    maximise  weights . c   where   rows c <= limits   and   |c| <= 2

It starts strictly inside and stays there, so every iterate gives a bound. Each card holds a share
of the rows, and all of the band.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ...arithmetic.backend import Array
from ...runtime import flow
from ...runtime.cards import DIVIDED, WHOLE, Cards
from ...runtime.kernel import Kernel
from .banded import Band, factorised, solved

BATCH = 64  # pieces, whose rows then stay in the cache. It divides the size of each group
_RANGE, _FIRST = 2.0, -0.5
_TO_THE_BOUNDARY = 0.95
_TURNS = 16  # of the loop that sums the normal matrix, on a card
_RIDGE = 1e-12  # of the diagonal


class Rows(NamedTuple):
    """Those of a piece read the same unknowns."""

    entries: Float[Array, "pieces rows functions"]
    columns: Int[Array, "pieces functions"]
    limits: Float[Array, "pieces 1"]


class Program(NamedTuple):
    weights: Float[Array, " unknowns"]
    groups: tuple[Rows, ...]


class Iterate(NamedTuple):
    c: Float[Array, " unknowns"]
    slacks: tuple[Array, ...]  # for each group, and last for the range of `c`
    multipliers: tuple[Array, ...]
    gap: Array  # of duality
    steps: Array


PROGRAM_LAYOUT = Program(WHOLE, DIVIDED)  # type: ignore[arg-type]


@Kernel
def first_iterate(program: Program) -> Iterate:
    c = jnp.full_like(program.weights, _FIRST)
    limits = (*(group.limits for group in program.groups), _RANGE)
    slacks = jax.tree.map(jnp.subtract, limits, _applied(program, c))
    multipliers = tuple(1 / (own * own.size) for own in slacks)
    return Iterate(c, slacks, multipliers, jnp.array(jnp.inf), jnp.array(0))


@Kernel
def advanced(
    program: Program,
    now: Iterate,
    tolerance: Array,
    last: Array,
    *,
    band: Band,
    cards: Cards,
) -> Iterate:
    """Until the gap is within the `tolerance`, or until step `last`. A NaN ends it as it was."""

    def loop(program: Program, now: Iterate, tolerance: Array, last: Array) -> Iterate:
        def turn(now: Iterate) -> Iterate:
            after, kept = _stepped(program, now, band, cards), now._replace(gap=jnp.zeros(()))
            return jax.tree.map(lambda a, b: jnp.where(jnp.isfinite(after.gap), a, b), after, kept)

        return flow.while_loop(lambda own: (own.gap > tolerance) & (own.steps < last), turn, now)

    by_rows = (*[DIVIDED] * len(program.groups), WHOLE)
    layout = Iterate(WHOLE, by_rows, by_rows, WHOLE, WHOLE)
    on_each = cards.each(loop, (PROGRAM_LAYOUT, layout, WHOLE, WHOLE), layout)
    return on_each(program, now, tolerance, last)


def _stepped(program: Program, now: Iterate, band: Band, cards: Cards) -> Iterate:
    slacks, multipliers, each = now.slacks, now.multipliers, jax.tree.map
    stiffness = each(jnp.divide, multipliers, slacks)
    factor = factorised(_normal_matrix(program, stiffness, band, cards), cards)

    def direction(wanted: Any, pull: Array) -> tuple[Array, Any, Any]:
        """To multipliers that are `wanted`, if the slacks kept still."""
        dc = solved(factor, program.weights - pull)
        falls = _applied(program, dc)
        return (
            dc,
            falls,
            each(lambda w, k, f, m: w + k * f - m, wanted, stiffness, falls, multipliers),
        )

    def lengths(falls: Any, changes: Any, share: float) -> tuple[Array, Array]:
        primal = jnp.stack(each(lambda f, s: (f / s).max(), falls, slacks)).max()
        dual = jnp.stack(each(lambda d, m: (-d / m).max(), changes, multipliers)).max()
        primal, dual = cards.largest(jnp.stack([primal, dual]))
        return 1 / jnp.maximum(primal / share, 1), 1 / jnp.maximum(dual / share, 1)

    def moved(falls: Any, changes: Any, primal: Array, dual: Array) -> tuple[Any, Any]:
        return (
            each(lambda s, f: s - primal * f, slacks, falls),
            each(lambda m, d: m + dual * d, multipliers, changes),
        )

    _, falls, changes = direction(each(jnp.zeros_like, slacks), jnp.zeros(()))
    products = _total(cards, slacks, multipliers)
    primal, dual = lengths(falls, changes, 1.0)
    hoped = _total(cards, *moved(falls, changes, primal, dual))
    count = cards.shares * sum(own.size for own in slacks[:-1]) + slacks[-1].size
    barrier = (hoped / products) ** 3 * products / count
    wanted = each(lambda s, f, d: (barrier + f * d) / s, slacks, falls, changes)
    dc, falls, changes = direction(wanted, _pulled_back(program, wanted, cards))
    primal, dual = lengths(falls, changes, _TO_THE_BOUNDARY)
    slacks, multipliers = moved(falls, changes, primal, dual)
    return Iterate(
        now.c + primal * dc, slacks, multipliers, _total(cards, slacks, multipliers), now.steps + 1
    )


def _total(cards: Cards, slacks: Any, multipliers: Any) -> Array:
    *of_rows, of_the_range = jax.tree.map(lambda s, m: (s * m).sum(), slacks, multipliers)
    return cards.total(jnp.stack(of_rows).sum()) + of_the_range


def _applied(program: Program, c: Array) -> tuple[Array, ...]:
    own = (jnp.einsum("prf,pf->pr", g.entries, c[g.columns]) for g in program.groups)
    return *own, jnp.stack([c, -c])


def _pulled_back(program: Program, weights: tuple[Array, ...], cards: Cards) -> Array:
    total = jnp.zeros_like(program.weights)
    for group, own in zip(program.groups, weights, strict=False):
        total = total.at[group.columns].add(jnp.einsum("prf,pr->pf", group.entries, own))
    return cards.total(total) + weights[-1][0] - weights[-1][1]


def _normal_matrix(
    program: Program, stiffness: tuple[Array, ...], band: Band, cards: Cards
) -> Array:
    every = jnp.arange(len(program.weights))
    diagonal, flat = band.places(every, every), jnp.zeros(math.prod(band.shape))

    def added(flat: Array, batch: tuple[Array, Array, Array]) -> tuple[Array, None]:
        entries, columns, weights = batch
        products = jnp.einsum("prf,prg->pfg", entries * weights[..., None], entries)
        first, second = np.tril_indices(columns.shape[1])
        places = band.places(columns[:, first], columns[:, second])
        return flat.at[places].add(products[:, first, second], mode="promise_in_bounds"), None

    for (entries, columns, _), own in zip(program.groups, stiffness, strict=False):
        # A card takes each turn of a loop in about the same time, however little it holds.
        count = math.gcd(len(own) // BATCH, _TURNS, len(own)) if cards else len(own) // BATCH
        batches = tuple(a.reshape(count, -1, *a.shape[1:]) for a in (entries, columns, own))
        flat = flow.scan(added, flat, batches)[0]
    flat = cards.total(flat)
    return (
        flat.at[diagonal]
        .add(stiffness[-1].sum(axis=0) + _RIDGE * flat[diagonal])
        .reshape(band.shape)
    )
