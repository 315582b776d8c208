"""Equations that the dynamics solve, against their roots at 60 digits."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import optimistix as optx
import pytest
from exact import assert_encloses, expressions
from reference import line

import mintime_jax as mt
from mintime_jax.expression.calculus import derivative
from mintime_jax.expression.enclosure import Enclosure
from mintime_jax.expression.formula import Formula

pytestmark = pytest.mark.usefixtures("float64")

NEWTON = optx.Newton(1e-12, 1e-12)
RESIDUALS = [
    (1, lambda xp, y, p, c: [y[0] + c[0] * y[0] ** 3 - p[0] * p[1]]),
    (1, lambda xp, y, p, c: [y[0] - c[0] * xp.sin(y[0] + p[1]) - p[0]]),
    (1, lambda xp, y, p, c: [y[0] * abs(y[0]) + c[0] * y[0] - p[0] + p[1]]),
    (1, lambda xp, y, p, c: [(1 + p[0] ** 2) * y[0] + xp.tanh(c[0] * y[0]) - p[1]]),
    (
        2,
        lambda xp, y, p, c: [
            2 * y[0] + y[0] ** 3 - c[0] * y[1] - p[0],
            y[1] + c[1] * xp.sin(y[0]) - p[1],
        ],
    ),
    (2, lambda xp, y, p, c: [3 * y[1] + c[0] * xp.cos(y[0]) - p[0], y[1] - 3 * y[0] + c[1] * p[1]]),
]


def by_jax(residual, guess):
    def newton(f, y):
        return jax.lax.while_loop(
            lambda y: abs(f(y)).max() > 1e-12,
            lambda y: y - jnp.linalg.solve(jax.jacfwd(f)(y), f(y)),
            y,
        )

    return jax.lax.custom_root(
        residual, guess, newton, lambda g, b: jnp.linalg.solve(jax.jacfwd(g)(b), b)
    )


def by_optimistix(residual, guess):
    return optx.root_find(lambda y, _: residual(y), NEWTON, guess).value


@pytest.mark.parametrize(
    "seed", [*range(6), *(pytest.param(k, marks=pytest.mark.slow) for k in range(6, 60))]
)
def test_a_generated_root_is_enclosed(seed):
    rng, (size, residual) = np.random.default_rng(seed), RESIDUALS[seed % len(RESIDUALS)]
    solver, c = (by_jax, by_optimistix)[(seed + seed // 6) % 2], rng.uniform(0.2, 0.7, 2).tolist()

    def function(p):
        return solver(lambda y: jnp.stack(residual(jnp, y, p, c)), jnp.zeros(size))

    formula = Formula.of(nodes := expressions(function))

    def exactly(*p):
        near = formula.on_host(np.array(p, float)[:, None])[:, 0].tolist()
        return list(mpmath.findroot(lambda *y: residual(mpmath, y, p, c), near, solver="mdnewton"))

    assert assert_encloses(nodes, exactly, rng, count=20) > 60
    point = rng.uniform(0.1, 0.5, 2)
    np.testing.assert_allclose(formula.on_host(point), function(point), atol=1e-10)
    slopes = Formula.of(derivative(nodes, 0)).on_host(point)
    np.testing.assert_allclose(slopes, jax.jacfwd(function)(point)[:, 0], atol=1e-9)


@pytest.mark.parametrize(
    "residual",
    [lambda y, p: y * y - p, lambda y, p: y**3 - 9 * y - p, lambda y, p: y + 2 * jnp.sin(y) - p],
)
def test_a_root_that_may_have_a_rival_is_undefined(residual):
    nodes = expressions(lambda p: by_jax(lambda y: residual(y, p[0]), jnp.ones(1)))
    assert Enclosure(nodes)(*np.full((2, 2, 1), 2.0)).undefined.all()


def test_a_motor_whose_current_solves_an_equation():
    """At full drive the current is 1, so it is a double integrator."""

    def rates(t, x, u):
        return [x[1], by_optimistix(lambda i: i + i**3 - u[0], jnp.zeros(()))]

    problem = mt.Problem(rates, [0, 0], mt.Box([-np.inf] * 2, np.inf), mt.Box(-2, 2), [1, 0])
    solution = mt.solve(problem)
    assert solution.status is mt.Status.CERTIFIED and solution.trajectory.is_proved
    assert solution.lower_bound <= 2 == pytest.approx(solution.upper_bound, rel=1e-4)


def test_several_roots_get_a_path_and_the_reason_why_no_proof():
    problem = line(lambda t, x, u: u * by_jax(lambda y: y * y - 4 - x * x, jnp.ones(1)))
    solution = mt.solve(problem, degree=1)
    assert solution.upper_bound == pytest.approx(np.arcsinh(0.5), rel=1e-4)
    assert solution.status is mt.Status.UNSUPPORTED and "several roots" in solution.message
