"""Splines alone, on each kind of thing that a problem can state."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from lowering import lowered_for_cuda
from numpy import inf, pi

import mintime_jax as mt
from mintime_jax.certify.memory import Memory
from mintime_jax.certify.splines import bounds
from mintime_jax.methods.splines import banded, interior_point, rows
from mintime_jax.model.build import build_model
from mintime_jax.runtime import devices
from mintime_jax.runtime.cards import Cards
from mintime_jax.runtime.clock import Clock
from mintime_jax.runtime.kernel import Kernel

METHODS = ["collocation", "splines"]


def cart(**fields):
    fields = {
        "states": mt.Box([-inf, -inf], inf),
        "controls": mt.Box(-1, 1),
        "target": [0, 0],
    } | fields
    return mt.Problem(lambda t, x, u: [x[1], u[0]], [-1, 0], **fields)


def walker(dynamics, controls=None, target=(2,), **fields):
    return mt.Problem(dynamics, [0], mt.Box(-inf, inf), controls or mt.Box(-1, 1), target, **fields)


def boat(dynamics, controls, **fields):
    return mt.Problem(dynamics, [-2, 0], mt.Box([-3, -2], [3, 2]), controls, [2, 0], **fields)


KINDS = {
    "no box": (cart, 2),
    "the time": (lambda: walker(lambda t, x, u: t * u), 2),
    "a limit on the control": (
        lambda: walker(lambda t, x, u: u, mt.Box(-50, 50), constraint=lambda t, x, u: u - 1 - x),
        np.log(3),
    ),
    "a running cost": (
        lambda: walker(lambda t, x, u: u, mt.Box(-3, 3), running_cost=lambda t, x, u: 1 + u @ u),
        4,
    ),
    "a terminal cost": (
        lambda: walker(
            lambda t, x, u: u, target=mt.Box(1, 5), terminal_cost=lambda x: (x[0] - 3) ** 2
        ),
        2.75,
    ),
    "a jump": (lambda: walker(lambda t, x, u: u, via=[mt.Phase([-1], jump=lambda t, x: 2 * x)]), 5),
    "a ball and a thin wall": (
        lambda: boat(
            lambda t, x, u: u, mt.Ball([0, 0], 1), obstacles=[mt.Box([-0.01, -9], [0.01, 1.5])]
        ),
        2 * np.hypot(1.99, 1.5) + 0.02,
    ),
    "a heading": (
        lambda: boat(lambda t, x, u: [jnp.cos(u[0]) + 1, jnp.sin(u[0])], mt.Box(-pi, pi)),
        2,
    ),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.usefixtures("float64")
def test_it_comes_close_and_is_proved_again(kind, tmp_path):
    problem, time = KINDS[kind][0](), KINDS[kind][1]
    solution = mt.solve(problem, methods=METHODS, gap=0.05)
    assert 0.95 * time <= solution.lower_bound <= time
    solution.save(tmp_path / "a.npz", feedback=False)
    loaded = mt.load(tmp_path / "a.npz")
    assert mt.verify(problem, loaded).ok
    first, *others = loaded._certificate.layers
    coefficients = first.spline.coefficients.copy()
    coefficients[tuple(np.array(coefficients.shape) // 2)] += 9 * time
    first = first._replace(spline=dataclasses.replace(first.spline, coefficients=coefficients))
    changed = loaded._certificate._replace(layers=(first, *others))
    assert changed.check(Memory(build_model(problem)), "taylor", Clock.endless()) is None


def test_the_value_is_the_spline_and_the_feedback_arrives():
    solution = mt.solve(cart(), methods=METHODS, gap=0.05)
    assert solution.value(0, [-0.5, 1]) == pytest.approx(1, rel=0.1)
    assert solution.feedback_time < 2.1


def test_it_rules_out_a_horizon():
    problem = dataclasses.replace(mt.problems.get("pendulum"), horizon=11)
    assert mt.solve(problem, methods=["splines"]).status is mt.Status.UNREACHABLE


@pytest.mark.slow
def test_its_descent_finds_a_route_that_the_search_missed():
    solution = mt.solve(mt.problems.get("f8"), methods=[*METHODS, "shooting"], gap=0.03)
    assert solution.status is mt.Status.CERTIFIED and solution.upper_bound < 3.79


@pytest.mark.slow
def test_and_one_where_the_search_found_none():
    def double_well(t, x, u):
        return [x[1], x[0] - x[0] ** 3 - 0.05 * x[1] + u[0]]

    problem = mt.Problem(
        double_well, [-1, 0], mt.Box([-inf, -inf], inf), mt.Box(-0.12, 0.12), [1, 0]
    )
    assert mt.solve(problem, methods=METHODS).status is mt.Status.CERTIFIED


@pytest.mark.parametrize(("unknowns", "width"), [(40, 3), (500, 110), (900, 300)])
@pytest.mark.usefixtures("float64")
def test_a_band_is_solved_as_a_dense_matrix_is(unknowns, width):
    band, rng = banded.Band.of(unknowns, width), np.random.default_rng(0)
    size = band.blocks * band.size
    root = np.tril(np.triu(rng.normal(size=(size, size)), -width)) + 30 * np.eye(size)
    matrix, vector, panels = root @ root.T, rng.normal(size=size), np.zeros(band.shape)
    entries = np.nonzero(np.tril(matrix))
    panels.flat[np.asarray(band.places(*entries))] = matrix[entries]
    found = banded.solved(banded.factorised(jnp.asarray(panels), Cards()), vector)
    np.testing.assert_allclose(found, np.linalg.solve(matrix, vector), atol=1e-12)


def test_its_kernels_lower_for_cuda(monkeypatch):
    calls, on_device = {}, Kernel.on_device

    def recorded(kernel, *arguments, **static):
        calls[kernel.function] = arguments, static
        return on_device(kernel, *arguments, **static)

    monkeypatch.setattr(Kernel, "on_device", recorded)
    mt.solve(cart(), methods=METHODS, gap=0.05)
    for kernel in (bounds._polynomials, rows._falls, interior_point.advanced):
        arguments, static = calls[kernel.function]
        static = static | {"cards": Cards((devices.host(),))} if "cards" in static else static
        assert lowered_for_cuda(
            lambda *own, f=kernel.function, s=static: f(*own, **s), arguments
        ).platforms == ("cuda",)
