"""The walk must read array code as JAX does."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import expressions, models
from jax.scipy.interpolate import RegularGridInterpolator

from mintime_jax.errors import UnsupportedError
from mintime_jax.expression.calculus import is_affine, require_expressed
from mintime_jax.expression.formula import Formula

pytestmark = pytest.mark.usefixtures("float64")

MATRIX = np.arange(9.0).reshape(3, 3) / 7
MATRIX4 = np.sin(np.arange(16.0)).reshape(4, 4)
KNOTS, VALUES = np.array([-0.5, 0.0, 0.25, 0.7]), np.array([1.0, -2.0, 0.5, 3.0])


@jax.custom_jvp
def with_wrong_jvp(z):
    return jnp.sin(z)


with_wrong_jvp.defjvp(lambda primals, tangents: (0 * primals[0], tangents[0]))


@jax.custom_vjp
def with_vjp(z):
    return z**2


with_vjp.defvjp(lambda z: (z**2, z), lambda z, bar: (2 * z * bar,))


@jax.jit
def _interp(x, xp, fp):
    """It has the name of a function that the walk knows."""
    return x * xp[0] + fp[1]


def mass(z):
    return jnp.outer(z, jnp.cos(z)) / 4 + 2 * jnp.eye(3)


def unpacked(z):
    a, b, c = z
    return jnp.hstack([a * b, jnp.stack([c, a])])


FUNCTIONS = {
    "products": lambda z: jnp.einsum("ij,j,k->ik", MATRIX, z, z) @ z + jnp.cross(z, z[::-1]),
    "batched product": lambda z: jax.vmap(jnp.dot)(mass(z), mass(z).T),
    "solve": lambda z: jnp.linalg.solve(mass(z), z),
    "solve with a zero pivot": lambda z: jnp.linalg.solve(
        jnp.array([[0, 2 + z[0]], [1, z[1]]]), z[1:]
    ),
    "solve a constant matrix": lambda z: jnp.linalg.solve(MATRIX + np.eye(3), z),
    "inverse": lambda z: jnp.linalg.inv(mass(z)).ravel(),
    "determinant": lambda z: jnp.linalg.det(mass(z)),
    "norms": lambda z: jnp.array([jnp.linalg.norm(z, order) for order in (None, 1, jnp.inf)]),
    "indexing": lambda z: z[np.array([2, 0, 0])] * z[-1] + jnp.roll(z, 1) + jnp.tile(z[:1], 3),
    "set": lambda z: jnp.zeros(4).at[1].set(z[0]).at[2:].set(z[1:]),
    "add at": lambda z: z.at[np.array([0, 0, 2])].add(z).at[1].multiply(z[0]),
    "unpack": unpacked,
    "split and pad": lambda z: jnp.pad(
        jnp.concatenate(jnp.split(z, [1])[::-1]), 1, constant_values=2
    ),
    "reductions": lambda z: jnp.array(
        [z.sum(), z.prod(), z.max(), z.min(), z.mean(), *jnp.cumsum(z)]
    ),
    "any": lambda z: jnp.where(jnp.any(z > 0.5) & ~jnp.all(z > 0), z, -z),
    "select": lambda z: jnp.select([z > 0.3, z < -0.3], [z, z * z], 1.0),
    "switch": lambda z: jax.lax.switch(
        (z[0] > 0).astype(int) + (z[1] > 0), [jnp.sin, jnp.cos, jnp.exp], z
    ),
    "dynamic index": lambda z: jnp.asarray(VALUES)[jnp.floor(2 * z[0] + 2).astype(int)],
    "nested jit": jax.jit(lambda z: jax.checkpoint(jnp.tanh)(jax.jit(jnp.sin)(z))),
    "custom derivatives": lambda z: with_wrong_jvp(z) + with_vjp(z),
    "gradient": jax.grad(lambda z: jnp.sum(jnp.tanh(z) ** 2) * jnp.cos(z[0])),
    "scan": lambda z: jnp.append(
        *jax.lax.scan(lambda c, a: (c * a + z[0], c), 1.0, z, reverse=True)
    ),
    "loop": lambda z: jax.lax.fori_loop(0, 3, lambda i, c: jnp.sin(c) + z[i], 0.0),
    "polyval": lambda z: jnp.polyval(VALUES, z),
    "activations": lambda z: jax.nn.gelu(z) + jax.nn.elu(z) + jax.nn.softmax(z) + jax.nn.silu(z),
    "roots and logarithms": lambda z: (
        jnp.cbrt(z) + jnp.log10(2 + z) + jnp.log2(2 + z) + jnp.exp2(z)
    ),
    "network": lambda z: eqx.nn.MLP(3, 2, 8, 2, jnp.tanh, key=jax.random.key(0))(z),
    "interp": lambda z: jnp.interp(z, KNOTS, VALUES),
    "interp with ends": lambda z: jnp.interp(z, KNOTS, VALUES, left=7.0, right="extrapolate"),
    "interp with a period": lambda z: jnp.interp(3 * z, KNOTS, VALUES, period=1.5),
    "namesake": lambda z: _interp(z, KNOTS, VALUES),
    "cholesky": lambda z: jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(mass(z)), z),
    "pivoted factors": lambda z: jax.scipy.linalg.lu_solve(
        jax.scipy.linalg.lu_factor(mass(z)[::-1]), z
    ),
    "complex": lambda z: (jnp.exp(1j * z) / (2 + 1j * z) @ (MATRIX * 1j)).conj().imag,
    "grid interpolator": lambda z: RegularGridInterpolator((2 * KNOTS - 0.2,) * 2, MATRIX4)(z[:2]),
    "map coordinates": lambda z: jax.scipy.ndimage.map_coordinates(
        MATRIX4, [z + 1.5, z[::-1] + 1], 1
    ),
    "mapped table": lambda z: jax.vmap(lambda a: jnp.interp(a, KNOTS, VALUES))(z),
    "slope of a table": jax.grad(lambda z: jnp.interp(z, KNOTS, VALUES).sum()),
    "slope of a norm": jax.grad(lambda z: jnp.hypot(z[0] + 2, z[1]) + z[2]),
    "whole numbers": lambda z: 1.0 * ((9 * z).astype(int) // 2 + (9 * z).astype(int) % -3),
    "infinite clip": lambda z: jnp.clip(z, 0, jnp.inf) + jnp.nan_to_num(z),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_enclosures(name):
    points = np.random.default_rng(0).uniform(-1, 1, (3, 40))
    expected = np.array(jax.jit(jax.vmap(FUNCTIONS[name]))(points.T)).reshape(40, -1).T
    nodes = expressions(FUNCTIONS[name], 3)
    np.testing.assert_allclose(Formula.of(nodes).on_host(points), expected, rtol=1e-11, atol=1e-12)
    for model, values in zip(models(nodes, points - 1e-6, points + 1e-6), expected, strict=True):
        assert np.all((model.range.lower <= values) & (values <= model.range.upper))
        assert np.median(model.remainder) < 1e-4


@pytest.mark.parametrize("name", ["solve", "norms", "activations", "interp", "gradient"])
def test_derivatives(name):
    point = np.array([0.3, -0.2, 0.6])
    formula = Formula.of(expressions(FUNCTIONS[name], 3), differentiable=True)
    ours = jax.jit(jax.jacrev(lambda z: formula(*z)))(point)
    np.testing.assert_allclose(ours, jax.jit(jax.jacfwd(FUNCTIONS[name]))(point), atol=1e-10)


def test_an_interpolator_is_bounded_as_tightly_across_a_knot_as_a_table():
    curve = RegularGridInterpolator((KNOTS,), VALUES)
    nodes = expressions(lambda z: jnp.append(curve(z[:1]), jnp.interp(z[0], KNOTS, VALUES)))
    ours, table = models(nodes, *(np.array([[0.25 + side], [0]]) for side in (-1e-4, 1e-4)))
    assert ours.remainder < 4 * table.remainder < 1e-2


def test_derivative_is_finite_at_rest():
    formula = Formula.of(expressions(lambda z: jnp.linalg.norm(z) * z), differentiable=True)
    assert np.all(jax.jacrev(lambda z: formula(*z))(np.zeros(2)) == 0)


def test_unsupported_operation_is_named_with_its_line():
    def function(z):
        return jax.scipy.special.gammaln(z)

    line = function.__code__.co_firstlineno + 1
    with pytest.raises(UnsupportedError, match=rf"`lgamma` at .*test_walk.py:{line}.*`Table`"):
        require_expressed(expressions(function))


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda z: jnp.sin(z[0]) * z[1] + z[2] / (2 + z[0]), True),
        (lambda z: jnp.where(z[0] > 0, z[1], 2 * z[2]), True),
        (lambda z: jax.scipy.special.gammaln(z[0]) * z[1], True),
        (lambda z: jnp.linalg.solve(mass(jnp.full(3, z[0])), z), True),
        (lambda z: z[1] * z[2], False),
        (lambda z: jnp.abs(z[1]), False),
        (lambda z: jnp.where(z[1] > 1e9, 0, z[1]), False),
    ],
)
def test_affine_in_the_last_two(function, expected):
    assert is_affine(expressions(function, 3), [1, 2]) is expected
