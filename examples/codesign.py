"""Choose a winch's gear ratio by gradient descent through the minimal time.

A high ratio pulls harder, but the motor's back voltage then limits the speed.
"""

import dataclasses

import jax
import jax.numpy as jnp
import optax

import mintime_jax as mt


def dynamics(t: jax.Array, x: jax.Array, u: jax.Array, ratio: jax.Array) -> jax.Array:
    return jnp.array([x[1], ratio * (u[0] - ratio * x[1])])


problem = mt.Problem(
    dynamics,
    start=[0, 0],
    states=mt.Box([-jnp.inf, -jnp.inf], jnp.inf),
    controls=mt.Box(-1, 1),
    target=[4, 0],
    parameters=0.5,
)
planner = mt.solve(problem, methods=["collocation"]).planner()
time_and_slope = jax.jit(jax.value_and_grad(lambda ratio: planner(parameters=ratio).cost))

ratio, optimiser = jnp.array(problem.parameters), optax.adam(0.03, b1=0.5)
state = optimiser.init(ratio)
for _ in range(60):
    time, slope = time_and_slope(ratio)
    update, state = optimiser.update(slope, state)
    ratio = optax.apply_updates(ratio, update)
print(f"A ratio of {ratio:.3f} takes {time:.4f}.")

# A plan proves nothing. This does, for the ratio that was chosen.
solution = mt.solve(dataclasses.replace(problem, parameters=ratio))
print(solution)
