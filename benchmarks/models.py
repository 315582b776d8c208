"""Problems beyond the gallery that the benchmarks and the tests share."""

import jax.numpy as jnp
import numpy as np
from jax import Array

import mintime_jax as mt


def discs(count: int) -> mt.Problem:
    """Corner to corner at unit speed, through random discs that cover a fifth of a square."""
    rng, start, target = np.random.default_rng(0), np.full(2, 0.2), np.full(2, 9.8)
    centres = rng.uniform(0, 10, (count, 2))
    radii = np.sqrt(20 / count / np.pi) * rng.uniform(0.6, 1.3, count)
    obstacles = [
        mt.Ball(centre, radius)
        for centre, radius in zip(centres, radii, strict=True)
        if min(np.linalg.norm(centre - end) for end in (start, target)) > 1.2 * radius
    ]
    sets = mt.Box([0, 0], [10, 10]), mt.Ball([0, 0], 1), target
    return mt.Problem(lambda t, x, u: u, start, *sets, obstacles=obstacles)


def lander() -> mt.Problem:
    """Twelve states: a planar lander with a second-order gimbal and two slosh modes."""

    def dynamics(t: Array, x: Array, u: Array) -> list[Array]:
        _, _, vx, vz, pitch, rate, torque, torque_rate, a, a_rate, b, b_rate = x
        return [
            vx,
            vz,
            u[0] * jnp.sin(pitch) + 0.8 * a + 0.5 * b,
            u[0] * jnp.cos(pitch) - 1.62,
            rate,
            torque + 0.1 * a,
            torque_rate,
            25 * (u[1] - torque) - 7 * torque_rate,
            a_rate,
            -a - 0.4 * a_rate - 0.3 * torque,
            b_rate,
            -4 * b - 0.8 * b_rate + 0.2 * torque,
        ]

    reach = np.array([40, 40, 15, 15, 1.2, 2, 1, 5, 3, 3, 3, 3])
    free = np.r_[np.zeros(6), np.full(6, np.inf)]
    start, controls = [-12, 20, 1, -3, *[0] * 8], mt.Box([0.5, -0.5], [4, 0.5])
    return mt.Problem(dynamics, start, mt.Box(-reach, reach), controls, mt.Box(-free, free))
