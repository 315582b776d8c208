"""A linear-quadratic problem in stages, by Riccati's recursion, with `w_k = (u_k, y_k, 1)`:

    minimise the sum of  w_k' costs_k w_k / 2,   where   (y_k+1, 1) = flows_k w_k   and   y_0 = 0

The controls are eliminated one at a time. That needs no call to a library, which would cost more
than these small matrices do, and shows whether the problem is convex.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from ..arithmetic.backend import Array


class Factors(NamedTuple):
    laws: Float[Array, "stages u y+1"]
    to_go: Float[Array, "stages y+1 y+1"]  # after each stage
    is_convex: Array


def backward(costs: Float[Array, "stages w w"], flows: Float[Array, "stages y+1 w"]) -> Factors:
    controls = flows.shape[2] - flows.shape[1]

    def stage(to_go: Array, own: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array, Array]]:
        cost, flow = own
        matrix, pivots = cost + product(flow.T, product(to_go, flow)), []
        for i in range(controls):
            pivots.append(matrix[i, i])
            row = matrix[i] / matrix[i, i]
            is_own = jnp.arange(len(matrix))[:, None] == i
            matrix = jnp.where(is_own, row, matrix - matrix[:, i, None] * row)
        rest = matrix[controls:, controls:]
        return (rest + rest.T) / 2, (-matrix[:controls, controls:], to_go, jnp.stack(pivots))

    nothing = jnp.zeros(flows.shape[1:2] * 2)
    laws, to_go, pivots = jax.lax.scan(stage, nothing, (costs, flows), reverse=True)[1]
    return Factors(laws, to_go, jnp.all(pivots > 0))


def forward(factors: Factors, flows: Array) -> tuple[Array, Float[Array, "stages y"]]:
    """The best `(u, y)` of each stage, and the costates of its flow."""
    controls = factors.laws.shape[1]
    closed = flows[..., controls:] + product(flows[..., :controls], factors.laws)

    def stage(y: Array, matrix: Array) -> tuple[Array, Array]:
        return applied(matrix, y), y

    last, ys = jax.lax.scan(stage, jnp.eye(flows.shape[1])[-1], closed)
    costates = applied(factors.to_go, jnp.vstack([ys[1:], last]))
    return jnp.hstack([applied(factors.laws, ys), ys[:, :-1]]), costates[:, :-1]


def product(a: Array, b: Array) -> Array:
    """As a sum, which XLA fuses with its neighbours."""
    return (a[..., None] * b[..., None, :, :]).sum(axis=-2)


def applied(matrix: Array, vector: Array) -> Array:
    return (matrix * vector[..., None, :]).sum(axis=-1)
