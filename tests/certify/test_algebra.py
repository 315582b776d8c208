"""Formulas multiplied out exactly, and the polynomial systems that are made of them."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from numpy import inf, pi

import mintime_jax as mt
from benchmarks.models import spin_flip
from mintime_jax.certify.memory import Memory
from mintime_jax.certify.squares.proof import SquaresCertificate
from mintime_jax.errors import UnsupportedError
from mintime_jax.expression.algebra.simplified import simplified
from mintime_jax.expression.calculus import inputs_read
from mintime_jax.methods.squares.points import value_at
from mintime_jax.model.build import build_model
from mintime_jax.runtime.clock import Clock

pytestmark = pytest.mark.usefixtures("float64")


def as_an_engine_would(t, x, u):
    """A pendulum on a far-off pivot: by a quaternion, a Cholesky solve and a clipped motor."""
    c, s = jnp.cos(x[0] / 2), jnp.sin(x[0] / 2)
    arm = (x[2] + 2 * s * c) - x[2]
    root = jnp.sqrt(1.3 * (c * c + s * s))
    return [x[1], (jnp.clip(u[0], -1, 1) - 0.3 * arm) / root / root, 0 * x[2]]


def test_what_cancels_is_no_longer_read():
    sets = mt.Box([-pi, -3, -1e3], [pi, 3, 1e3]), mt.Box(-1, 1), mt.Box([1, 0, -inf], [1, 0, inf])
    problem = mt.Problem(as_an_engine_would, [0, 0, 5], *sets)
    box = np.array([[0, -pi, -3, -1e3, -1], [9, pi, 3, 1e3, 1]])
    assert inputs_read(simplified(build_model(problem).dynamics, box).rates)[1] == {0, 3}
    solution = mt.solve(problem, methods=["collocation", "tube"])
    assert solution.status is mt.Status.CERTIFIED
    assert solution._certificate.is_simplified
    assert mt.verify(problem, solution).ok
    assert not mt.verify(dataclasses.replace(problem, start=[0, 0.1, 5]), solution).lower_bound


def lifted_of(problem, horizon):
    heading = SquaresCertificate(0.0, horizon, horizon, None)
    return heading.planted(Memory(build_model(problem)), Clock.endless()).contractor.lifted


def orbit(t, x, u):
    pull = -x[:2] / jnp.linalg.norm(x[:2]) ** 3
    return jnp.concatenate([x[2:], pull + 0.1 * u - 0.2 * x[2:] * abs(x[2:])])


def sail(t, x, u):
    return [jnp.cos(x[1] + t) * (2 + jnp.tanh(x[0])), jnp.sin(u[0]) + jnp.exp(x[0] / 9) * u[1]]


@pytest.mark.parametrize(
    "make",
    [
        lambda: mt.problems.get("cart-pole"),
        lambda: mt.problems.get("satellite"),
        lambda: mt.problems.get("brockett6"),
        spin_flip,
        lambda: mt.Problem(
            orbit,
            [1, 1, 0, 0],
            mt.Box([0.5, 0.5, -1, -1], 2),
            mt.Box([-1] * 2, 1),
            mt.Box([-9] * 4, [0.9] + [9] * 3),
        ),
        lambda: mt.Problem(
            sail, [0, 0], mt.Box([-3, -pi], [3, pi]), mt.Box([-1] * 2, 1), [0.1, 0.1], periodic=[1]
        ),
    ],
)
def test_the_lifted_rates_hold_along_any_path(make):
    """The symbols are read off a path. They change as their rates say, but for the remainders."""
    lifted, rng = lifted_of(make(), 30), np.random.default_rng(0)
    model, step = lifted.model, 1e-3
    u, ys = model.system.controls.random(rng, 1)[:, 0], [np.r_[0, model.system.start]]

    def rate(y):
        return np.r_[1, model.system.dynamics.on_host(np.r_[y, u][:, None])[:, 0]]

    for _ in range(200):
        ys.append(ys[-1] + step * rate(ys[-1] + step / 2 * rate(ys[-1])))
    cells = np.stack([np.c_[ys, np.tile(u, (len(ys), 1))].T] * 2)
    zs = np.zeros((len(lifted.centre), len(ys)))
    for i in set(lifted.symbols) - lifted.remainders:
        zs[i] = (lifted.source.symbols.values(i, cells).lower - lifted.centre[i]) / lifted.scale[i]
    assert np.all(abs(zs) <= 1 + 1e-6)
    for i, rule in lifted.ring.rules.items():
        np.testing.assert_allclose(zs[i] ** 2, value_at(rule, zs), atol=1e-5)
    for i, numerator in lifted.rates.items():
        found = np.gradient(zs[i], step) * value_at(lifted.denominator, zs)
        free = sum(abs(float(c)) for m, c in numerator.items() if lifted.remainders & {*m})
        assert np.all(
            abs(found - value_at(numerator, zs))[1:-1] <= free + 2e-3 * abs(found).max() + 1e-9
        )


def test_twins_are_dropped_and_the_norm_is_found():
    lifted = lifted_of(spin_flip(), 4)
    assert len(lifted.rates) == 4
    (form,) = lifted.source.forms
    assert form.level == {(): -1} | {(i, i): 1 for i in lifted.rates}


def test_a_norm_that_only_nearly_holds_is_not_used():
    def problem(leak):
        sets = mt.Box([-2, -2], 2), mt.Box(-1, 1), mt.Box([-inf, 0.5], inf)
        return mt.Problem(
            lambda t, x, u: [-u[0] * x[1], (1 + leak * x[0]) * u[0] * x[0]], [1, 0], *sets
        )

    assert len(lifted_of(problem(0), 1).source.forms) == 1
    assert lifted_of(problem(1e-15), 1).source.forms == []


def test_an_angle_that_jumps_at_the_seam_is_refused():
    sets = mt.Box([-9, -3.1415926], [9, 3.1415926]), mt.Box(-1, 1), [1, 0]
    problem = mt.Problem(lambda t, x, u: [jnp.cos(x[1]), u[0]], [0, 0], *sets, periodic=[1])
    with pytest.raises(UnsupportedError, match="jumps"):
        lifted_of(problem, 2)
