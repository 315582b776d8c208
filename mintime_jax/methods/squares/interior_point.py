"""Mehrotra's predictor and corrector with the HKM direction, as one batched kernel.

    maximise start . costate[0]   where   A costate + offsets = sum over cones of  g * diag(P X P')

and each Gram matrix `X` is positive semidefinite. The dual variables are weights at the points,
whose moment matrices `S = P' diag(g * weights) P` are too. So a cone's Hessian is a product, entry
by entry, of two matrix products. Those of one mean form an arrow, as the arms meet only in its
centre; and the costate's system is block tridiagonal in time.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...expression.grid import Array
from ...runtime import devices, flow
from ...runtime.kernel import Kernel

_RIDGE = 1e-15  # of a diagonal
_PENALTY = 1e-9  # on the costate's square, which nothing else need bound
# On each Gram matrix's trace. Near a point, as at the start, moment matrices are all but singular,
# and without it the Hessians would lose their digits long before the end.
_BLUR = 1e-6
_TO_THE_EDGE = 0.95
_SMALL = 10  # monomials; up to so many, the Hessians of a group add up in one matrix product


class Cones(NamedTuple):
    basis: Float[Array, "means points basis"]
    limits: Float[Array, "means cones points"]
    mixing: Float[Array, "cones 1+arms"]


class Family(NamedTuple):
    """The identities of the flow, or those of the target. Each is that of one *mean*."""

    cones: tuple[Cones, ...]  # only the first reach into the arms
    columns: Float[Array, "means inputs points"]  # of `A`, for the centre
    arms: Float[Array, "means arms monomials points"]  # they read only the first inputs
    offsets: Float[Array, "means 1+arms points"]


class Program(NamedTuple):
    flow: Family
    stop: Family  # its means are the last coefficients of the costate
    start: Float[Array, " monomials"]
    selection: Float[Array, "degree+1 2 degree+1"]  # a mean's inputs, from its slab's coefficients


Matrices = tuple[tuple[Array, ...], ...]  # by family and group: `(means, cones, basis, basis)`
Weights = tuple[Array, ...]  # by family: `(means, 1+arms, points)`


class Iterate(NamedTuple):
    costate: Float[Array, "coefficients monomials"]
    weights: Weights
    grams: Matrices
    moments: Matrices


class Report(NamedTuple):
    value: Array
    gap: Array
    residual: Array  # the largest in the identities


class Arrow(NamedTuple):
    """Cholesky factors of one mean's Hessian, with the arms eliminated first."""

    centre: Float[Array, "points points"]
    arms: Float[Array, "arms points points"]
    joints: Float[Array, "arms points points"]


def first_iterate(program: Program) -> Iterate:
    families, size = (program.flow, program.stop), len(program.selection)
    ones = tuple(
        tuple(np.tile(np.eye(c.basis.shape[2]), (*c.limits.shape[:2], 1, 1)) for c in family.cones)
        for family in families
    )
    count = len(program.flow.columns) // size * (size - 1) + 1
    weights = tuple(np.zeros(family.offsets.shape) for family in families)
    return Iterate(np.zeros((count, len(program.start))), weights, ones, ones)


def advance(program: Program, iterate: Iterate) -> tuple[Iterate, Report]:
    """The next iterate stays on the device. It is NaN once the arithmetic has broken down."""
    iterate, report = _step.on_device(program, iterate, at_once=devices.is_accelerator())
    return iterate, Report(*map(float, report))


