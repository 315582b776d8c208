"""What a planner returns."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..arithmetic.backend import Array
from ..runtime.tree import Tree
from .program import Given, Iterate
from .shooting import Shooting


class Plan(Tree):
    """A locally optimal path, as a pytree. It proves nothing.

    Attributes:
        cost: The time from the start to the arrival; or the problem's cost, if it has one.
        ts: Times, shape `(k + 1,)`. The end of each phase but the last is there twice.
        xs: States at those times, shape `(k + 1, n)`. Periodic states are wrapped.
        us: Controls, shape `(k, m)`. `us[i]` is held on `[ts[i], ts[i + 1])`.
        costates: The gradient of the cost to go at each of `xs`.
        converged: If not, the other fields are finite but mean nothing, and their slopes are 0.
    """

    cost: jax.Array
    ts: jax.Array
    xs: jax.Array
    us: jax.Array
    costates: jax.Array
    converged: jax.Array
    _iterate: Iterate = dataclasses.field(repr=False)  # for a warm start, and for derivatives


class Path(NamedTuple):
    ts: Array
    xs: Array
    us: Array
    costates: Array


def path_of(shooting: Shooting, given: Given, iterate: Iterate) -> Path:
    states = jax.vmap(shooting.state_of, (None, 0))(given, iterate.z[1:])
    xs, us = jnp.stack(shooting.model.system.wrap(jnp, list(states.x.T)), axis=1), []
    for k, (leg, first) in enumerate(zip(shooting.legs, shooting.firsts, strict=False)):
        z = iterate.z[first : first + len(leg.us)]
        own = jax.vmap(functools.partial(shooting.control_of, k))(leg.us, z)
        own = jnp.stack(shooting.limits[k].controls.project(jnp, own.T), axis=1)
        us += [own, own[-1:]]
    costates = iterate.costates[:-1, : shooting.model.size] * shooting.cost_unit / shooting.unit
    return Path(states.t, xs, jnp.concatenate(us[:-1]), costates)
