import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mintime_jax as mt
from mintime_jax.methods.ladder import oracle
from mintime_jax.model.build import build_model
from mintime_jax.model.domain import Boxes
from mintime_jax.value.axis import make_axis
from mintime_jax.value.basis import ProductBasis
from mintime_jax.value.function import ValueFunction

pytestmark = pytest.mark.usefixtures("float64")


def random_question(name, degree):
    model = build_model(mt.problems.get(name))
    lower, upper = np.r_[0, model.system.lower], np.r_[1.1, model.system.upper]
    basis = ProductBasis(
        tuple(make_axis("monomial", degree, e) for e in zip(lower, upper, strict=True))
    )
    value = ValueFunction(basis, np.random.default_rng(0).normal(size=basis.size))

    def plain_value(z):
        y = 2 * (z - lower) / (upper - lower) - 1
        return jnp.prod(y**basis.layout.indices, axis=1) @ value.coefficients

    def plain_violation(z):
        gradient, u = jax.grad(plain_value)(z), jnp.zeros(model.system.controls.size)

        def rate(u):
            return gradient[1:] @ model.problem.dynamics(z[0], z[1:], u)

        return -(1 + gradient[0] + rate(u) - jnp.linalg.norm(jax.grad(rate)(u)))

    question = oracle.Question(model.system, value, 1.0, 0.0, 0.0)
    return question, jax.jit(jax.vmap(plain_value)), jax.jit(jax.vmap(plain_violation))


@pytest.mark.parametrize(("name", "degree"), [("zermelo", 6), ("brockett6", 3)])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-11), (np.float32, 1e-3)])
def test_blocks_agree_with_plain_autodiff(name, degree, dtype, tolerance):
    question, _, plain = random_question(name, degree)
    basis, rng = question.value.basis, np.random.default_rng(1)
    left, right = np.split(rng.uniform(*basis.box, (8, len(basis.axes))).T, [basis.layout.split])
    fast = jax.jit(oracle.block_violations, static_argnums=3)(question, left, right, dtype)
    pairs = np.vstack([np.repeat(left, 8, axis=1), np.tile(right, 8)])
    assert fast.dtype == dtype
    np.testing.assert_allclose(fast.ravel(), plain(pairs.T), atol=tolerance)


def test_ascent_beats_sampling_and_millions_of_samples_work():
    question, value, violation = random_question("zermelo", 4)
    rng, (lower, upper) = np.random.default_rng(0), question.value.basis.box
    whole = Boxes(lower[None], upper[None])
    regions = [whole, whole.within([0, -0.05, -0.05], [9, 0.05, 0.05]), whole.until(-1)]
    seeds = oracle.Found(np.full((5, 1), -0.1), None, np.zeros(1, int))
    _, found = oracle.find_violations(
        question, regions, seeds, rng, samples=3_000_000, single_precision=False
    )
    on_path = found.kinds == oracle.PATH
    np.testing.assert_allclose(
        found.violations[on_path], violation(found.points[:3, on_path].T), atol=1e-10
    )
    assert (
        found.violations[on_path].max() >= violation(rng.uniform(lower, upper, (20_000, 3))).max()
    )
    inside = rng.uniform([0, -0.05, -0.05], [1.1, 0.05, 0], (20_000, 3))
    inside = inside[np.hypot(*inside.T[1:]) <= 0.05]
    assert found.violations[~on_path].max() >= value(inside).max()
    assert np.hypot(*found.points[1:3, ~on_path]).max() < 0.05 + 1e-4


@pytest.mark.parametrize(("name", "degree"), [("zermelo", 6), ("brockett6", 2)])
def test_slopes_of_the_ascent_agree_with_plain_autodiff(name, degree):
    question, value, violation = random_question(name, degree)
    lower, upper = question.value.basis.box
    z, step = np.random.default_rng(2).uniform(lower, upper, (5, len(lower))), 1e-6
    stencil = z.T[:, None] + step * np.eye(len(lower), len(lower) + 1, 1)[..., None]
    us = np.zeros(question.system.controls.size)
    *fast, _ = jax.jit(oracle._around)(question, stencil, us)
    for ours, plain in zip(fast, (violation, value), strict=True):
        slopes = jax.grad(lambda z, plain=plain: plain(z).sum())(z)
        np.testing.assert_allclose((ours[1:] - ours[0]).T / step, slopes, rtol=1e-3, atol=1e-3)
