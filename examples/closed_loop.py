"""Model-predictive control in one `lax.scan`, of a quadrotor that is 20% heavier than its model."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

import mintime_jax as mt

STEP, STEPS = 0.01, 200
HEAVIER = jnp.array([1.2, 1.0])  # the thrust does that much less

problem = mt.problems.get("quadrotor")
solution = mt.solve(problem)
planner = solution.planner()


def step(carry: tuple[jax.Array, mt.Plan], t: jax.Array) -> tuple[Any, jax.Array]:
    x, plan = carry
    new = planner(x, time=t, warm=plan)
    plan = jax.tree.map(functools.partial(jnp.where, new.converged), new, plan)
    # Hold the mean of the plan's controls over the step; or, if it has run out, its last.
    held = jnp.diff(jnp.clip(plan.ts, t, t + STEP))
    u = jnp.where(held.sum() > 0, held @ plan.us / held.sum(), plan.us[-1]) / HEAVIER
    x = x + STEP * problem.dynamics(t, x + STEP / 2 * problem.dynamics(t, x, u), u)
    return (x, plan), x


first = planner()
_, xs = jax.lax.scan(step, (first.xs[0], first), STEP * jnp.arange(STEPS))
misses = abs((xs - first.xs[-1]) / jnp.ptp(first.xs, axis=0)).max(axis=1)
print(f"The model would take {first.cost:.2f} s.")
print(
    f"The drone is within {misses.min():.1%} of its way after {STEP * (misses.argmin() + 1):.2f} s."
)
