"""The problems. docs/gallery.md gives their sources and best known times."""

from collections.abc import Callable
from math import inf, pi

import jax.numpy as jnp
from jax import Array

from ..model.problem import Problem
from ..model.sets import Ball, Box, Finite


def zermelo() -> Problem:
    """A boat crosses a river whose current grows with time."""

    def dynamics(t: Array, x: Array, u: Array) -> Array:
        return jnp.array([u[0] + 0.5 * (1 + t) * jnp.sin(pi * x[1]), u[1]])

    return Problem(dynamics, [0, -1], Box([-1, -1], [1, 0]), Ball([0, 0], 1), Ball([0, 0], 0.05))


def regatta() -> Problem:
    """A yacht beats against a wind that freshens and turns."""

    def dynamics(t: Array, x: Array, u: Array) -> Array:
        speed = (2 + t) * jnp.abs(jnp.sin(2 * u[0] / 3))
        heading = u[0] + pi / 2 * (1 - 0.4 * t)
        return speed * jnp.array([jnp.cos(heading), jnp.sin(heading)])

    return Problem(dynamics, [0, -1], Box([-1, -1], [1, 1]), Box(-pi, pi), Ball([0, 0], 0.05))


def _six_state_integrator(last: float) -> Problem:
    def dynamics(t: Array, x: Array, u: Array) -> Array:
        q = [2 / (2 + x[3]), -x[0], -jnp.cos(x[0] * x[2]), jnp.exp(x[1]), x[0] * x[1] * x[5]]
        return jnp.append(u, jnp.array(q) @ u)

    states = Box([-1] * 6, [1] * 6)
    return Problem(dynamics, [0.5] * 5 + [last], states, Ball([0] * 5, 1), Ball([0] * 6, 0.05))


def brockett6() -> Problem:
    """A non-polynomial Brockett integrator with six states."""
    return _six_state_integrator(0.5)


def brockett6_twist() -> Problem:
    """The same, from a start that forces a long detour."""
    return _six_state_integrator(-0.5)


def brockett3() -> Problem:
    """The classical nonholonomic integrator."""

    def dynamics(t: Array, x: Array, u: Array) -> Array:
        return jnp.array([u[0], u[1], u[0] * x[1] - u[1] * x[0]])

    states = Box([-1] * 3, [1] * 3)
    return Problem(dynamics, [-0.2, 0.4, 0.2], states, Ball([0, 0], 1), Ball([0, 0, 0], 0.05))


def double_integrator() -> Problem:
    """A mass is brought to rest at the origin."""

    def dynamics(t: Array, x: Array, u: Array) -> Array:
        return jnp.array([x[1], u[0]])

    states, names = Box([-2, -2], [2, 2]), ["position", "velocity"]
    return Problem(dynamics, [-1, 0], states, Box(-1, 1), [0, 0], state_names=names)


def brachistochrone() -> Problem:
    """A bead slides down the fastest wire."""

    def dynamics(t: Array, x: Array, u: Array) -> Array:
        return jnp.array([x[2] * jnp.sin(u[0]), -x[2] * jnp.cos(u[0]), 9.80665 * jnp.cos(u[0])])

    states, target = Box([0, 0, 0], [12, 10, 15]), Box([10, 5, -inf], [10, 5, inf])
    return Problem(
        dynamics, [0, 10, 0], states, Box(0, pi), target, state_names=["x", "y", "speed"]
    )


def shear() -> Problem:
    """A boat steers through a linear shear current."""

    def dynamics(t: Array, x: Array, u: Array) -> Array:
        return jnp.array([jnp.cos(u[0]) - x[1], jnp.sin(u[0])])

    return Problem(dynamics, [3.5, -1.8], Box([-1, -3], [7, 3]), Box(-pi, pi), [0, 0])


def island() -> Problem:
    """A boat rounds a circular island, by either side."""

    def dynamics(t: Array, x: Array, u: Array) -> Array:
        return u

    states, disc = Box([-3, -2], [3, 2]), Ball([0, 0], 1)
    return Problem(dynamics, [-2, 0], states, disc, [2, 0], obstacles=[disc])


def race_car() -> Problem:
    """A car obeys a speed limit that varies along the track."""

    def dynamics(t: Array, x: Array, u: Array) -> Array:
        return jnp.array([x[1], u[0] - x[1]])

    return Problem(
        dynamics,
        start=[0, 0],
        states=Box([0, 0], [1, 1.5]),
        controls=Box(0, 1),
        target=Box([1, -inf], [1, inf]),
        constraint=lambda t, x: x[1] - (1 - jnp.sin(2 * pi * x[0]) / 2),
        state_names=["position", "speed"],
        control_names=["throttle"],
    )


def _turning_car(start: list[float], target: list[float], left: float, right: float) -> Problem:
    def dynamics(t: Array, x: Array, u: Array) -> Array:
        return jnp.array([jnp.cos(x[2]), jnp.sin(x[2]), u[0]])

    states, names = Box([left, -3, -pi], [right, 3, pi]), ["x", "y", "heading"]
    return Problem(dynamics, start, states, Box(-1, 1), target, periodic=[2], state_names=names)


