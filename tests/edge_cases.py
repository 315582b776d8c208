"""Small problems that tempt a tolerance, or are stated oddly, with their true minimal times."""

import jax.numpy as jnp
import numpy as np
from hard_cases import UNIT, Case, slider
from numpy import inf, pi

import mintime_jax as mt

DISC, LINE, FIELD = mt.Ball([0, 0], 1), mt.Box(-inf, inf), mt.Box([-1, -2], [4, 2])


def go(t, x, u):
    return u


def crossing(**more):
    return mt.Problem(go, [0, 0], FIELD, DISC, [2, 0], **more)


def door_in_a_ring(length=4e7, door=2.0):
    wall = mt.Box([1, door / 2], [1.5, length - door / 2])
    states = mt.Box([-1, -length / 2], [4, length / 2])
    more = {"periodic": [1], "obstacles": [wall], "horizon": 3}
    return Case(mt.Problem(go, [0, 0], states, DISC, [2, 0], **more), 2.0)


def strong_reverse():
    """The speed is below 1 forward, and vast backward."""
    problem = mt.Problem(lambda t, x, u: 1 - jnp.exp(-25 * u), [0], LINE, UNIT, [1], horizon=0.5)
    return Case(problem, inf)


def forbidden_controls():
    def limits(t, x, u):
        return [u[0] - 1, -1 - u[0]]

    return Case(mt.Problem(go, [0], LINE, mt.Box(-1e9, 1e9), [1], constraint=limits), 1.0)


def rounded_wall():
    return Case(
        crossing(constraint=lambda t, x: 1 - ((x[0] - 1.013) / 2e-4) ** 8 - x[1] ** 8), 2.8283
    )


def wall_beside_a_slide():
    def both(t, x):
        return jnp.maximum(x[1] - x[0], jnp.minimum(1e-6 - abs(x[0] - 1.013), x[1] - 0.5))

    moves = mt.Finite([[1, 1], [1, 0], [0, -1], [-1, 0]])
    sets = mt.Box([-1, -1], [3, 3]), moves, mt.Box([2, 2], [3, 3])
    return Case(mt.Problem(go, [0, 0], *sets, constraint=both), 2.513001)


def bridge_in_a_swell():
    crest = 6.5 * pi / 600
    bridge = mt.Box([crest - 1 / 600, 1 - 1e-4], [crest + 1 / 600, inf])
    sets = mt.Box([-1, -2], [2, 2]), mt.Finite([0, 1]), mt.Box([1, -inf], inf)

    def rates(t, x, u):
        return [u[0], 600 * jnp.cos(600 * t)]

    return Case(mt.Problem(rates, [0, 0], *sets, obstacles=[bridge]), 1.00169)


def _braking(constraint):
    problem = mt.Problem(slider, [1, 0], mt.Box(-20, [20, 20]), UNIT, [0, 0], constraint=constraint)
    return Case(problem, 2.0)


def mask_far_away():
    return _braking(lambda t, x: jnp.where(x[0] > 15, 1.0, -1.0))


def infinite_limit():
    return _braking(lambda t, x: x - np.array([2, inf]))


def on_a_crowded_torus(start):
    ring = [mt.Ball([2 * np.cos(a), 2 * np.sin(a)], 0.1) for a in range(9)]
    more = {"obstacles": ring, "periodic": [0, 1], "running_cost": lambda t, x, u: 2.0}
    return mt.Problem(go, start, mt.Box(-pi, [pi, pi]), DISC, [1, 0], **more)


def crowd_on_a_torus():
    return Case(on_a_crowded_torus([0, 0]), 2.0)


def fading_speed():
    """The dynamics are undefined past the horizon."""
    more = {"horizon": 2.2, "obstacles": [mt.Box([1, -0.5], [1.1, 0.5])]}
    problem = mt.Problem(lambda t, x, u: u * jnp.sqrt(2.2 - t), [0, 0], FIELD, DISC, [2, 0], **more)
    return Case(problem, inf)


def no_limit_at_first():
    def limit(t, x, u):
        return u[0] - jnp.where(x[0] > 0.6, 1.0, inf)

    sets = mt.Box(0, 0.1), mt.Box(-4, 4), mt.Box(-2, 2)
    return Case(mt.Problem(go, *sets, [1.1], constraint=limit), 0.75)


def village():
    """The speed is limited on a part of the road."""

    def limit(t, x):
        return x[1] - jnp.where(abs(x[0] - 3) < 1, 0.5, inf)

    problem = mt.Problem(slider, [0, 0], mt.Box(-9, [9, 9]), UNIT, [6, 0], constraint=limit)
    return Case(problem, 3 + 4 * 2.125**0.5)


def limit_that_lifts():
    def limit(t, x, u):
        return u[0] - jnp.where(x[0] < 1.3, 0.5, 2.0)

    return Case(mt.Problem(go, [0], mt.Box(-9, 9), mt.Box(-3, 3), [2], constraint=limit), 2.95)


def due_north():
    """Two states keep still, one of them only up to the rounding of `cos(pi / 2)`."""

    def car(t, x, u):
        return [jnp.cos(x[2]), jnp.sin(x[2]), u[0]]

    sets = [0, 0, pi / 2], mt.Box([-5, -5, -pi], [5, 5, pi]), UNIT, [0, 3, pi / 2]
    return Case(mt.Problem(car, *sets, periodic=[2]), 3.0)


def starts_on_the_target():
    return Case(mt.Problem(go, mt.Box(0, 1), mt.Box(-4, 4), UNIT, lambda x: 0.9 - x[0]), 0.0)
