"""Vehicles and robots of the kinds that are hard to find a path for. Tracks and walls are made up.

The submarine's numbers are from pins-ocs/OCP-tests, the trailers' from OptimalControlProblems.jl.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy import inf, pi

import mintime_jax as mt

GRIP, TOP = 12.0, 60.0
BEST = {"submarine": 8.816, "trailers": 24.2, "trap": 16.38}  # by `by_hand.by_ipopt`


def _curvature(knots: int) -> mt.Table:
    """Straights and bends of down to 17 m, with a knot every 5 m."""
    places = 5.0 * np.arange(knots + 1)
    return mt.Table(places, 0.05 * np.sin(places / 47) ** 9 + 0.008 * np.sin(places / 19))


def speed_profile(knots: int = 400) -> mt.Problem:
    """Along the centre line from rest, within a circle of grip."""
    bend, end = _curvature(knots), 5.0 * knots

    def slip(t: Array, x: Array, u: Array) -> Array:
        return (u[0] ** 2 + (x[1] ** 2 * bend(x[0])) ** 2) / GRIP**2 - 1

    sets = mt.Box([0, 0], [end, TOP]), mt.Box(-GRIP, GRIP), mt.Box([end, -inf], inf)
    return mt.Problem(lambda t, x, u: [x[1], u[0]], [0, 1], *sets, constraint=slip)


def racing_line(knots: int = 400) -> mt.Problem:
    """The same with 4 m to either side. The states are distance, offset, and the two speeds."""
    bend, end = _curvature(knots), 5.0 * knots

    def dynamics(t: Array, x: Array, u: Array) -> list[Array]:
        along = x[2] / (1 - x[1] * bend(x[0]))
        turning = bend(x[0]) * along
        return [along, x[3], u[0] + turning * x[3], u[1] - turning * x[2]]

    states, target = mt.Box([0, -4, 0.5, -30], [end, 4, TOP, 30]), mt.Box([end] + [-inf] * 3, inf)
    return mt.Problem(dynamics, [0, 0, 1, 0], states, mt.Ball([0, 0], GRIP), target)


def submarine() -> mt.Problem:
    """Its pitch is so unstable that an error grows ten million times."""

    def dynamics(t: Array, x: Array, u: Array) -> list[Array]:
        _, _, pitch, surge, heave, spin = x
        c, s = jnp.cos(pitch), jnp.sin(pitch)
        return [
            c * surge + s * heave,
            c * heave - s * surge,
            spin,
            (u[0] - 25.6 * heave * spin) / 13.2,
            (u[1] + 13.2 * surge * spin) / 25.6,
            (u[2] + 12.4 * surge * heave) / 0.12,
        ]

    reach = np.array([3, 2, pi, 1, 1, 10])
    sets = mt.Box(-reach, reach), mt.Box([-1] * 3, 1), [1.8, 0.3, 0, 0, 0, 0]
    return mt.Problem(dynamics, np.zeros(6), *sets)


def trailers() -> mt.Problem:
    """A truck backs two trailers round a corner."""

    def dynamics(t: Array, x: Array, u: Array) -> list[Array]:
        speed, turns = x[5], [x[5] * jnp.tan(x[6]) / 0.4]
        for fold, hitch, length in (x[2] - x[3], 0.1, 1.1), (x[3] - x[4], 0.2, 0.8):
            c, s, swing = jnp.cos(fold), jnp.sin(fold), hitch * turns[-1]
            turns.append((speed * s - swing * c) / length)
            speed = speed * c + swing * s
        return [speed * jnp.cos(x[4]), speed * jnp.sin(x[4]), *turns, u[0], u[1]]

    def folded(t: Array, x: Array) -> Array:
        return abs(x[2:4] - x[3:5]) - pi / 2

    top, end = np.array([9, 9, 3, 3, 3, 0.2, pi / 6]), [-3, -2.5, 1.2, 1.2, 1.2, 0, 0]
    sets = mt.Box(-top, top), mt.Box([-1, -pi / 10], [1, pi / 10]), end
    return mt.Problem(dynamics, np.zeros(7), *sets, constraint=folded)


def trap() -> mt.Problem:
    """A robot that turns slowly has to back out of a bay, and go round it."""
    corners = [[4.2, 1.6, 4.7, 4.4], [2, 1.6, 4.7, 2.1], [2, 3.9, 4.7, 4.4]]
    walls = [mt.Box([a, b, -inf], [c, d, inf]) for a, b, c, d in corners]

    def dynamics(t: Array, x: Array, u: Array) -> list[Array]:
        return [u[0] * jnp.cos(x[2]), u[0] * jnp.sin(x[2]), u[1]]

    sets = mt.Box([0, 0, -pi], [6, 6, pi]), mt.Box([-0.5, -0.5], [0.5, 0.5]), [5.4, 3.2, 0]
    return mt.Problem(dynamics, [3.6, 3, 0], *sets, obstacles=walls, periodic=[2])


def arm() -> mt.Problem:
    """Two links swing from rest to rest, against gravity and within limits on their speeds."""

    def dynamics(t: Array, x: Array, u: Array) -> Array:
        (a, b, p, q), c = x, jnp.cos(x[1])
        inertia = jnp.array([[2.6 + c, 0.4 + c / 2], [0.4 + c / 2, 0.4]])
        swirl = jnp.sin(b) * jnp.array([p * q + q * q / 2, -p * p / 2])
        weight = 4.9 * jnp.cos(a + b) + jnp.array([14.7 * jnp.cos(a), 0])
        return jnp.concatenate([x[2:], jnp.linalg.solve(inertia, u + swirl - weight)])

    sets = mt.Box([-pi] * 4, [pi] * 4), mt.Box([-30, -10], [30, 10]), [1.2, -0.8, 0, 0]
    return mt.Problem(dynamics, [-0.6, 0.7, 0, 0], *sets)
