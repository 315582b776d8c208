import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import plane

import mintime_jax as mt
from mintime_jax.model.build import build_model
from mintime_jax.value.hamiltonian import minimum

pytestmark = pytest.mark.usefixtures("float64")


def mixed(t, x, u):
    return jnp.array([u[0] * jnp.cos(u[3]) + u[2] * x[1], u[1] * u[4] + jnp.sin(u[3])])


CASES = {
    "ball": (
        lambda: plane(lambda t, x, u: (1 + x**2) * u + t, controls=mt.Ball([1, 0], 2)),
        (0, 1),
    ),
    "box": (lambda: plane(lambda t, x, u: u + x * u[0], controls=mt.Box([-1, 0], [3, 1])), (0, 1)),
    "two minima": (lambda: mt.problems.get("regatta"), ()),
    "no rule": (lambda: plane(lambda t, x, u: u * jax.scipy.special.i0(x)), (0, 1)),
    "curved ball": (lambda: plane(lambda t, x, u: u - 0.8 * u[::-1] ** 2), ()),
    "product": (
        lambda: plane(
            mixed,
            controls=mt.Product(mt.Ball([0, 0], 1), mt.Box([0, -2], [1, 2]), mt.Finite([1, 2])),
        ),
        (0, 1, 2),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_no_sample_is_lower(name):
    make, affine = CASES[name]
    model, rng = build_model(make()), np.random.default_rng(0)
    z, p = rng.uniform(-1, 1, (3, 50)), rng.normal(size=(2, 50))
    p[:, 0] = 0
    value, u = map(np.array, jax.jit(minimum)(model.system, z, p))
    samples = model.system.controls.random(rng, 2000, 1)
    sampled = np.sum(p[:, None] * model.original.at(np, *z, *samples), axis=0).min(axis=0)
    assert model.system.controls.affine == affine
    assert np.all(value <= sampled + 1e-4)
    np.testing.assert_allclose(value, np.sum(p * model.original.at(np, *z, *u), axis=0), atol=1e-12)
    np.testing.assert_allclose(model.system.controls.strictly_inside(u.T), u.T, atol=1e-12)
