"""The whole plan as one jitted function, with its rule for derivatives."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values

from ..arithmetic.backend import Array
from .boundary import in_float64, varying_alike
from .guesses import later, slower, starting_at
from .interior_point import minimise
from .plan import Path, Plan, path_of
from .program import Given, Iterate
from .routes import Routes
from .sensitivity import pulled_back
from .shooting import Shooting

_HUGE = 1e30  # more would not fit a float32
_ACCURATE = 3e-3  # of the path's extent: the errors of all steps, against steps of half the length


class Attempt(NamedTuple):
    is_warm: bool  # else it begins on a stored route
    slower: float  # than that guess. With too little time to arrive in, the steps jam at the limits
    barrier: float


_ATTEMPTS = (
    Attempt(True, 1, 1e-5),
    Attempt(True, 3, 1e-1),
    Attempt(False, 1, 1e-3),
    Attempt(False, 2, 1e-1),
    Attempt(False, 5, 1e-1),
)


class Warm(NamedTuple):
    iterate: Iterate
    ts: Array
    is_sound: Array  # if not, the plan begins on a stored route

    @classmethod
    def none(cls, like: Iterate) -> "Warm":
        return cls(like, np.zeros(len(like.z) - 1), np.False_)


PlanKernel = Callable[[Given, Routes, Warm], Plan]


def kernel_of(shooting: Shooting) -> PlanKernel:
    finer = dataclasses.replace(shooting, substeps=2 * shooting.substeps).program
    forward = in_float64(functools.partial(_planned, shooting, finer.evaluate))
    backward = in_float64(functools.partial(_derivative, shooting))

    @jax.custom_vjp
    def plan(given: Given, routes: Routes, warm: Warm) -> Plan:
        return forward(given, routes, warm)

    def with_residuals(*arguments: Any) -> tuple[Plan, tuple[Given, Iterate, Array]]:
        given, *rest = custom_vjp_primal_tree_values(arguments)
        found = forward(given, *rest)
        return found, (given, found._iterate, found.converged)

    def rule(residuals: tuple[Given, Iterate, Array], cotangent: Plan) -> tuple[Any, ...]:
        parts = cotangent.cost, cotangent.ts, cotangent.xs, cotangent.us, cotangent.costates
        are_zero = [isinstance(part, SymbolicZero) for part in parts]
        cost, *path = (
            jnp.zeros(part.shape, part.dtype) if is_zero else part
            for part, is_zero in zip(parts, are_zero, strict=True)
        )
        return backward(*residuals, cost, None if all(are_zero[1:]) else Path(*path)), None, None

    plan.defvjp(with_residuals, rule, symbolic_zeros=True)
    # Within `shard_map`, this sums the derivatives by what all devices share.
    return jax.jit(lambda *arguments: plan(*varying_alike(arguments)))


def _planned(
    shooting: Shooting,
    finely: Callable[..., Any],
    given: Given,
    routes: Routes,
    warm: Warm,
) -> Plan:
    program = shooting.program
    left = later(shooting, warm.iterate, given.time - warm.ts[0])
    route, table = routes.best_for(shooting, given), jnp.array(_ATTEMPTS, float)

    def attempt(state: tuple[Array, Iterate, Array, Array]) -> tuple[Array, Iterate, Array, Array]:
        is_warm, factor, barrier = table[state[0]]
        guess = jax.tree.map(functools.partial(jnp.where, is_warm), left, route)
        guess, own = starting_at(shooting, slower(shooting, guess, factor), given)
        outcome = minimise(program, own, guess, barrier)
        values = finely(own, z := outcome.iterate.z)
        # A plan with much longer steps than the solved path's may owe its arrival to the mesh.
        is_accurate = abs(program.defects(values, z)).sum(axis=0).max() < _ACCURATE
        return state[0] + 1, outcome.iterate, outcome.converged & is_accurate, values.cost

    first = jnp.where(warm.is_sound, 0, sum(own.is_warm for own in _ATTEMPTS))
    _, iterate, converged, cost = jax.lax.while_loop(
        lambda state: (state[0] < len(table)) & ~state[2],
        attempt,
        (first, route, jnp.array(False), jnp.zeros(())),
    )
    given = starting_at(shooting, iterate, given)[1]
    parts = cost * shooting.cost_unit, path_of(shooting, given, iterate), iterate
    cost, path, iterate = jax.tree.map(lambda part: jnp.where(abs(part) < _HUGE, part, 0), parts)
    return Plan(cost, **path._asdict(), converged=converged, _iterate=iterate)


def _derivative(
    shooting: Shooting, given: Given, iterate: Iterate, converged: Array, *cotangents: Any
) -> Given:
    gradient = pulled_back(shooting, starting_at(shooting, iterate, given)[1], iterate, *cotangents)
    return jax.tree.map(lambda part: jnp.where(converged, part, 0), gradient)