def dubins() -> Problem:
    """A car of bounded curvature turns almost right round."""
    return _turning_car([0, 0, 0], [5, 0, 3], -2, 8)


def dubins_wrap() -> Problem:
    """The same car, with a heading that wraps through pi."""
    return _turning_car([0, 0, 3], [-5, 0, -3], -7, 2)


def f8() -> Problem:
    """An F-8 aircraft recovers from a stall, with a two-position elevator."""

    def dynamics(t: Array, x: Array, u: Array) -> Array:
        (a, b, c), w = x, u[0]
        attack = -0.877 * a + c - 0.088 * a * c + 0.47 * a**2 - 0.019 * b**2 - a**2 * c
        attack += 3.846 * a**3 - 0.215 * w + 0.28 * a**2 * w + 0.47 * a * w**2 + 0.63 * w**3
        pitching = -4.208 * a - 0.396 * c - 0.47 * a**2 - 3.564 * a**3
        pitching += -20.967 * w + 6.265 * a**2 * w + 46 * a * w**2 + 61.4 * w**3
        return jnp.array([attack, c, pitching])

    return Problem(
        dynamics,
        start=[0.4655, 0, 0],
        states=Box([-2] * 3, [2] * 3),
        controls=Finite([-0.05236, 0.05236]),
        target=[0, 0, 0],
        state_names=["angle of attack", "pitch", "pitch rate"],
        control_names=["elevator"],
    )


def particle() -> Problem:
    """A particle with constant thrust is steered to a given height and velocity."""

    def dynamics(t: Array, x: Array, u: Array) -> Array:
        return jnp.array([x[2], x[3], 100 * jnp.cos(u[0]), 100 * jnp.sin(u[0])])

    states, target = Box([-100] * 4, [100] * 4), Box([-inf, 5, 45, 0], [inf, 5, 45, 0])
    return Problem(dynamics, [0] * 4, states, Box(-pi / 2, pi / 2), target)


def quadrotor() -> Problem:
    """A planar quadrotor flies five metres sideways, from hover to hover."""

    def dynamics(t: Array, x: Array, u: Array) -> Array:
        return jnp.array([x[2], x[3], u[0] * jnp.sin(x[4]), u[0] * jnp.cos(x[4]) - 9.81, u[1]])

    return Problem(
        dynamics,
        start=[0] * 5,
        states=Box([-2, -3, -15, -15, -pi], [7, 3, 15, 15, pi]),
        controls=Box([1, -10], [20, 10]),
        target=[5, 0, 0, 0, 0],
        periodic=[4],
        state_names=["x", "z", "x speed", "z speed", "pitch"],
        control_names=["thrust", "pitch rate"],
    )


def robot_arm() -> Problem:
    """An arm that slides through its pivot swings a third of a turn."""

    def dynamics(t: Array, x: Array, u: Array) -> Array:
        inertia = ((5 - x[0]) ** 3 + x[0] ** 3) / 3
        turning = u[1] / (inertia * jnp.sin(x[4]) ** 2)
        return jnp.array([x[1], u[0] / 5, x[3], turning, x[5], u[2] / inertia])

    return Problem(
        dynamics,
        start=[4.5, 0, 0, 0, pi / 4, 0],
        states=Box([0, -2, -pi, -2, 0.2, -2], [5, 2, pi, 2, pi - 0.2, 2]),
        controls=Box([-1] * 3, [1] * 3),
        target=[4.5, 0, 2 * pi / 3, 0, pi / 4, 0],
        state_names=["length", "length rate", "azimuth", "azimuth rate", "tilt", "tilt rate"],
    )


def cart_pole() -> Problem:
    """A cart moves one metre and swings its pole upright."""

    def dynamics(t: Array, x: Array, u: Array) -> Array:
        s, c = jnp.sin(x[2]), jnp.cos(x[2])
        push, mass = u[0] + 0.15 * s * x[3] ** 2, 1 + 0.3 * s**2
        swing = -(push * c + 1.3 * 9.81 * s) / (0.5 * mass)
        return jnp.array([x[1], (push + 0.3 * 9.81 * c * s) / mass, x[3], swing])

    return Problem(
        dynamics,
        start=[0] * 4,
        states=Box([-2, -10, -pi, -20], [2, 10, pi, 20]),
        controls=Box(-20, 20),
        target=[1, 0, pi, 0],
        periodic=[2],
        state_names=["position", "speed", "angle", "angular speed"],
        control_names=["force"],
    )


def pendulum() -> Problem:
    """A weak motor pumps a pendulum upright."""

    def dynamics(t: Array, x: Array, u: Array) -> Array:
        return jnp.array([x[1], u[0] - jnp.sin(x[0])])

    states, names = Box([-pi, -3], [pi, 3]), ["angle", "angular speed"]
    return Problem(
        dynamics, [0, 0], states, Box(-0.3, 0.3), [pi, 0], periodic=[0], state_names=names
    )


