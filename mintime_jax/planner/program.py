"""A nonlinear program in stages, with `z_k = (u_k, y_k)` and `y_0 = 0`:

    minimise the sum of cost_k(z_k),   where   y_k+1 = next_k(z_k)   and   rows_k(z_k) <= 0

Some rows are equalities. Stages that share a function form a block, and are computed together.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from ..arithmetic.backend import Array


class Given(NamedTuple):
    """What differs from one call to the next."""

    start: Float[Array, " n"]
    time: Array
    parameters: Array  # packed
    is_free: Array  # 1 if the start is to be chosen from the problem's box, and else 0


class Block(NamedTuple):
    function: Callable[[Given, Any, Array], Array]  # of a stage's data and `z`: (next, cost, rows)
    stages: Int[np.ndarray, " count"]
    data: Any  # for each of those
    is_equality: Bool[np.ndarray, " rows"]


class Values(NamedTuple):
    next: Float[Array, "stages y"]
    cost: Array
    rows: Float[Array, " rows"]


class Iterate(NamedTuple):
    z: Float[Array, "stages u+y"]
    costates: Float[Array, "stages y"]  # of `next`
    multipliers: Float[Array, " rows"]
    slacks: Float[Array, " rows"]  # 0 for an equality


class Linearised(NamedTuple):
    values: Values
    flows: Float[Array, "stages y u+y"]
    gradients: Float[Array, "stages u+y"]  # of the cost
    jacobians: list[Float[Array, "count rows u+y"]]  # one for each block
    hessians: Float[Array, "stages u+y u+y"]  # of the Lagrangian


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    blocks: Sequence[Block]
    controls: int
    states: int

    @property
    def is_equality(self) -> Bool[np.ndarray, " rows"]:
        return np.concatenate([np.tile(b.is_equality, len(b.stages)) for b in self.blocks])

    def by_block(self, rows: Array) -> list[Float[Array, "count rows"]]:
        shapes = [(len(block.stages), len(block.is_equality)) for block in self.blocks]
        parts = jnp.split(rows, np.cumsum([a * b for a, b in shapes])[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]

    def by_stage(self, parts: Sequence[Array]) -> Array:
        """From one array for each block."""
        order = np.argsort(np.concatenate([block.stages for block in self.blocks]))
        return _taken(jnp.concatenate(parts), order)

    def of_blocks(self, array: Array) -> list[Array]:
        return [_taken(array, block.stages) for block in self.blocks]

    def evaluate(self, given: Given, z: Array) -> Values:
        pairs = zip(self.blocks, self.of_blocks(z), strict=True)
        return self._values(
            [jax.vmap(b.function, (None, 0, 0))(given, b.data, own) for b, own in pairs]
        )

    def defects(self, values: Values, z: Array) -> Float[Array, "stages y"]:
        return values.next - jnp.pad(z[1:, self.controls :], [(0, 1), (0, 0)])

    def lagrangian(self, given: Given, iterate: Iterate) -> Array:
        values = self.evaluate(given, iterate.z)
        defects = self.defects(values, iterate.z)
        return values.cost + jnp.vdot(iterate.costates, defects) + iterate.multipliers @ values.rows

    def linearise(self, given: Given, iterate: Iterate) -> Linearised:
        found, size = [], self.states
        for block, z, costates, multipliers in zip(
            self.blocks,
            self.of_blocks(iterate.z),
            self.of_blocks(iterate.costates),
            self.by_block(iterate.multipliers),
            strict=True,
        ):
            weights = jnp.column_stack([costates, jnp.ones(len(z)), multipliers])
            found.append(jax.vmap(_expansion(block, given))(block.data, z, weights))
        values, jacobians, hessians = zip(*found, strict=True)
        return Linearised(
            self._values(values),
            self.by_stage([own[:, :size] for own in jacobians]),
            self.by_stage([own[:, size] for own in jacobians]),
            [own[:, size + 1 :] for own in jacobians],
            self.by_stage(hessians),
        )

    def _values(self, outputs: Sequence[Array]) -> Values:
        size = self.states
        return Values(
            self.by_stage([own[:, :size] for own in outputs]),
            sum(own[:, size].sum() for own in outputs),
            jnp.concatenate([own[:, size + 1 :].ravel() for own in outputs]),
        )


def _expansion(block: Block, given: Given) -> Callable[..., tuple[Array, ...]]:
    """Of one stage: its outputs, their Jacobian, and the Hessian of their weighted sum."""

    def with_gradient(z: Array, data: Any, weights: Array) -> Any:
        outputs, pull_back = jax.vjp(lambda z: block.function(given, data, z), z)
        return (outputs, pull_back(weights)[0]), outputs

    def expand(data: Any, z: Array, weights: Array) -> tuple[Array, ...]:
        (jacobian, hessian), outputs = jax.jacfwd(with_gradient, has_aux=True)(z, data, weights)
        # The tip of a norm has no slope.
        return outputs, *(jnp.where(jnp.isfinite(part), part, 0) for part in (jacobian, hessian))

    return expand


def _taken(array: Array, rows: np.ndarray) -> Array:
    is_a_slice = np.all(np.diff(rows) == 1)
    return array[rows[0] : rows[-1] + 1] if is_a_slice else array[rows]
