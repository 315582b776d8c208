import jax
import jax.numpy as jnp
import numpy as np
from reference import plane

from mintime_jax.methods.shooting.adjoint import rollout
from mintime_jax.model.build import build_model


def test_gradient_is_of_second_order(float64):
    def dynamics(t, x, u):
        return jnp.array([x[1] + t * u[0], jnp.sin(u[1] + t) - 3 * jnp.sin(x[0])])

    system, rng = build_model(plane(dynamics)).system, np.random.default_rng(0)
    segments = np.concatenate([np.full((4, 1, 1), 0.25), rng.uniform(-0.5, 0.5, (4, 2, 1))], 1)

    def error(substeps):
        def loss(segments, integrate):
            pieces = jnp.repeat(segments.at[:, 0].divide(substeps), substeps, axis=0)
            return jnp.sum(jnp.sin(integrate(system, pieces)[::substeps]))

        gradient = jax.jit(jax.grad(loss), static_argnums=1)
        return abs(gradient(segments, rollout) - gradient(segments, rollout.fun)).max()

    coarse, fine = error(4), error(8)
    assert fine < 5e-3
    assert 3.5 < coarse / fine < 4.5
