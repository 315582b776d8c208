"""The master problem: a convex QP over the cuts so far, by qpax's interior-point step.

`qpax.solve_qp` starts cold, stops only at the optimum, and builds a matrix that is quadratic
in the number of rows. So the loop is here, around qpax's predictor and corrector: it starts
from the last solution, stops at a chosen point of the central path, and hands qpax the rows
as an operator that knows their band.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve

from ...arithmetic.backend import Array
from ...runtime import devices, flow
from ...runtime.kernel import Kernel, library

_MOST_STEPS = 40
_WORTH_SYMMETRY = 2**19  # entries of a block


class Rows(NamedTuple):
    """Row `(c, r)` is `blocks[c, :, r]` from column `offsets[c]` on, plus `anchors[c, r] * anchor`.

    The rows run along the last axis, where XLA's CPU product sums more than twice as fast.
    A single block that spans all columns has the second term in it already, and no `anchors`.
    """

    blocks: Array
    offsets: Array
    anchors: Array | None
    anchor: Array
    bounds: Array
    used: Array  # which rows are real; the others are `0 <= 1`


class Outcome(NamedTuple):
    solution: Array
    multipliers: Array
    leverages: Array  # how much each row shapes the solution, from 0 to 1
    error: Array  # how far the solution is from feasible and optimal; NaN on failure
    steps: Array


class _State(NamedTuple):
    x: Array
    s: Array  # slacks
    z: Array  # multipliers
    weights: Array  # z / s at the last factorisation
    factor: Array
    error: Array
    steps: Array


@dataclasses.dataclass(frozen=True)
class _Operator:
    """As much of a matrix as qpax uses: `G @ x`, `G.T @ y` and `G.T @ (G.T * w).T`."""

    rows: Rows
    transposed: bool = False
    weights: Array = None

    @property
    def T(self) -> "_Operator":
        return dataclasses.replace(self, transposed=not self.transposed)

    @property
    def columns(self) -> Array:
        return self.rows.offsets[:, None] + jnp.arange(self.rows.blocks.shape[1])

    def __mul__(self, weights: Array) -> "_Operator":
        return dataclasses.replace(self, weights=weights)

    def __matmul__(self, other: Any) -> Array:
        blocks, _, anchors, anchor = self.rows[:4]
        if anchors is None:
            if isinstance(other, _Operator):
                return _gram(blocks[0], other.weights)
            return blocks[0] @ other if self.transposed else other @ blocks[0]
        if isinstance(other, _Operator):
            return self._normal_matrix(other.weights.reshape(anchors.shape), anchors)
        if self.transposed:
            other = other.reshape(anchors.shape)
            return self._from_blocks(other) + jnp.sum(other * anchors) * anchor
        return (self.by_blocks(other) + anchors * (anchor @ other)).ravel()

    def by_blocks(self, x: Array) -> Array:
        return jnp.einsum("cwr,cw->cr", self.rows.blocks, x[self.columns])

    def _from_blocks(self, y: Array) -> Array:
        parts = jnp.einsum("cr,cwr->cw", y, self.rows.blocks)
        # Each block is read where it covers a column. A card adds a scatter's terms in any order.
        within = jnp.arange(len(self.rows.anchor)) - self.rows.offsets[:, None]
        covers = (within >= 0) & (within < parts.shape[1])
        return jnp.sum(covers * jnp.take_along_axis(parts, within, axis=1, mode="clip"), axis=0)

    def _normal_matrix(self, weights: Array, anchors: Array) -> Array:
        blocks, offsets, _, anchor = self.rows[:4]

        def add_block(i: Array, matrix: Array) -> Array:
            corner, product = (offsets[i], offsets[i]), _gram(blocks[i], weights[i])
            old = jax.lax.dynamic_slice(matrix, corner, product.shape)
            return jax.lax.dynamic_update_slice(matrix, old + product, corner)

        mixed = self._from_blocks(weights * anchors) + jnp.sum(weights * anchors**2) / 2 * anchor
        matrix = jnp.outer(mixed, anchor) + jnp.outer(anchor, mixed)
        filled = jnp.sum(self.rows.used.any(axis=1))  # the empty blocks come last
        return flow.fori_loop(0, filled, add_block, matrix)


def _gram(rows: Array, weights: Array) -> Array:
    def product(left: Array, right: Array) -> Array:
        return jax.lax.dot_general(left * weights, right, (((1,), (1,)), ((), ())))

    if rows.size < _WORTH_SYMMETRY:
        return product(rows, rows)
    first, second = jnp.split(rows, [len(rows) // 2])
    top = product(first, rows)
    return jnp.block([[top], [top[:, len(first) :].T, product(second, second)]])


def solve_master(hessian: Array, gradient: Array, rows: Rows, guess: Array, gap: Array) -> Outcome:
    """Minimise `x . hessian x / 2 + gradient . x` under `rows`, to a duality gap near `gap`.

    Stopping there leaves slack wherever slack is cheap, which steadies the cutting planes and
    shortens the proof.
    """
    # A step forms the normal matrix, a block at a time, and factors it.
    operations = rows.blocks[0].size * rows.blocks.shape[1] + len(guess) ** 3 / 3
    return _master.on(devices.place_for(operations))(hessian, gradient, rows, guess, gap)


@Kernel
@flow.inlined
def _master(hessian: Array, gradient: Array, rows: Rows, guess: Array, gap: Array) -> Outcome:
    pdip = library("qpax.explicit.pdip")
    matrix, bounds, used = _Operator(rows), rows.bounds.ravel(), rows.used.ravel()
    no_rows, nothing = jnp.zeros((0, len(guess))), jnp.zeros(0)
    aim = gap / jnp.sum(used)

    def step(state: _State) -> _State:
        x, s, z = state[:3]
        dual, primal = hessian @ x + gradient + matrix.T @ z, matrix @ x + s - bounds
        factors = pdip.factorize_kkt(hessian, matrix, no_rows, s, z)

        def direction(carry: tuple[Array, Any], _: None) -> tuple[tuple[Array, Any], None]:
            dx, ds, dz, _ = pdip.solve_kkt_rhs(
                matrix, no_rows, s, z, *factors, -dual, -carry[0], -primal, nothing
            )
            # From a warm start, full steps and an undamped corrector lose the central path.
            ahead, behind = pdip.ort_linesearch(0.9 * s, ds), pdip.ort_linesearch(0.9 * z, dz)
            moved = (x + ahead * dx, s + ahead * ds, z + behind * dz, jnp.minimum(ahead, behind))
            centre = jnp.mean(s * z) * jnp.minimum(moved[1] @ moved[2] / (s @ z), 1) ** 3
            products = s * z + jnp.sqrt(ahead * behind) * ds * dz - jnp.maximum(centre, aim)
            return (products, moved), None

        # The predictor, then the corrector: as a loop, they compile once.
        x, s, z, length = flow.scan(direction, (s * z - aim, (x, s, z, 0.0)), length=2)[0][1]
        error = (1 - length) * jnp.maximum(abs(dual).max(), abs(primal).max())
        return _State(x, s, z, factors[0], factors[1][0], error, state.steps + 1)

    def unfinished(state: _State) -> Array:
        far = (state.error > 0.1 * jnp.minimum(gap, 1e-2)) | (jnp.mean(state.s * state.z) > 2 * aim)
        return far & (state.steps < _MOST_STEPS)

    slack = bounds - matrix @ guess
    broken = jnp.clip(-slack.min(), 0.03, 1)
    s = jnp.maximum(abs(slack), 0.1 * broken)
    z = jnp.maximum(aim, 5 * broken / len(s)) / s
    last = flow.while_loop(
        unfinished, step, _State(guess, s, z, z / s, jnp.eye(len(guess)), 1.0, 0)
    )
    error = jnp.maximum(jnp.max(matrix @ last.x - bounds), jnp.sum(used * last.s * last.z) / 10)
    leverages = last.weights * _quadratic_forms(matrix, last.factor)
    return Outcome(last.x, last.z, leverages, error, last.steps)


def _quadratic_forms(matrix: _Operator, factor: Array) -> Array:
    """`g . H^-1 g` for each row `g`, from the Cholesky factor of `H`."""
    blocks, offsets, anchors, anchor = matrix.rows[:4]
    inverse = cho_solve((factor, False), jnp.eye(len(anchor)))
    if anchors is None:
        return jnp.sum((inverse @ blocks[0]) * blocks[0], axis=0)

    def local(piece: tuple[Array, Array]) -> Array:
        window = jax.lax.dynamic_slice(inverse, (piece[1], piece[1]), (blocks.shape[1],) * 2)
        return jnp.sum((window @ piece[0]) * piece[0], axis=0)

    through_anchor = inverse @ anchor
    mixed = 2 * matrix.by_blocks(through_anchor) + anchors * (anchor @ through_anchor)
    return (flow.map(local, (blocks, offsets)) + anchors * mixed).ravel()
