"""A Newton step on the optimality conditions, with the rows eliminated stage by stage.

Each row's next multiplier is `offset + stiffness * (its change)`. The stiffness is the inverse of
slack over multiplier plus a softness. That is a dual regularisation: so rows may repeat one
another, as the equalities on a quaternion do.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..arithmetic.backend import Array
from . import riccati
from .program import Iterate, Linearised, Program
from .riccati import applied, product

_SOFTNESS = 1e-9  # with more, a plan that has overshot its target would not turn back
_LEAST_RIDGE = 1e-9  # so that a control which nothing reads stays put
# Of the primal regularisation, as in IPOPT (Wächter and Biegler, 2006, algorithm IC).
_FIRST_RIDGE, _MOST_RIDGE, _UP, _DOWN = 1e-4, 1e12, 8.0, 3.0


class Residuals(NamedTuple):
    gradients: Array  # of the cost, for each stage
    defects: Array
    offsets: Array  # for each row


class Step(NamedTuple):
    z: Array  # its change
    costates: Array  # their next values
    multipliers: Array  # likewise
    rows: Array  # their change
    ridge: Array  # that it took to make the problem convex


def stiffness_of(program: Program, iterate: Iterate) -> Array:
    compliance = iterate.slacks / jnp.where(program.is_equality, 1, iterate.multipliers)
    return 1 / (compliance + _SOFTNESS)


def pulled_back(program: Program, model: Linearised, weights: Array) -> Array:
    """The gradient of a weighted sum of the rows."""
    pairs = zip(model.jacobians, program.by_block(weights), strict=True)
    return program.by_stage([applied(jacobian.mT, own) for jacobian, own in pairs])


def newton_step(
    program: Program, model: Linearised, stiffness: Array, residuals: Residuals, last_ridge: Array
) -> Step:
    pairs = zip(model.jacobians, program.by_block(stiffness), strict=True)
    barriers = program.by_stage([product(j.mT * own[:, None], j) for j, own in pairs])
    gradients = residuals.gradients + pulled_back(program, model, residuals.offsets)
    count, width = gradients.shape
    costs = jnp.block(
        [
            [model.hessians + barriers, gradients[..., None]],
            [gradients[:, None], jnp.zeros((count, 1, 1))],
        ]
    )
    one = jnp.broadcast_to(jnp.eye(width + 1)[-1], (count, 1, width + 1))
    flows = jnp.block([[model.flows, residuals.defects[..., None]], [one]])

    def attempt(state: tuple[riccati.Factors, Array]) -> tuple[riccati.Factors, Array]:
        failed = state[1]
        first = jnp.where(last_ridge > 0, last_ridge / _DOWN, _FIRST_RIDGE)
        ridge = jnp.where(failed < 0, 0, jnp.where(failed > 0, _UP * failed, first))
        return riccati.backward(costs + (ridge + _LEAST_RIDGE) * jnp.eye(width + 1), flows), ridge

    size = program.states + 1
    none = riccati.Factors(
        jnp.zeros((count, program.controls, size)), jnp.zeros((count, size, size)), jnp.array(False)
    )
    factors, ridge = jax.lax.while_loop(
        lambda state: ~state[0].is_convex & (state[1] < _MOST_RIDGE),
        attempt,
        (none, jnp.array(-1.0)),
    )
    z, costates = riccati.forward(factors, flows)
    changes = zip(model.jacobians, program.of_blocks(z), strict=True)
    rows = jnp.concatenate([applied(jacobian, own).ravel() for jacobian, own in changes])
    return Step(z, costates, residuals.offsets + stiffness * rows, rows, ridge)
