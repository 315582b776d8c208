"""A primal-dual interior-point method with exact Hessians, as one loop.

It follows IPOPT (Wächter and Biegler, 2006), and takes its constants, but has no restoration phase.
Its line search judges all its step lengths at once, and its filter holds only the last iterate.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..arithmetic.backend import Array
from .newton import Residuals, Step, newton_step, pulled_back, stiffness_of
from .program import Given, Iterate, Linearised, Program, Values
from .riccati import applied

_LAST_BARRIER = 1e-6  # a stage costs about 1
_FEASIBLE, _STATIONARY = 1e-6, 1e-4
_MOST_STEPS = 60
_PATIENCE, _ACCEPTABLE = 30, 100.0  # after so many steps, so many times those errors will do
_CENTRED = 10.0  # times the barrier parameter: the error at which that falls
_FALL, _POWER = 0.2, 1.5
_TO_THE_BOUNDARY = 0.99
_LENGTHS = np.array([1, 0.5, 0.2, 0.05, 0.01])
_SHORT, _MOST_DAMPING = 0.1, 1.0  # the length of a step that calls for damping
_MARGIN = 1e-5  # of the filter


class Outcome(NamedTuple):
    iterate: Iterate
    barrier: Array
    ridge: Array  # the last that convexity needed
    damping: Array  # a further one, after steps that had to be cut short
    steps: Array
    converged: Array


def minimise(program: Program, given: Given, guess: Iterate, barrier: Array) -> Outcome:
    """Of the `guess`, the slacks are not read."""
    is_equality = program.is_equality
    rows = program.evaluate(given, guess.z).rows
    slacks = jnp.maximum(-rows, barrier / jnp.maximum(guess.multipliers, jnp.sqrt(barrier)))
    multipliers = jnp.maximum(guess.multipliers, barrier / slacks)
    guess = guess._replace(
        multipliers=jnp.where(is_equality, guess.multipliers, multipliers),
        slacks=jnp.where(is_equality, 0, slacks),
    )

    def turn(state: Outcome) -> Outcome:
        model = program.linearise(given, state.iterate)
        infeasible, dual = _errors(program, model, state.iterate)
        products = state.iterate.slacks * state.iterate.multipliers
        leeway = jnp.where(state.steps > _PATIENCE, _ACCEPTABLE, 1)
        is_done = (infeasible < leeway * _FEASIBLE) & (dual < leeway * _STATIONARY)
        is_done &= products.max() < _CENTRED * _LAST_BARRIER
        off_centre = abs(products - state.barrier).max(where=~is_equality, initial=0)
        is_centred = jnp.stack([infeasible, dual, off_centre]).max() < _CENTRED * jnp.maximum(
            state.barrier, leeway * _FEASIBLE
        )
        lower = jnp.maximum(
            jnp.minimum(_FALL * state.barrier, state.barrier**_POWER), _LAST_BARRIER
        )
        state = state._replace(barrier=jnp.where(is_centred, lower, state.barrier))
        return jax.lax.cond(
            is_done,
            lambda: state._replace(converged=is_done),
            lambda: _advanced(program, given, model, state),
        )

    # Without costates the Hessian is 0, and says nothing of how far a step may go.
    damping = jnp.where(guess.costates.any(), 0, _MOST_DAMPING)
    first = Outcome(guess, barrier, jnp.array(0.0), damping, jnp.array(0), jnp.array(False))
    return jax.lax.while_loop(lambda s: ~s.converged & (s.steps < _MOST_STEPS), turn, first)


def _errors(program: Program, model: Linearised, iterate: Iterate) -> tuple[Array, Array]:
    defects = program.defects(model.values, iterate.z)
    infeasible = jnp.maximum(abs(defects).max(), abs(model.values.rows + iterate.slacks).max())
    gradients = model.gradients + pulled_back(program, model, iterate.multipliers)
    gradients += applied(model.flows.mT, iterate.costates)
    gradients -= jnp.pad(iterate.costates[:-1], [(1, 0), (program.controls, 0)])
    return infeasible, abs(gradients).max() / jnp.maximum(abs(iterate.costates).mean(), 1)


def _advanced(program: Program, given: Given, model: Linearised, state: Outcome) -> Outcome:
    now, barrier, is_equality = state.iterate, state.barrier, program.is_equality
    stiffness = stiffness_of(program, now)
    centred = jnp.where(is_equality, 0, barrier / now.multipliers)  # the slacks on the central path
    offsets = now.multipliers + stiffness * (model.values.rows + centred)
    residuals = Residuals(model.gradients, program.defects(model.values, now.z), offsets)
    # Where many paths are almost as good, the steps would wander among them for ever.
    lateness = jnp.clip((state.steps - _PATIENCE) / (_MOST_STEPS - _PATIENCE), 0)
    damping = jnp.maximum(state.damping, _MOST_DAMPING * lateness**3)
    damped = model._replace(hessians=model.hessians + damping * np.eye(now.z.shape[1]))
    step = newton_step(program, damped, stiffness, residuals, state.ridge)
    after, length = _searched(program, given, model.values, now, step, barrier)
    is_finite = jnp.stack([jnp.isfinite(part).all() for part in after]).all()
    return Outcome(
        jax.tree.map(lambda new, old: jnp.where(is_finite, new, old), after, now),
        barrier,
        jnp.where(step.ridge > 0, step.ridge, state.ridge),
        jnp.where(
            length < _SHORT,
            jnp.clip(10 * state.damping, _MOST_DAMPING / 100, _MOST_DAMPING),
            state.damping / 10,
        ),
        jnp.where(is_finite, state.steps + 1, _MOST_STEPS),
        state.converged,
    )


def _searched(
    program: Program, given: Given, values: Values, now: Iterate, step: Step, barrier: Array
) -> tuple[Iterate, Array]:
    """The longest step that lowers the violation, or the cost with its barrier."""
    is_inequality = ~program.is_equality
    d_multipliers = step.multipliers - now.multipliers
    d_slacks = jnp.where(
        is_inequality, (barrier - now.slacks * step.multipliers) / now.multipliers, 0
    )

    def longest(positive: Array, change: Array) -> Array:
        fastest = (-change / (positive + ~is_inequality)).max(where=is_inequality, initial=0)
        return 1 / jnp.maximum(fastest / jnp.maximum(_TO_THE_BOUNDARY, 1 - barrier), 1)

    def merits(z: Array, slacks: Array, own: Values) -> tuple[Array, Array]:
        violation = abs(program.defects(own, z)).sum() + abs(own.rows + slacks).sum()
        return violation, own.cost - barrier * jnp.log(slacks + ~is_inequality).sum()

    def trial(length: Array) -> tuple[Array, Array, Array]:
        z = now.z + length * step.z
        own = program.evaluate(given, z)
        slacks = jnp.maximum(now.slacks + length * d_slacks, -own.rows) * is_inequality
        return slacks, *merits(z, slacks, own)

    lengths = longest(now.slacks, d_slacks) * _LENGTHS
    violation, cost = merits(now.z, now.slacks, values)
    slacks, violations, costs = jax.vmap(trial)(lengths)
    is_better = (violations < (1 - _MARGIN) * violation) | (costs < cost - _MARGIN * violation)
    is_better &= violations < jnp.maximum(2 * violation, 1)
    is_better |= violations < 1e-4
    best = jnp.where(is_better.any(), is_better.argmax(), len(lengths) - 1)
    dual_length = jnp.where(is_inequality, longest(now.multipliers, d_multipliers), lengths[best])
    after = Iterate(
        now.z + lengths[best] * step.z,
        now.costates + lengths[best] * (step.costates - now.costates),
        now.multipliers + dual_length * d_multipliers,
        slacks[best],
    )
    return after, lengths[best]
