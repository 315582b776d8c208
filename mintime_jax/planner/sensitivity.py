"""Derivatives of a plan by what it was given, without a pass through its iterations.

That of the cost is the Lagrangian's. For the path, the optimality conditions are differentiated,
which takes one more Newton step: with the path's cotangent as the gradient of the cost.
"""

import jax
import jax.numpy as jnp

from ..arithmetic.backend import Array
from .newton import Residuals, newton_step, stiffness_of
from .plan import Path, path_of
from .program import Given, Iterate
from .shooting import Shooting


def pulled_back(
    shooting: Shooting, given: Given, iterate: Iterate, of_cost: Array, of_path: Path | None
) -> Given:
    program = shooting.program

    def weighted(given: Given) -> Array:
        return of_cost * shooting.cost_unit * program.lagrangian(given, iterate)

    if of_path is None:
        return jax.grad(weighted)(given)
    pull_back = jax.vjp(lambda *both: path_of(shooting, *both), given, iterate)[1]
    direct, cotangent = pull_back(of_path)
    residuals = Residuals(cotangent.z, cotangent.costates, 0 * iterate.slacks)
    model, stiffness = program.linearise(given, iterate), stiffness_of(program, iterate)
    step = newton_step(program, model, stiffness, residuals, jnp.zeros(()))
    adjoint = Iterate(step.z, step.costates, step.multipliers, 0 * iterate.slacks)

    def total(given: Given) -> Array:
        value, slope = jax.jvp(lambda own: program.lagrangian(given, own), (iterate,), (adjoint,))
        return of_cost * shooting.cost_unit * value + slope

    return jax.tree.map(jnp.add, direct, jax.grad(total)(given))
