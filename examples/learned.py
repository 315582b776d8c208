"""A boat's drag is learned from measurements, and its fastest docking is proved for that model.

python examples/learned.py    # needs Equinox
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

import mintime_jax as mt

STEPS, BATCH = 1500, 256

keys = jax.random.split(jax.random.key(0), 3)
speeds = jax.random.uniform(keys[0], (STEPS, BATCH, 2), minval=-2, maxval=2)
forces = -0.3 * jnp.linalg.norm(speeds, axis=-1, keepdims=True) * speeds
forces += 0.02 * jax.random.normal(keys[1], forces.shape)

weights, shape = eqx.partition(eqx.nn.MLP(2, 2, 64, 2, jnp.tanh, key=keys[2]), eqx.is_array)
optimiser = optax.adam(optax.cosine_decay_schedule(1e-2, STEPS))


def loss(weights: eqx.Module, speeds: jax.Array, forces: jax.Array) -> jax.Array:
    return jnp.mean((jax.vmap(eqx.combine(weights, shape))(speeds) - forces) ** 2)


def learn(carry: tuple, batch: tuple) -> tuple[tuple, None]:
    weights, state = carry
    change, state = optimiser.update(jax.grad(loss)(weights, *batch), state)
    return (optax.apply_updates(weights, change), state), None


(weights, _), _ = jax.lax.scan(learn, (weights, optimiser.init(weights)), (speeds, forces))
drag = eqx.combine(weights, shape)

problem = mt.Problem(
    lambda t, x, u: jnp.concatenate([x[2:], u + drag(x[2:])]),
    start=[0, 0, 0, 0.5],
    states=mt.Box([-jnp.inf, -jnp.inf, -2, -2], [jnp.inf, jnp.inf, 2, 2]),  # where it has data
    controls=mt.Ball([0, 0], 1),
    target=[3, 1, 0, 0],
)
solution = mt.solve(problem, gap=0.02)
print(solution, "The path is proved:", solution.trajectory.is_proved)
