"""The iterate that a plan begins from: the solved path, or an earlier plan, moved to its start."""

import jax
import jax.numpy as jnp
import numpy as np

from ..arithmetic.backend import Array
from ..model.periodic import nearest_images
from .program import Given, Iterate
from .shooting import Shooting, State

_LEAST_LEFT = 0.02  # of the first phase


def on_the_path(shooting: Shooting) -> Iterate:
    """It has no multipliers yet."""
    program, given, firsts = shooting.program, shooting.stated(), shooting.firsts
    z = np.zeros((firsts[-1], program.controls + program.states))
    for k, (leg, limits) in enumerate(zip(shooting.legs, shooting.limits, strict=True)):
        own = z[firsts[k] : firsts[k + 1]]
        arcs = np.diff(leg.ts) / shooting.mesh(k).share
        states = State(leg.xs, leg.ts, np.r_[0, arcs], given.start[shooting.cyclic])
        scaled = jax.vmap(shooting.scaled, (None, State(0, 0, 0, None)))
        own[:, program.controls :] = scaled(given, states)
        steered = limits.steered
        own[:-1, : len(steered)] = leg.us[:, steered] / limits.control_unit[steered]
        own[:-1, program.controls - 1] = arcs / shooting.time_unit
    rows = np.zeros(len(program.is_equality))
    return Iterate(z, np.zeros((len(z), program.states)), rows, rows)


def later(shooting: Shooting, iterate: Iterate, elapsed: Array) -> Iterate:
    """What is left of it after that time, on the same shares of the first phase."""
    if shooting.limits[0].controls.listed:  # its values belong to their steps
        return iterate
    program, count = shooting.program, len(shooting.legs[0].us)
    clock = shooting.controls + shooting.model.size
    z, states = iterate.z, slice(program.controls, clock + 1)
    duration = z[count + 1, clock]
    gone = jnp.clip(elapsed / (shooting.time_unit * duration), 0, 1 - _LEAST_LEFT)
    knots = z[1 : count + 2, clock] / duration
    moved = gone + (1 - gone) * knots
    # The weights of the old steps in each new one, by their overlap; and likewise of the knots.
    overlaps = jnp.minimum(moved[1:, None], knots[1:]) - jnp.maximum(moved[:-1, None], knots[:-1])
    overlaps = overlaps.clip(0)
    at_knots = jax.vmap(jnp.interp, (None, None, 1), 1)

    ys = at_knots(moved, knots, z[1 : count + 2, states])
    us = overlaps @ z[1 : count + 1, : program.controls - 1] / jnp.diff(moved)[:, None]
    z = z.at[1 : count + 2, states].set(ys).at[1 : count + 1, : program.controls - 1].set(us)
    z = z.at[1:, clock].add(-gone * duration)
    z = z.at[1 : count + 2, [program.controls - 1, clock + 1]].multiply(1 - gone)
    costates = at_knots(moved, knots, iterate.costates[: count + 1])
    steps, *rest = program.by_block(iterate.multipliers)
    steps = steps.at[:count].set(overlaps / jnp.diff(knots) @ steps[:count])
    return iterate._replace(
        z=z,
        costates=iterate.costates.at[: count + 1].set(costates),
        multipliers=jnp.concatenate([part.ravel() for part in (steps, *rest)]),
    )


def slower(shooting: Shooting, iterate: Iterate, factor: Array) -> Iterate:
    """With all its times and durations so many times as long."""
    is_a_time, clock = np.zeros(iterate.z.shape, bool), shooting.controls + shooting.model.size
    is_a_time[:, clock : clock + 2] = is_a_time[1:, shooting.controls - 1] = True
    return iterate._replace(z=jnp.where(is_a_time, factor * iterate.z, iterate.z))


def starting_at(shooting: Shooting, iterate: Iterate, given: Given) -> tuple[Iterate, Given]:
    """The change of start fades along it. A periodic state starts on its nearest image."""
    size, controls = shooting.model.size, shooting.controls
    own = shooting.state_of(given, iterate.z[1]).x
    start = nearest_images(jnp, given.start, own, shooting.model.periods)
    is_chosen = given.is_free * np.isin(np.arange(size), shooting.free)
    change = (1 - is_chosen) * (start - own) / shooting.unit
    z = iterate.z.at[1:, controls : controls + size].add(jnp.outer(1 - shooting.shares[1:], change))
    return iterate._replace(z=z), given._replace(start=start)
