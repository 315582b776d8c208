"""Cholesky's factorisation of a banded matrix, in dense blocks.

The band is held as panels. Each has one block's columns, from the diagonal down.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from ...arithmetic.backend import Array
from ...runtime import flow
from ...runtime.cards import MOST, Cards

Panels = Float[Array, "blocks height size"]

_BELOW = 4  # blocks under the diagonal. More would waste less, in products that are less efficient
_LEAST = 48  # columns in a block


class Band(NamedTuple):
    blocks: int
    size: int  # of each
    below: int

    @classmethod
    def of(cls, unknowns: int, width: int) -> "Band":
        below = min(max(width // _LEAST, 1), _BELOW)
        size = MOST * -(-width // (MOST * below))
        return cls(-(-unknowns // size), size, below)

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.blocks, (self.below + 1) * self.size, self.size

    @property
    def operations(self) -> float:
        return self.blocks * self.size**3 * (4 / 3 + self.below * (self.below + 3))

    def places(self, first: Array, second: Array) -> Array:
        """Of the entries that join those unknowns, among all of the panels'."""
        row, column, (_, height, size) = (
            jnp.maximum(first, second),
            jnp.minimum(first, second),
            self.shape,
        )
        return (column // size * (height - size) + row) * size + column % size


class Factor(NamedTuple):
    inverses: Float[Array, "blocks size size"]  # of the diagonal's, so that all else is products
    below: Float[Array, "blocks height-size size"]


def factorised(panels: Panels, cards: Cards) -> Factor:
    _, height, size = panels.shape

    def step(earlier: tuple[Array, ...], panel: Array) -> tuple[tuple[Array, ...], Factor]:
        # The diagonal block comes apart, so that one core inverts it while others do the rest.
        diagonal = panel[:size] - sum(cards.product(own[:size], own[:size].T) for own in earlier)
        root = jax.lax.linalg.cholesky(diagonal, symmetrize_input=False)
        inverse = jax.lax.linalg.triangular_solve(root, jnp.eye(size), left_side=True, lower=True)
        updates = (cards.product(own[size:], own[:size].T) for own in earlier[:-1])
        rest = panel[size:] - sum(
            jnp.pad(own, [(0, height - size - len(own)), (0, 0)]) for own in updates
        )
        below = cards.product(rest, inverse.T)
        return (below, *(own[size:] for own in earlier[:-1])), Factor(inverse, below)

    nothing = tuple(jnp.zeros((rows, size)) for rows in range(height - size, 0, -size))
    return flow.scan(step, nothing, panels)[1]


def solved(factor: Factor, vector: Float[Array, " unknowns"]) -> Float[Array, " unknowns"]:
    _, rows, size = factor.below.shape

    def forward(owed: Array, both: tuple[Factor, Array]) -> tuple[Array, Array]:
        (inverse, below), own = both
        y = inverse @ (own - owed[:size])
        return jnp.pad(owed[size:], (0, size)) + below @ y, y

    def backward(later: Array, both: tuple[Factor, Array]) -> tuple[Array, Array]:
        (inverse, below), y = both
        x = (y - later @ below) @ inverse
        return jnp.concatenate([x, later[:-size]]), x

    ys = flow.scan(forward, jnp.zeros(rows), (factor, vector.reshape(-1, size)))[1]
    return flow.scan(backward, jnp.zeros(rows), (factor, ys), reverse=True)[1].ravel()
