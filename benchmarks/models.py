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


def crane() -> mt.Problem:
    """Twelve states: a trolley with a second-order drive, its swinging load, and three modes."""
    frequencies, shares = np.array([2.0, 3.5, 5.0]), np.array([0.3, 0.2, 0.1])

    def dynamics(t: Array, x: Array, u: Array) -> list[Array]:
        (_, speed, angle, swing, push, push_rate), modes, mode_rates = x[:6], x[6:9], x[9:]
        bending = -(frequencies**2) * modes - 0.1 * frequencies * mode_rates - shares * push
        return [
            speed,
            push + 0.5 * shares @ (frequencies**2 * modes),
            swing,
            -(9.81 * jnp.sin(angle) + push * jnp.cos(angle)) / 5,
            push_rate,
            16 * (u[0] - push) - 6 * push_rate,
            mode_rates,
            bending,
        ]

    reach = np.array([20, 6, 1, 2, 4, 15, 1, 1, 1, 2, 2, 2])
    target, free = np.r_[10, np.zeros(11)], np.r_[np.zeros(5), np.full(7, np.inf)]
    states, goal = mt.Box(-reach, reach), mt.Box(target - free, target + free)
    return mt.Problem(dynamics, np.zeros(12), states, mt.Box(-3, 3), goal)


def spin_flip(fidelity: float = 0.999) -> mt.Problem:
    """A quantum gate on one spin, which drifts. The state is the whole unitary matrix."""
    pauli = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])

    def unitary(x: Array) -> Array:
        return (x[:4] + 1j * x[4:]).reshape(2, 2)

    def dynamics(t: Array, x: Array, u: Array) -> Array:
        rate = (-0.5j * (u[0] * pauli[0] + u[1] * pauli[1] + pauli[2]) @ unitary(x)).ravel()
        return jnp.concatenate([rate.real, rate.imag])

    def unfaithful(x: Array) -> Array:
        return fidelity - abs(jnp.trace(pauli[0] @ unitary(x))) ** 2 / 4

    sets = mt.Box([-1] * 8, 1), mt.Box([-1, -0.5], [1, 0.5]), unfaithful
    return mt.Problem(dynamics, [1, 0, 0, 1, 0, 0, 0, 0], *sets)


def gates(count: int) -> mt.Problem:
    """The gallery's drone race, on a made-up course that winds round a hall."""
    angles = 2 * np.pi * np.arange(1, count + 1) / 7
    east, north = (
        (8 + 3 * np.cos(2.3 * angles)) * np.cos(angles),
        (8 + 3 * np.sin(1.7 * angles)) * np.sin(angles),
    )
    *via, last = (
        mt.Ball(place, 0.3, axes=[0, 1, 2])
        for place in np.c_[east, north, 2.5 + np.sin(3 * angles)]
    )
    states = mt.Box([-15, -15, 0, -25, -25, -25], [15, 15, 8, 25, 25, 25])
    race = mt.problems.get("drone-race")
    return mt.Problem(race.dynamics, [10, 0, 2.5, 0, 0, 0], states, race.controls, last, via=via)


def rod(nodes: int) -> mt.Problem:
    """Steel, a decimetre long, is heated from one end to within 1 K of 500 K."""
    step, capacity, ones = 0.1 / (nodes - 1), 460 * 7800, np.ones(nodes)
    second = np.eye(nodes, k=1) + np.eye(nodes, k=-1) - 2 * np.eye(nodes)
    second[0, 1] = second[-1, -2] = 2
    a, b = 45 / capacity / step**2 * second, 2 / capacity / step * np.eye(nodes)[0]
    sets = mt.Box(-np.inf * ones, np.inf), mt.Box(0, 2e6), mt.Box(499 * ones, 501 * ones)
    return mt.Problem(lambda t, x, u: a @ x + b * u[0], 273 * ones, *sets)


def coupled(states: int) -> mt.Problem:
    """A random stable system with a full matrix and five controls, to be halved in size."""
    rng = np.random.default_rng(0)
    a = rng.normal(size=(states, states)) / np.sqrt(states) - 1.1 * np.eye(states)
    b, start = rng.normal(size=(states, 5)), rng.normal(size=states)
    target = mt.Ball(np.zeros(states), np.linalg.norm(start) / 2)
    sets = mt.Box([-np.inf] * states, np.inf), mt.Box([-1] * 5, 1), target
    return mt.Problem(lambda t, x, u: a @ x + b @ u, start, *sets)
