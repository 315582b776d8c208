"""Plan many optimal paths at once, and train a network to steer as they do.

python examples/imitation.py [PATHS]
"""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import optax

import mintime_jax as mt

count = int(sys.argv[1]) if len(sys.argv) > 1 else 10_000
solution = mt.solve(mt.problems.get("zermelo"))
keys = jax.random.split(jax.random.key(0), 4)
corners = jnp.array([[-0.6, -1], [0.1, -0.5]])
starts = jax.random.uniform(keys[0], (count, 2), minval=corners[0], maxval=corners[1])
plans = jax.vmap(solution.planner())(starts)
kept = jax.tree.map(lambda rows: rows[plans.converged], plans)
inputs = jnp.dstack([kept.ts[:, :-1, None], kept.xs[:, :-1]]).reshape(-1, 3)
controls = kept.us.reshape(-1, 2)


def policy(weights: Any, inputs: jax.Array) -> jax.Array:
    u = jnp.tanh(inputs @ weights[0] + weights[1]) @ weights[2]
    return u / jnp.linalg.norm(u, axis=-1, keepdims=True)


def loss(weights: Any, rows: jax.Array) -> jax.Array:
    return jnp.mean((policy(weights, inputs[rows]) - controls[rows]) ** 2)


def train(carry: Any, rows: jax.Array) -> tuple[Any, jax.Array]:
    weights, state = carry
    error, slopes = jax.value_and_grad(loss)(weights, rows)
    updates, state = optimiser.update(slopes, state)
    return (optax.apply_updates(weights, updates), state), error


optimiser = optax.adam(optax.cosine_decay_schedule(0.03, 3000))
weights = (
    jax.random.normal(keys[1], (3, 64)),
    jnp.zeros(64),
    jax.random.normal(keys[2], (64, 2)) / 8,
)
batches = jax.random.randint(keys[3], (3000, 256), 0, len(inputs))
(weights, _), errors = jax.lax.scan(train, (weights, optimiser.init(weights)), batches)
print(f"{len(kept.cost)} of {count} plans converged.")
print(f"The network's controls are off by {jnp.sqrt(errors[-100:].mean()):.3f}.")