@Kernel
def _step(program: Program, iterate: Iterate, *, at_once: bool) -> tuple[Iterate, Report]:
    """With `at_once`, all means are factored together; else one by one, within the cache."""
    costate, weights, grams, moments = iterate
    roots = jax.tree.map(lambda x, s: _inverse_root(jnp.stack([x, s])), grams, moments)
    inverses = jax.tree.map(lambda root: root[1].mT @ root[1], roots)
    newton = _Newton(program, grams, inverses, at_once)
    order = sum(x.size // x.shape[-1] for x in jax.tree.leaves(grams))
    mismatch = jax.tree.map(
        lambda m, s: m + _BLUR * jnp.eye(s.shape[-1]) - s, _matrices(program, weights), moments
    )
    identities = _identities(program, costate)
    unpaid = _adjoint(program, costate, weights).at[0].add(program.start) - _PENALTY * costate

    def attempt(round_: Array, carried: tuple[Matrices, Iterate]) -> tuple[Matrices, Iterate]:
        """`aim` is what each `X S` should become."""
        aim = carried[0]
        wanted = jax.tree.map(lambda a, x, r, s: (a - x @ r) @ s, aim, grams, mismatch, inverses)
        d_costate, d_weights = newton.solve(_minus(_values(program, wanted), identities), unpaid)
        d_moments = jax.tree.map(jnp.add, _matrices(program, d_weights), mismatch)
        d_grams = jax.tree.map(
            lambda a, x, d, s: _symmetric((a - x @ d) @ s) - x, aim, grams, d_moments, inverses
        )
        primal, dual = _lengths(roots, d_grams, d_moments)
        moved = Iterate(
            costate + primal * d_costate,
            _moved(weights, dual, d_weights),
            _moved(grams, primal, d_grams),
            _moved(moments, dual, d_moments),
        )
        gap = _inner(grams, moments)
        centring = jnp.clip(_inner(moved.grams, moved.moments) / gap, 0.1, 1) ** 2 * gap / order
        aim = jax.tree.map(lambda x, s: centring * jnp.eye(x.shape[-1]) - x @ s, d_grams, d_moments)
        return aim, moved

    moved = flow.fori_loop(0, 2, attempt, (jax.tree.map(jnp.zeros_like, grams), iterate))[1]
    residuals = _minus(_identities(program, moved.costate), _values(program, moved.grams))
    worst = functools.reduce(jnp.maximum, (abs(residual).max() for residual in residuals))
    return moved, Report(
        program.start @ moved.costate[0], _inner(moved.grams, moved.moments), worst
    )


class _Newton:
    """Solves `H dy + A dc = left` and `penalty dc - A' dy = right`."""

    def __init__(
        self, program: Program, grams: Matrices, inverses: Matrices, at_once: bool
    ) -> None:
        self.program, self.arrows, squares = program, [], []
        for family, own, others in zip(program[:2], grams, inverses, strict=True):
            parts = [cones[:2] for cones in family.cones], own, others, family.columns, family.arms
            arrow, square = (
                jax.vmap(_factored)(*parts) if at_once else flow.map(lambda p: _factored(*p), parts)
            )
            self.arrows.append(arrow)
            squares.append(square)
        count, size = len(program.selection), len(program.start)
        selection, by_mean = program.selection, squares[0].reshape(-1, count, 2, size, 2, size)
        slabs = jnp.einsum("bri,kbrvsw,bsj->kivjw", selection, by_mean, selection)
        ends = jnp.pad(
            squares[1], [(len(slabs) * (count - 1) + 1 - len(squares[1]), 0), (0, 0), (0, 0)]
        )
        ends += _PENALTY * jnp.eye(size)
        stops = jnp.pad(
            ends[:-1].reshape(-1, count - 1, size, size), [(0, 0), (0, 1), (0, 0), (0, 0)]
        )
        slabs += jnp.einsum("kivw,ij->kivjw", stops, np.eye(count))

        def eliminate(carried: Array, slab: Array) -> tuple[Array, tuple[Array, Array]]:
            slab = slab.at[:size, :size].add(carried)
            root = _cholesky(slab[:-size, :-size])
            joint = _forward(root, slab[-size:, :-size])
            return slab[-size:, -size:] - joint @ joint.T, (root, joint)

        last, self.chain = flow.scan(
            eliminate, 0 * ends[0], slabs.reshape(len(slabs), count * size, -1)
        )
        self.last = _cholesky(last + ends[-1])

    def solve(self, left: Weights, right: Array) -> tuple[Array, Weights]:
        d_costate = self._in_time(_adjoint(self.program, right, self._by_mean(left)) + right)
        return d_costate, self._by_mean(_minus(left, _linear(self.program, d_costate)))

    def _by_mean(self, values: Weights) -> Weights:
        return tuple(map(jax.vmap(_unbent), self.arrows, values))

    def _in_time(self, right: Array) -> Array:
        size = right.shape[1]

        def down(carried: Array, parts: tuple[Array, ...]) -> tuple[Array, Array]:
            root, joint, own = parts
            halfway = _forward(root, own.at[:size].add(carried))
            return -joint @ halfway, halfway

        def up(later: Array, parts: tuple[Array, ...]) -> tuple[Array, Array]:
            root, joint, halfway = parts
            own = _backward(root, halfway - later @ joint)
            return own[:size], own

        carried, halfway = flow.scan(
            down, 0 * right[0], (*self.chain, right[:-1].reshape(len(self.chain[0]), -1))
        )
        last = _backward(self.last, _forward(self.last, right[-1] + carried))
        earlier = flow.scan(up, last, (*self.chain, halfway), reverse=True)[1]
        return jnp.vstack([earlier.reshape(-1, size), last])


def _factored(
    cones: Any, grams: Any, inverses: Any, columns: Array, arms: Array
) -> tuple[Arrow, Array]:
    """For one mean: its Hessian's factors, and `A' H^-1 A`."""
    parts = [
        (*own, gram, inverse) for own, gram, inverse in zip(cones, grams, inverses, strict=True)
    ]
    centre, size = jnp.zeros((columns.shape[1],) * 2), arms.shape[1]
    for part in parts[len(arms) > 0 :]:
        centre += _summed_hessian(*part)
    if len(arms) == 0:
        whitened, none = _forward(root := _cholesky(centre), columns), jnp.zeros((0, *centre.shape))
        return Arrow(root, none, none), whitened @ whitened.T
    basis, _, gram, inverse = parts[0]
    up, down = (_hessians(basis, gram[side::2], inverse[side::2]) for side in (0, 1))
    roots, centre = _cholesky(up + down), centre + (up + down).sum(axis=0)
    joints, own = _forward(roots, up - down), _forward(roots, arms)
    root = _cholesky(centre - (joints @ joints.mT).sum(axis=0), centre)
    whitened = _forward(root, columns.at[:size].add(-(own @ joints.mT).sum(axis=0)))
    return Arrow(root, roots, joints), (whitened @ whitened.T).at[:size, :size].add(
        (own @ own.mT).sum(axis=0)
    )


def _hessians(basis: Array, grams: Array, inverses: Array) -> Float[Array, "cones points points"]:
    left, right = (
        ((basis @ each).reshape(-1, basis.shape[1]) @ basis.T) for each in (grams, inverses)
    )
    return (left * right).reshape(len(grams), len(basis), -1)


def _summed_hessian(basis: Array, limits: Array, grams: Array, inverses: Array) -> Array:
    if basis.shape[1] > _SMALL:
        return jnp.sum(
            limits[:, None] * limits[..., None] * _hessians(basis, grams, inverses), axis=0
        )

    def products(left: Array, right: Array) -> Array:
        outer = jnp.einsum("cp,cpi,cpj->pcij", limits, left, right)
        return outer.reshape(len(basis), -1)

    plain = jnp.broadcast_to(basis, (len(limits), *basis.shape))
    return products(basis @ grams, basis @ inverses) @ products(plain, plain).T


def _unbent(arrow: Arrow, values: Float[Array, "1+arms points"]) -> Array:
    """`H^-1 values`."""
    arms = _forward(arrow.arms, values[1:])
    centre = _forward(arrow.centre, values[0] - (arrow.joints @ arms[..., None]).sum(axis=0)[:, 0])
    centre = _backward(arrow.centre, centre)
    return jnp.vstack(
        [centre, _backward(arrow.arms, arms - jnp.einsum("apq,p->aq", arrow.joints, centre))]
    )


def _linear(program: Program, costate: Array) -> Weights:
    """`A costate`."""
    count, size = len(program.selection), len(program.start)
    slabs = costate[np.arange(0, len(costate) - 1, count - 1)[:, None] + np.arange(count)]
    inputs = jnp.einsum("brj,kjv->kbrv", program.selection, slabs).reshape(-1, 2 * size)
    return tuple(
        jnp.concatenate(
            [
                jnp.einsum("mvp,mv->mp", family.columns, own)[:, None],
                jnp.einsum("mavp,mv->map", family.arms, own[:, :size]),
            ],
            axis=1,
        )
        for family, own in (
            (program.flow, inputs),
            (program.stop, costate[-len(program.stop.columns) :]),
        )
    )


def _adjoint(program: Program, like: Array, weights: Weights) -> Array:
    return jax.linear_transpose(functools.partial(_linear, program), like)(weights)[0]


def _identities(program: Program, costate: Array) -> Weights:
    return jax.tree.map(
        jnp.add, _linear(program, costate), (program.flow.offsets, program.stop.offsets)
    )


def _matrices(program: Program, weights: Weights) -> Matrices:
    def of(cones: Cones, own: Array) -> Array:
        mixed = cones.limits * (cones.mixing @ own)
        return cones.basis[:, None].mT @ (mixed[..., None] * cones.basis[:, None])

    pairs = zip((program.flow, program.stop), weights, strict=True)
    return tuple(tuple(of(cones, own) for cones in family.cones) for family, own in pairs)


def _values(program: Program, grams: Matrices) -> Weights:
    """Of the sums of squares, times their limits."""

    def of(cones: Cones, gram: Array) -> Array:
        squares = jnp.sum(cones.basis[:, None] @ gram * cones.basis[:, None], axis=3)
        return cones.mixing.T @ (cones.limits * squares)

    pairs = zip((program.flow, program.stop), grams, strict=True)
    return tuple(sum(map(of, family.cones, own)) for family, own in pairs)


def _lengths(roots: Matrices, d_grams: Matrices, d_moments: Matrices) -> Array:
    """Of the two steps, which stop short of the cones' edges."""

    def steepest(root: Array, *changes: Array) -> Array:
        return -jnp.linalg.eigvalsh(root @ jnp.stack(changes) @ root.mT).min(axis=(1, 2, 3))

    falls = jnp.stack(jax.tree.leaves(jax.tree.map(steepest, roots, d_grams, d_moments)))
    return 1 / jnp.maximum(falls.max(axis=0) / _TO_THE_EDGE, 1)


def _cholesky(matrix: Array, scale: Array | None = None) -> Array:
    """The upper factor `R`. LAPACK reads it, and the rows below, in place; else XLA would copy."""
    ridge = _RIDGE * jnp.eye(matrix.shape[-1]) * (matrix if scale is None else scale)
    return jax.lax.linalg.cholesky((matrix + ridge).mT, symmetrize_input=False).mT


def _forward(root: Array, rows: Array, *, is_backward: bool = False) -> Array:
    """`rows / R`; or backward, `rows / R'`. There may be just one row for each factor."""
    solve = functools.partial(
        jax.lax.linalg.triangular_solve, left_side=True, lower=True, transpose_a=is_backward
    )
    return solve(root.mT, rows) if rows.ndim < root.ndim else solve(root.mT, rows.mT).mT


_backward = functools.partial(_forward, is_backward=True)


def _inverse_root(matrices: Array) -> Array:
    """`L`, such that `L' L` is the inverse."""
    identity = jnp.broadcast_to(jnp.eye(matrices.shape[-1]), matrices.shape)
    return _backward(_cholesky(matrices), identity)


def _symmetric(matrices: Array) -> Array:
    return (matrices + matrices.mT) / 2


def _minus(a: Any, b: Any) -> Any:
    return jax.tree.map(jnp.subtract, a, b)


def _moved(tree: Any, length: Array, direction: Any) -> Any:
    return jax.tree.map(lambda here, step: here + length * step, tree, direction)


def _inner(a: Matrices, b: Matrices) -> Array:
    return sum(jax.tree.leaves(jax.tree.map(jnp.vdot, a, b)))