def reeds_shepp() -> Problem:
    """A car that can reverse parks one turning radius to its side."""

    def dynamics(t: Array, x: Array, u: Array) -> Array:
        return jnp.array([u[0] * jnp.cos(x[2]), u[0] * jnp.sin(x[2]), u[0] * u[1]])

    return Problem(
        dynamics,
        start=[0] * 3,
        states=Box([-3, -3, -pi], [3, 3, pi]),
        controls=Box([-1, -1], [1, 1]),
        target=[0, 1, 0],
        periodic=[2],
        state_names=["x", "y", "heading"],
        control_names=["speed", "curvature"],
    )


def plate() -> Problem:
    """Two edges heat a square plate evenly to within 2%, and no part of it may overheat."""
    side = 12

    def dynamics(t: Array, x: Array, u: Array) -> Array:
        field = x.reshape(side, side)
        wider = jnp.pad(field, 1, mode="edge")  # no heat leaves
        around = wider[2:, 1:-1] + wider[:-2, 1:-1] + wider[1:-1, 2:] + wider[1:-1, :-2]
        rate = side**2 * (around - 4 * field)
        return rate.at[0].add(side * u[0]).at[:, 0].add(side * u[1]).ravel()

    cells = side**2
    states, target = Box([-1] * cells, [1.5] * cells), Box([0.98] * cells, [1.02] * cells)
    return Problem(dynamics, [0] * cells, states, Box([0, 0], [2, 1]), target)


def _turning(quaternion: Array, rates: Array) -> Array:
    """The rate of an attitude, whose scalar part comes last, from the body's rates."""
    vector, scalar = quaternion[:3], quaternion[3]
    return jnp.append(scalar * rates + jnp.cross(vector, rates), -vector @ rates) / 2


def drone() -> Problem:
    """A drone flies from hover to hover, steered by its thrust and its body rates."""

    def dynamics(t: Array, x: Array, u: Array) -> Array:
        a, b, c, d = x[6:]
        up = jnp.array([2 * (a * c + b * d), 2 * (b * c - a * d), 1 - 2 * (a * a + b * b)])
        push = u[0] * up - jnp.array([0, 0, 9.81])
        return jnp.concatenate([x[3:6], push, _turning(x[6:], u[1:])])

    end = [4, 3, 2, 0, 0, 0, 0, 0, 0]
    return Problem(
        dynamics,
        start=[0] * 9 + [1],
        states=Box([-2] * 3 + [-9] * 3 + [-1.1] * 4, [6] * 3 + [9] * 3 + [1.1] * 4),
        controls=Box([1, -10, -10, -3], [20, 10, 10, 3]),
        target=Box([*end, -inf], [*end, inf]),
        state_names=["x", "y", "z", "x speed", "y speed", "z speed", "qx", "qy", "qz", "qw"],
        control_names=["thrust", "roll rate", "pitch rate", "yaw rate"],
    )


def satellite() -> Problem:
    """Three thrusters turn a lopsided satellite by 150 degrees, from rest to rest."""

    def dynamics(t: Array, x: Array, u: Array) -> Array:
        inertia, spin = jnp.array([5621.0, 4547.0, 2364.0]), x[4:]
        return jnp.append(_turning(x[:4], spin), (u - jnp.cross(spin, inertia * spin)) / inertia)

    end = [0.9659258262890683, 0, 0]  # the sine of half that angle
    return Problem(
        dynamics,
        start=[0, 0, 0, 1, 0, 0, 0],
        states=Box([-1.1] * 4 + [-0.5] * 3, [1.1] * 4 + [0.5] * 3),
        controls=Box([-50] * 3, 50),
        target=Box([*end, -inf, 0, 0, 0], [*end, inf, 0, 0, 0]),
        state_names=["qx", "qy", "qz", "qw", "roll rate", "pitch rate", "yaw rate"],
    )


def drone_race() -> Problem:
    """A drone, taken as a point with 3.3 g of thrust, flies through three gates."""

    def dynamics(t: Array, x: Array, u: Array) -> Array:
        return jnp.concatenate([x[3:], u - jnp.array([0, 0, 9.81])])

    places = [-1.1, -1.6, 3.6], [9.2, 6.6, 1.0], [9.2, -4.0, 1.2]
    *gates, last = (Ball(place, 0.3, axes=[0, 1, 2]) for place in places)
    return Problem(
        dynamics,
        start=[-5, 4.5, 1.2, 0, 0, 0],
        states=Box([-8, -8, 0, -25, -25, -25], [13, 10, 6, 25, 25, 25]),
        controls=Ball([0, 0, 0], 3.3 * 9.81),
        target=last,
        via=gates,
        state_names=["x", "y", "z", "x speed", "y speed", "z speed"],
    )


GALLERY: dict[str, Callable[[], Problem]] = {
    build.__name__.replace("_", "-"): build
    for build in (
        zermelo,
        regatta,
        brockett6,
        brockett6_twist,
        brockett3,
        double_integrator,
        brachistochrone,
        shear,
        island,
        race_car,
        dubins,
        dubins_wrap,
        f8,
        particle,
        quadrotor,
        robot_arm,
        cart_pole,
        pendulum,
        reeds_shepp,
        plate,
        drone,
        satellite,
        drone_race,
    )
}
