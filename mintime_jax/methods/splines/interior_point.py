"""Mehrotra's method for a linear program whose rows each read a few neighbouring unknowns:

    maximise  weights . c   where   rows c <= limits   and   |c| <= 2

It starts strictly inside and stays there, so every iterate gives a bound.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ...arithmetic.backend import Array
from ...runtime import flow
from ...runtime.kernel import Kernel
from .banded import Band, factorised, solved

BATCH = 64  # pieces, whose rows then stay in the cache. It divides the size of each group
_RANGE, _FIRST = 2.0, -0.5
_TO_THE_BOUNDARY = 0.95
_TURNS = 16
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
    is_for_a_card: bool,
) -> Iterate:
    """Until the gap is within the `tolerance`, or until step `last`. A NaN ends it as it was."""

    def turn(now: Iterate) -> Iterate:
        after = _stepped(program, now, band, is_for_a_card)
        kept = now._replace(gap=jnp.zeros(()))
        return jax.tree.map(lambda a, b: jnp.where(jnp.isfinite(after.gap), a, b), after, kept)

    return flow.while_loop(lambda own: (own.gap > tolerance) & (own.steps < last), turn, now)


def _stepped(program: Program, now: Iterate, band: Band, is_for_a_card: bool) -> Iterate:
    slacks, multipliers, each = now.slacks, now.multipliers, jax.tree.map
    stiffness = each(jnp.divide, multipliers, slacks)
    factor = factorised(_normal_matrix(program, stiffness, band, is_for_a_card))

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
        return 1 / jnp.maximum(primal / share, 1), 1 / jnp.maximum(dual / share, 1)

    def moved(falls: Any, changes: Any, primal: Array, dual: Array) -> tuple[Any, Any]:
        return (
            each(lambda s, f: s - primal * f, slacks, falls),
            each(lambda m, d: m + dual * d, multipliers, changes),
        )

    _, falls, changes = direction(each(jnp.zeros_like, slacks), jnp.zeros(()))
    products = _total(slacks, multipliers)
    primal, dual = lengths(falls, changes, 1.0)
    hoped = _total(*moved(falls, changes, primal, dual))
    barrier = (hoped / products) ** 3 * products / sum(own.size for own in slacks)
    wanted = each(lambda s, f, d: (barrier + f * d) / s, slacks, falls, changes)
    dc, falls, changes = direction(wanted, _pulled_back(program, wanted))
    primal, dual = lengths(falls, changes, _TO_THE_BOUNDARY)
    slacks, multipliers = moved(falls, changes, primal, dual)
    return Iterate(
        now.c + primal * dc, slacks, multipliers, _total(slacks, multipliers), now.steps + 1
    )


def _total(slacks: Any, multipliers: Any) -> Array:
    return sum(jax.tree.map(lambda s, m: (s * m).sum(), slacks, multipliers))


def _applied(program: Program, c: Array) -> tuple[Array, ...]:
    own = (jnp.einsum("prf,pf->pr", g.entries, c[g.columns]) for g in program.groups)
    return *own, jnp.stack([c, -c])


def _pulled_back(program: Program, weights: tuple[Array, ...]) -> Array:
    total = weights[-1][0] - weights[-1][1]
    for group, own in zip(program.groups, weights, strict=False):
        total = total.at[group.columns].add(jnp.einsum("prf,pr->pf", group.entries, own))
    return total


def _normal_matrix(
    program: Program, stiffness: tuple[Array, ...], band: Band, is_for_a_card: bool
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
        count = math.gcd(len(own) // BATCH, _TURNS) if is_for_a_card else len(own) // BATCH
        batches = tuple(a.reshape(count, -1, *a.shape[1:]) for a in (entries, columns, own))
        flat = flow.scan(added, flat, batches)[0]
    return (
        flat.at[diagonal]
        .add(stiffness[-1].sum(axis=0) + _RIDGE * flat[diagonal])
        .reshape(band.shape)
    )
