"""Small problems that tempt a checker into a false bracket, each with its true minimal time."""

import jax.numpy as jnp
import numpy as np
from hard_cases import UNIT, Case, slider
from numpy import inf, pi

import mintime_jax as mt

SQUARE, DISC = mt.Box([-1, -1], 1), mt.Ball([0, 0], 1)


def lane(y):
    """Three times as fast in a lane that the search misses, so a false proof meets a slow path."""
    return 1 + jnp.where(abs(y - 0.7) < 0.01, 2.0, 0.0)


def root_in_a_sum():
    def rates(t, x, u):
        return [u[0] * lane(x[2]), u[0] + jnp.sqrt(1 + x[1] ** 2), u[1]]

    sets = mt.Box([-9, -1, -2], [30, 200, 2]), SQUARE, mt.Box([4, 10, -inf], inf)
    return Case(mt.Problem(rates, [0, 0, 0], *sets), 2.0932)


def guarded_drag():
    def rates(t, x, u):
        return [x[1], u[0] - 0.25 * x[1] * jnp.sqrt(x[1] ** 2 + 1e-12)]

    sets = mt.Box([-1, -3], [9, 3]), UNIT, mt.Box([1, -inf], inf)
    return Case(mt.Problem(rates, [0, 0], *sets, horizon=1.55), 2 * np.arccosh(np.exp(0.25)))


def one_way_angle():
    def rates(t, x, u):
        return [1.0, u[0] * (1 + jnp.cos(x[0])) * lane(x[3]), x[2] * jnp.cos(x[0]) + u[0], u[1]]

    states = mt.Box([-pi, -inf, -inf, -2], [pi, inf, inf, 2])
    sets = states, mt.Box([0, -1], 1), mt.Box([-inf, 40, -inf, -inf], inf)
    return Case(mt.Problem(rates, [0] * 4, *sets, periodic=[0]), 13.4467)


def brief_tide(begins=63.02 / 64, ends=63.48 / 64, goal=1.3):
    """The target can be reached only within half a step of the reach."""

    def rates(t, x, u):
        tide = jnp.where(t < ends, 256 * u[0], -300.0)
        return [jnp.where(t < begins, u[0], tide), 100 * x[1] * u[1]]

    sets = mt.Box([-5, 0], [5, 1e6]), SQUARE, mt.Box([goal, 0.999], [goal, 1.001])
    problem = mt.Problem(rates, [0, 1], *sets, constraint=lambda t, x, u: u[0] - 0.5, horizon=1)
    return Case(problem, begins + (goal - begins / 2) / 128)


def kink_on_a_circle():
    def rates(t, x, u):
        return [u[0], jnp.cos(jnp.abs(x[0]) + 0.3)]

    goal = np.sin(0.5) + np.sin(0.7) - 0.2
    sets = mt.Box([0, -5], [2 * pi, 5]), UNIT, mt.Box([-1, goal], [-1, inf])
    return Case(mt.Problem(rates, [0.2, 0], *sets, periodic=[0], horizon=3), 1.2)


def flag_in_a_constraint(flag=1):
    def limit(t, x, u):
        return jnp.where(x[1] >= 1, u[0] - 0.5, u[0] - 2)

    sets = mt.Box([-2, 0], [2, 2]), mt.Box(-2, 2), mt.Box([1, -inf], [1, inf])
    problem = mt.Problem(lambda t, x, u: [u[0], 0.0], [0, flag], *sets, constraint=limit)
    return Case(problem, 2.0 if flag >= 1 else 0.5)


def flag_in_a_target():
    sets = mt.Box([-2, 0], [2, 1]), UNIT, lambda x: jnp.where(x[1] > 0, 1 - x[0], 2 - x[0])
    return Case(mt.Problem(lambda t, x, u: [u[0], 0.0], [0, 0], *sets), 2.0)


def far_from_the_origin(centre=6.371e6):
    states = mt.Box([centre - 1, -1], [centre + 1, 1])
    sets = states, mt.Box(-1e-4, 1e-4), mt.Box([centre + 0.0021, -inf], inf)
    problem = mt.Problem(lambda t, x, u: [x[1], centre - x[0] + u[0]], [centre, 0], *sets)
    return Case(problem, 10.5 * pi)


def thin_wall(place=0.0, **more):
    def wall(t, x):
        ahead = x[0] - place
        return jnp.minimum(jnp.minimum(ahead, 2 * (1e-8 - ahead)), 1 - abs(x[1]))

    sets = mt.Box([-9, -9], 9), DISC, mt.Box([1, -inf], inf)
    return mt.Problem(lambda t, x, u: u, [0, 0], *sets, constraint=wall, **more)


def wall_at_the_start():
    return Case(thin_wall(), 2.0)


def rounded_target(place=1.4999999):
    return mt.Problem(slider, [0, 1], mt.Box([-9, -9], 9), UNIT, [place, 2])


def fading_mode():
    return mt.Problem(lambda t, x, u: [u[0], -20 * x[1]], [0, 1], mt.Box([-2, -2], 2), UNIT, [1, 0])
